"""What a map is scored with: held-out stations' observations, their orbits, and lists of stations."""

import json
import logging
from collections import Counter, defaultdict
from pathlib import Path

from streamion.archive.checks import checked_phases
from streamion.archive.identity import ELSEWHERE_M, SAME_SITE_M, by_station_name, distance_m
from streamion.archive.inputs import Input, Reading, file_station, is_dated_log, read_input, undated_station
from streamion.arcs.links import Links
from streamion.base.errors import InputError, naming
from streamion.formats.files import CUT_SHORT, FileKind, detect, read_file
from streamion.formats.sinex import read_positions
from streamion.formats.station_list import read_station_list
from streamion.gnss.geodesy import Position, is_on_earth
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.orbits import Orbits
from streamion.scores.samples import SAMPLE_MS, Sampled, joined_samples, observed_samples, table_samples

_log = logging.getLogger(__name__)


def read_stations(path: Path) -> dict[str, Position]:
    """The positions in a station list or a SINEX file, or of the stations that a `summary.json` used."""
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


class HeldOutData:
    """GPS observations or slant TEC tables, positions and orbits, gathered from files in any order."""

    def __init__(self, start_ms: int, unreadable: list[str]) -> None:
        self._reading, self.unreadable = Reading("G", SAMPLE_MS, start_ms, keep_cells=True), unreadable
        self._observations: dict[str, list[Observations]] = defaultdict(list)
        self._infos: dict[str, list[StationInfo]] = defaultdict(list)
        self._tables: dict[str, list[Links]] = defaultdict(list)
        self._positions_m: dict[str, Position] = {}
        self._orbits = Orbits()

    def read(self, path: Path) -> None:
        """Add a file, or else its fault to `unreadable`."""
        found = read_input(path, self._reading)
        report = found.report
        station = report.station or file_station(path)
        undated = undated_station(path)
        if is_dated_log(report) and distance_m(self._infos[undated], found.infos) <= SAME_SITE_M:
            station = undated  # as in the run, or it would pass for a held-out station
        if report.status == "unreadable":
            self.unreadable.append(f"{path}: {report.reason}")
        elif distance_m(self._infos[station], found.infos) > ELSEWHERE_M:
            cause = f"another file's {station} stands elsewhere: give each its own MARKER NAME"
            self.unreadable.append(f"{path}: {cause}")
        else:
            self._keep(station, found)
        if CUT_SHORT in report.notes:
            _log.warning("%s: %s", path, CUT_SHORT)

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
        if observed and not self._orbits.size:
            raise InputError("dSTEC needs orbits: give SP3 or navigation files with --orbits")
        tabled = {
            name: (positions_m[name], table_samples(Links.concat(self._tables[name])))
            for name in self._tables.keys() & positions_m.keys()
        }
        for name, (position_m, samples) in observed_samples(observed, self._orbits).items():
            tabled[name] = position_m, joined_samples(samples, tabled[name][1]) if name in tabled else samples
        return dict(sorted(tabled.items()))

    def _keep(self, station: str, found: Input) -> None:
        self._infos[station] += found.infos
        self._positions_m |= by_station_name(found.positions_m)
        for info in found.infos:
            if info.position_m and is_on_earth(info.position_m):
                self._positions_m.setdefault(station, info.position_m)
        for ephemeris in found.ephemerides:
            self._orbits.add(ephemeris)
        if len(found.precise):
            self._orbits.add_precise(found.precise)
        if found.report.kind == FileKind.SLANT_TEC:
            self._tables[station].append(found.links)
        elif len(found.cells):
            notes = Counter[str]()
            self._observations[station].append(checked_phases(found.cells, notes))
            for what, count in notes.items():
                _log.warning("%s: %s (%d)", station, what, count)
