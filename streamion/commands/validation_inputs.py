"""What a map is scored with: held-out stations' observations, their orbits, and lists of stations."""

import json
import logging
from collections import Counter, defaultdict
from pathlib import Path

from streamion.archive.checks import checked_phases
from streamion.archive.identity import ELSEWHERE_M, by_station_name, distance_m
from streamion.archive.inputs import file_station, rinex_station, table_station
from streamion.archive.slant_tables import table_links
from streamion.arcs.links import Links
from streamion.base.errors import InputError, naming
from streamion.formats.files import FileKind, detect, read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observations import read_observations
from streamion.formats.rtcm.recording import read_recording, recording_start_ms
from streamion.formats.sinex import read_positions
from streamion.formats.slant_table import read_slant_table
from streamion.formats.sp3 import read_sp3
from streamion.formats.station_list import read_station_list
from streamion.gnss.ephemeris import Ephemeris
from streamion.gnss.geodesy import Position, is_on_earth
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.orbits import Orbits
from streamion.scores.samples import SAMPLE_MS, Sampled, joined_samples, observed_samples, table_samples

_log = logging.getLogger(__name__)


def read_stations(path: Path) -> dict[str, Position]:
    """From a station list, a SINEX file, or the `summary.json` of a run: the stations that it used."""
    with naming(path):
        data = read_file(path)
        if data.lstrip().startswith(b"{"):
            return _used_stations(data)
        positions_m = read_positions(data) if detect(data) == FileKind.SINEX else read_station_list(data)
        return by_station_name(positions_m)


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


class Evidence:
    """GPS observations or slant TEC tables, positions and orbits, gathered from files in any order."""

    def __init__(self, start_ms: int, unreadable: list[str]) -> None:
        self._start_ms, self.unreadable = start_ms, unreadable
        self._observations: dict[str, list[Observations]] = defaultdict(list)
        self._infos: dict[str, list[StationInfo]] = defaultdict(list)
        self._tables: dict[str, list[Links]] = defaultdict(list)
        self._positions_m: dict[str, Position] = {}
        self.orbits = Orbits()

    def read(self, path: Path) -> None:
        try:
            with naming(path):
                self._read(read_file(path), path)
        except InputError as error:
            self.unreadable.append(str(error))

    def samples(self) -> Sampled:
        """Each station's samples, from its observations and its tables. InputError if there can be none."""
        names, positions_m = self._observations.keys() | self._tables.keys(), self._positions_m
        for name in sorted(names - positions_m.keys()):
            self.unreadable.append(f"{name} has no position: add a SINEX file or a station list to --obs")
        if not names & positions_m.keys():
            raise InputError("; ".join(["--obs gives no GPS observations with a position", *self.unreadable]))
        observed = {
            name: (positions_m[name], Observations.concat(self._observations[name]))
            for name in self._observations.keys() & positions_m.keys()
        }
        if observed and not self.orbits.size:
            raise InputError("dSTEC needs orbits: give SP3 or navigation files with --orbits")
        tabled = {
            name: (positions_m[name], table_samples(Links.concat(self._tables[name])))
            for name in self._tables.keys() & positions_m.keys()
        }
        for name, (position_m, samples) in observed_samples(observed, self.orbits).items():
            tabled[name] = position_m, joined_samples(samples, tabled[name][1]) if name in tabled else samples
        return dict(sorted(tabled.items()))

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
        elif kind == FileKind.SLANT_TEC:
            table = read_slant_table(data)
            station = table_station(table.station, path)
            self._tables[station].append(table_links(table.rows, "G", SAMPLE_MS)[0])
        elif kind == FileKind.NAVIGATION:
            self._add_orbits(read_navigation(data).ephemerides)
        elif kind == FileKind.SP3:
            self.orbits.add_precise(read_sp3(data))
        elif kind in (FileKind.SINEX, FileKind.STATION_LIST):
            self._positions_m |= read_stations(path)
        elif kind == FileKind.UNKNOWN:
            raise InputError("not RINEX, RTCM 3, SP3, SINEX, a station list or a slant TEC table")

    def _keep(self, station: str, cells: Observations, infos: list[StationInfo]) -> None:
        if distance_m(self._infos[station], infos) > ELSEWHERE_M:
            raise InputError(f"another file's {station} stands elsewhere: give each its own MARKER NAME")
        self._infos[station] += infos
        if len(cells):
            notes = Counter[str]()
            self._observations[station].append(checked_phases(cells, notes))
            for what, count in notes.items():
                _log.warning("%s: %s (%d)", station, what, count)
        for info in infos:
            if info.position_m and is_on_earth(info.position_m):
                self._positions_m.setdefault(station, info.position_m)

    def _add_orbits(self, ephemerides: list[Ephemeris]) -> None:
        for ephemeris in ephemerides:
            self.orbits.add(ephemeris)
