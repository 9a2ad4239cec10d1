"""Every score of an IONEX file, from the files that the user names."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from streamion.archive.inputs import file_station, find_files, rinex_station
from streamion.formats.files import FileKind, detect, read_file
from streamion.formats.ionex import Ionex, read_ionex
from streamion.formats.names import station_name
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observations import read_observations
from streamion.formats.rtcm.recording import read_recording, recording_start_ms
from streamion.formats.sinex import read_positions
from streamion.formats.sp3 import read_sp3
from streamion.formats.station_list import read_station_list
from streamion.gnss.ephemeris import Ephemeris
from streamion.gnss.errors import InputError, naming
from streamion.gnss.geodesy import Position, is_on_earth
from streamion.gnss.maps import MapSeries
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import iso_utc, parse_utc, to_utc
from streamion.scores.dstec import SAMPLE_MS, dstec_arcs
from streamion.scores.maps import MapDifferences, dcb_scores, map_differences, near_nodes
from streamion.store.names import SUMMARY


@dataclass(slots=True)
class Validation:
    """`scores` is what `--json` prints. `stations` are those that the map used."""

    scores: dict[str, Any]
    stations: dict[str, Position]
    differences: MapDifferences | None = None
    unreadable: list[str] = field(default_factory=list)


def validate(
    map_path: Path,
    reference_path: Path | None = None,
    inputs: Sequence[Path] = (),
    start: str | None = None,
    stations_path: Path | None = None,
) -> Validation:
    """`inputs` are observations, orbits and coordinates for dSTEC: files or folders, known by content."""
    ionex = read_map_file(map_path)
    from_ms = _from_ms(start, ionex.maps)
    summaries = (SUMMARY.path(folder) for folder in map_path.absolute().parents[:2])
    stations_path = stations_path or next(filter(Path.is_file, summaries), None)
    stations = read_stations(stations_path) if stations_path else {}
    scores = {"map": str(map_path), "from": iso_utc(from_ms), "stations_used": len(stations) or None}
    result = Validation(scores | dict.fromkeys(["reference", "vtec", "dcb", "dstec"]), stations)
    if reference_path:
        reference = read_map_file(reference_path)
        result.differences = map_differences(ionex.maps, reference.maps, from_ms)
        satellites, receivers = dcb_scores(ionex.biases, reference.biases)
        result.scores["reference"] = str(reference_path)
        result.scores["vtec"] = _vtec_scores(result.differences, stations)
        result.scores["dcb"] = {"satellites": _plain(satellites), "receivers": _plain(receivers)}
    if inputs:
        evidence = _Evidence(int(ionex.maps.time_ms[0]), result.unreadable)
        for path in find_files(list(inputs)):
            evidence.read(path)
        result.scores["dstec"] = _dstec_scores(evidence, ionex.maps, from_ms, stations)
    return result


def read_map_file(path: Path) -> Ionex:
    with naming(path):
        data = read_file(path)
        if (kind := detect(data)) != FileKind.IONEX:
            raise InputError(f"not an IONEX file{'' if kind == FileKind.UNKNOWN else f', but {kind}'}")
        return read_ionex(data)


def read_stations(path: Path) -> dict[str, Position]:
    """From a station list, a SINEX file, or the `summary.json` of a run: the stations that it used."""
    with naming(path):
        data = read_file(path)
        if data.lstrip().startswith(b"{"):
            return _used_stations(data)
        positions_m = read_positions(data) if detect(data) == FileKind.SINEX else read_station_list(data)
        return {station_name(name): position_m for name, position_m in positions_m.items()}


def _used_stations(summary: bytes) -> dict[str, Position]:
    used = {}
    try:
        for name, station in json.loads(summary)["stations"].items():
            if station["position_m"] and station["state"] != "monitor" and station["rays_used"]:
                x, y, z = map(float, station["position_m"])
                used[name] = x, y, z
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError("not the summary of a streamion run: give the stations with --stations") from None
    return used


def _from_ms(start: str | None, maps: MapSeries) -> int:
    """A time of day alone is on the day of the first map."""
    first_ms, last_ms = maps.time_ms[[0, -1]].tolist()
    if start is None:
        return int(first_ms)
    hour, colon, rest = start.strip().partition(":")
    if colon and len(hour) <= 2:
        start = f"{to_utc(first_ms).date()}T{hour:0>2}:{rest}"
    if (from_ms := parse_utc(start)) > last_ms:
        raise InputError(f"--from {iso_utc(from_ms)} is after the last map, {iso_utc(last_ms)}")
    return max(from_ms, int(first_ms))


def _plain(score: Any) -> dict[str, Any] | None:
    return None if score is None else asdict(score)


def _vtec_scores(differences: MapDifferences, stations: dict[str, Position]) -> dict[str, Any]:
    if (overall := differences.score()) is None:
        raise InputError("the map and the reference have no values at the same place and time")
    near = near_nodes(differences.grid, stations.values())
    return {
        "epochs": len(differences.time_ms),
        "overall": _plain(overall),
        "near": _plain(differences.score(near)),
        "far": _plain(differences.score(~near)) if stations else None,
        "regions": {name: _plain(score) for name, score in differences.by_region().items()},
        "sigma_terciles": [_plain(score) for score in differences.by_sigma_tercile()],
    }


class _Evidence:
    """GPS observations, positions and orbits, gathered from files in any order."""

    def __init__(self, start_ms: int, unreadable: list[str]) -> None:
        self._start_ms, self.unreadable = start_ms, unreadable
        self._observations: dict[str, list[Observations]] = defaultdict(list)
        self._positions_m: dict[str, Position] = {}
        self.orbits = Orbits()

    def read(self, path: Path) -> None:
        try:
            with naming(path):
                self._read(read_file(path), path)
        except InputError as error:
            self.unreadable.append(str(error))

    def stations(self) -> dict[str, tuple[Position, Observations]]:
        for name in self._observations.keys() - self._positions_m.keys():
            self.unreadable.append(f"{name} has no position: add a SINEX file or a station list to --obs")
        return {
            name: (self._positions_m[name], Observations.concat(parts))
            for name, parts in sorted(self._observations.items())
            if name in self._positions_m
        }

    def _read(self, data: bytes, path: Path) -> None:
        kind = detect(data)
        if kind == FileKind.OBSERVATIONS:
            file = read_observations(data, systems="G", interval_ms=SAMPLE_MS)
            self._keep(rinex_station(file.marker, path), file.observations, file.infos)
        elif kind == FileKind.RTCM:
            start_ms = recording_start_ms(data) or self._start_ms
            recording = read_recording(data, start_ms=start_ms, interval_ms=SAMPLE_MS, systems="G")
            self._keep(file_station(path), recording.observations, recording.infos)
            self._add_orbits(recording.ephemerides)
        elif kind == FileKind.NAVIGATION:
            self._add_orbits(read_navigation(data).ephemerides)
        elif kind == FileKind.SP3:
            self.orbits.add_precise(read_sp3(data))
        elif kind in (FileKind.SINEX, FileKind.STATION_LIST):
            self._positions_m |= read_stations(path)
        elif kind == FileKind.UNKNOWN:
            raise InputError("not RINEX, RTCM 3, SP3, SINEX or a station list")

    def _keep(self, station: str, cells: Observations, infos: list[StationInfo]) -> None:
        if len(cells):
            self._observations[station].append(cells.take(np.isfinite(cells.phase_m)))
        for info in infos:
            if info.position_m and is_on_earth(info.position_m):
                self._positions_m.setdefault(station, info.position_m)

    def _add_orbits(self, ephemerides: list[Ephemeris]) -> None:
        for ephemeris in ephemerides:
            self.orbits.add(ephemeris)


def _dstec_scores(
    evidence: _Evidence, maps: MapSeries, from_ms: int, used: dict[str, Position]
) -> dict[str, Any]:
    if not (stations := evidence.stations()):
        raise InputError("; ".join(["--obs gives no GPS observations with a position", *evidence.unreadable]))
    if not evidence.orbits.size:
        raise InputError("dSTEC needs orbits: give SP3 or navigation files with --orbits")
    to_ms = int(maps.time_ms[-1])
    score = dstec_arcs(stations, evidence.orbits, from_ms, to_ms).score_maps(maps)
    if score is None:
        raise InputError(
            f"no GPS L1C/L2W arc of an hour is under the map from {iso_utc(from_ms)} to {iso_utc(to_ms)}:"
            " check that the observations and the orbits are of that day"
        )
    return asdict(score) | {
        "stations_in_the_map": sorted(score.by_station_tecu.keys() & used.keys()),
        "stations_without_arcs": sorted(stations.keys() - score.by_station_tecu.keys()),
    }
