"""One input file, known by its content, turned into what a replay needs."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from streamion.archive.applied_biases import with_biases_restored
from streamion.archive.checks import checked_links, note_marked
from streamion.archive.navigation import only_systems
from streamion.archive.slant_tables import table_links
from streamion.arcs.links import NO_CHANNEL, Links, select_links
from streamion.arcs.screening import without_bad_codes
from streamion.base.arrays import Bools
from streamion.base.errors import InputError
from streamion.formats.files import OUT_OF_MEMORY, FileKind, detect, read_file, why_unknown
from streamion.formats.names import long_name, site_code, station_name
from streamion.formats.published_biases import PublishedBiases
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observations import read_observations
from streamion.formats.rtcm.recording import message_numbers, read_recording, recording_start_ms
from streamion.formats.sinex import read_positions
from streamion.formats.slant_table import read_slant_table
from streamion.formats.sp3 import read_sp3
from streamion.formats.space_weather import read_index_table
from streamion.formats.station_list import read_station_list
from streamion.gnss.ephemeris import Ephemeris, GlonassEphemeris, Klobuchar, PreciseOrbits
from streamion.gnss.geodesy import Position
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.orbits import is_plausible
from streamion.gnss.signals import SYSTEMS
from streamion.gnss.space_weather import SpaceWeather

_PRIORS = {FileKind.IONEX: "a map", FileKind.BIAS_SINEX: "a bias file", FileKind.DCB: "a bias file"}
_URL = re.compile(r"(?:^|/)([A-Za-z]{3,6}):/")
_BEFORE_DATE = re.compile(r"(.+)_(19|20)\d\d-?\d\d-?\d")
_DATE_AND_TIME = re.compile(
    r"""(?<!\d) (
        (19|20)?\d\d [-_]? (0[1-9]|1[0-2]) [-_]? [0-3]\d  # 2018-07-09, 180709
        | [0-3]\d [-_] [0-3]\d [-_] (19|20)\d\d            # 09-07-2018
        | (19|20)\d\d [-_]? [0-3]\d\d                      # 2018190
        | (19|20)\d\d [-_] \d\d? [-_] \d\d?                # 2018-7-9
        | \d{1,4} [-_]? (jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec) [-_]? \d{1,4}
        | 1\d{9} (\d{3})?                                  # Unix time
    ) ([-_T\ ]? [0-2]\d ([-_:hm]? [0-5]\d){0,2} (\d{3})? ([Zhms](?![a-z]) | \+\d\d:?\d\d)?)? (?!\d)""",
    re.VERBOSE | re.IGNORECASE,
)
_ANY_TIME_MS = 1_300_000_000_000


@dataclass(frozen=True, slots=True)
class Reading:
    """The systems and epochs to keep, and the date and GLONASS channels known from other files."""

    systems: str = SYSTEMS
    interval_ms: int = 30_000
    start_ms: int | None = None
    glonass_channels: dict[int, int] = field(default_factory=dict)
    slant_tables: bool = True
    keep_cells: bool = False
    published_biases: Callable[[], PublishedBiases] = PublishedBiases
    """Called only for a file whose header says that biases were taken off its codes."""


@dataclass(slots=True)
class InputReport:
    """What became of a file. `unreadable` ones set the exit status; `skipped` ones do not."""

    path: Path
    kind: str = FileKind.UNKNOWN
    status: Literal["used", "skipped", "unreadable"] = "used"
    reason: str = ""
    station: str | None = None
    sha256: str = ""
    notes: dict[str, int] = field(default_factory=dict)
    long_name: str = ""
    """The station's IGS long name, if its marker or file name has one."""

    @property
    def identity(self) -> str:
        """How a checkpoint knows the file, whatever its name."""
        return f"{self.sha256} {self.station}"

    @property
    def noted(self) -> str:
        """What was mended or left out, and how often."""
        return ", ".join(f"{what} ({count})" for what, count in self.notes.items())

    def skip(self, reason: str) -> None:
        """Mark the file as skipped. The notes join the reason, as they often hold its cause."""
        self.status, self.reason = "skipped", f"{reason}: {self.noted}" if self.notes else reason


@dataclass(slots=True)
class Input:
    """The content of one input file, and the report on it."""

    report: InputReport
    links: Links = field(default_factory=Links.empty)
    cells: Observations = field(default_factory=Observations.empty)
    """The observations of every signal, with `keep_cells`. The links hold only one pair."""
    infos: list[StationInfo] = field(default_factory=list)
    ephemerides: list[Ephemeris] = field(default_factory=list)
    precise: PreciseOrbits = field(default_factory=PreciseOrbits.empty)
    klobuchar: Klobuchar | None = None
    positions_m: dict[str, Position] = field(default_factory=dict)
    space_weather: SpaceWeather = field(default_factory=SpaceWeather)
    recording_start_ms: int | None = None
    undated: bool = False
    slipped_at_end: Links = field(default_factory=Links.empty)
    """The last epoch's links that lost lock after it, in epochs that the interval skips."""
    corrected: Bools | None = None
    """The links whose codes lack their satellite's bias, which could not be put back."""

    @property
    def lacks_channels(self) -> set[int]:
        return set(np.unique(self.links.satellite[self.links.pair == NO_CHANNEL]).tolist())

    @property
    def glonass_channels(self) -> dict[int, int]:
        """Each satellite's channel by a majority of its plausible ephemerides: merged files hold errors."""
        sets = (each for each in self.ephemerides if isinstance(each, GlonassEphemeris))
        votes = Counter((each.satellite, each.channel) for each in sets if is_plausible(each))
        return dict(sorted(votes, key=votes.__getitem__))


def find_files(paths: list[Path], leave_out: Path | None = None) -> list[Path]:
    """The files under the paths, each once, to any depth. Hidden folders and `leave_out` are not opened."""
    files: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            if url := _URL.search(str(path)):  # it may hold a password, so it is not repeated
                raise InputError(
                    f"a file or folder is wanted, not an address like {url[1]}://...:"
                    " streams go to `streamion run`, or under [[streams]] in the config"
                )
            raise InputError(f"{path}: no such file or folder")
        shut = {*_real(path).parents, *([_real(leave_out)] if leave_out else [])}
        for file in _inside(path, shut) if path.is_dir() else [path]:
            files.setdefault(_real(file), file)
    return list(files.values())


def _inside(folder: Path, shut: set[Path]) -> Iterator[Path]:
    """The files under a folder, but not in those `shut`. One that cannot be opened counts as a file."""
    shut.add(_real(folder))
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
        folders = set(filter(Path.is_dir, paths))
    except OSError:
        yield folder
        return
    for path in paths:
        if path in folders:
            if _real(path) not in shut:
                yield from _inside(path, shut)
        elif not path.is_fifo():  # to open one is to wait for its writer
            yield path


def _real(path: Path) -> Path:
    """The path without links. Unlike `Path.resolve`, it takes a link that leads to itself."""
    return Path(os.path.realpath(path))


def read_input(path: Path, reading: Reading) -> Input:
    """A file's content. A bad file raises nothing: its report says why it was not used."""
    found, notes, digest = Input(InputReport(path)), Counter[str](), hashlib.sha256()
    try:
        data = read_file(path, notes, digest.update)
        found.report.kind = kind = detect(data)
        found.report.sha256 = digest.hexdigest()
        _parse(found, kind, data, reading, notes)
        found.report.notes = dict(notes + Counter(found.report.notes))
    except MemoryError:
        found.report.status, found.report.reason = "unreadable", OUT_OF_MEMORY
    except (InputError, OSError) as error:
        reason = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        found.report.status, found.report.reason = "unreadable", reason.removeprefix(f"{path}: ")
    return found


def _parse(found: Input, kind: FileKind, data: bytes, reading: Reading, notes: Counter[str]) -> None:
    if kind == FileKind.OBSERVATIONS:
        _parse_rinex(found, data, reading)
    elif kind == FileKind.RTCM:
        _parse_recording(found, data, reading)
    elif kind == FileKind.SLANT_TEC:
        _parse_slant_table(found, data, reading)
    elif kind == FileKind.NAVIGATION:
        navigation = read_navigation(only_systems(data, reading.systems))
        found.ephemerides, found.klobuchar = navigation.ephemerides, navigation.klobuchar
        notes += navigation.notes
    elif kind == FileKind.SP3:
        found.precise = read_sp3(data)
    elif kind in (FileKind.SINEX, FileKind.STATION_LIST):
        found.positions_m = read_positions(data) if kind == FileKind.SINEX else read_station_list(data)
    elif kind == FileKind.INDICES:
        found.space_weather = read_index_table(data)
    elif kind == FileKind.FETCH_NOTE:
        found.report.status, found.report.reason = "skipped", "it names the data's providers"
    elif kind in _PRIORS:
        found.report.skip(f"{_PRIORS[kind]} counts only through --prior")
    else:
        raise InputError(why_unknown(data))


def _parse_rinex(found: Input, data: bytes, reading: Reading) -> None:
    file = read_observations(
        data,
        systems=reading.systems,
        interval_ms=reading.interval_ms,
        glonass_channels=reading.glonass_channels,
    )
    found.report.station = rinex_station(file.marker, found.report.path)
    _keep(found, file.observations, file.infos, file.notes, reading)
    note_long_name(found.report, *file.marker.split()[:1])
    at_end, _ = select_links(file.at_end, file.at_end.time_ms)
    found.slipped_at_end = at_end.take(at_end.lock_s == 0)
    if file.applied_biases:
        found.links, found.corrected = with_biases_restored(
            found.links, file.applied_biases, reading.published_biases(), file.notes
        )
        found.report.notes = dict(file.notes)
    if not len(found.links):
        found.report.skip(f"no {reading.systems} observations {_on_epochs(reading)}")


def _parse_recording(found: Input, data: bytes, reading: Reading) -> None:
    found.recording_start_ms = recording_start_ms(data) or reading.start_ms
    recording = read_recording(
        data,
        start_ms=found.recording_start_ms or _ANY_TIME_MS,
        interval_ms=reading.interval_ms,
        systems=reading.systems,
        glonass_channels=dict(reading.glonass_channels),
    )
    notes = recording.notes + Counter({"bad frames": recording.bad_frames})
    _keep(found, recording.observations, recording.infos, notes, reading)
    found.ephemerides = recording.ephemerides
    found.undated = found.recording_start_ms is None
    if len(found.links):
        found.report.station = file_station(found.report.path)
        note_long_name(found.report)
    elif not found.ephemerides:
        numbers = " ".join(map(str, message_numbers(data)))
        lack = f"its messages ({numbers}) give no ephemerides, and no {reading.systems} observations"
        found.report.skip(f"{lack} {_on_epochs(reading)}")


def _parse_slant_table(found: Input, data: bytes, reading: Reading) -> None:
    if not reading.slant_tables:
        found.report.skip("a slant TEC table is read only by `streamion replay` and `streamion solve`")
        return
    table = read_slant_table(data)
    found.report.station = table_station(table.station, found.report.path)
    note_long_name(found.report, table.station)
    links, notes = table_links(table.rows, reading.systems, reading.interval_ms)
    found.links = without_bad_codes(links, links.time_ms)
    note_marked(found.links, notes)
    found.report.notes = dict(table.notes + notes)
    if not len(found.links):
        found.report.skip(f"no {reading.systems} rows {_on_epochs(reading)}")


def _on_epochs(reading: Reading) -> str:
    return f"on whole {reading.interval_ms / 1000:g} s epochs"


def _keep(
    found: Input, cells: Observations, infos: list[StationInfo], notes: Counter[str], reading: Reading
) -> None:
    found.links = checked_links(cells, notes)
    if reading.keep_cells:
        found.cells = cells
    found.infos, found.report.notes = infos, dict(notes)


def long_names(reports: list[InputReport]) -> dict[str, str]:
    """The IGS long name of each station that has one."""
    return {each.station: each.long_name for each in reports if each.station and each.long_name}


def note_long_name(report: InputReport, *markers: str) -> None:
    names = map(long_name, (*markers, *re.split(r"[^A-Za-z0-9]", report.path.name)))
    report.long_name = next((name for name in names if name and station_name(name) == report.station), "")


def rinex_station(marker: str, path: Path) -> str:
    """The station of a RINEX file: the marker's site code, else the file name's, else the whole marker."""
    first, *rest = marker.split() or [""]
    of_file = site_code(path.name)
    if not first:
        return of_file or file_station(path)
    if of_file and of_file.startswith(first.upper()) and len(first) == 4:
        return of_file
    return site_code(first) or _marker_code(first, " ".join(rest), path) or of_file or station_name(marker)


def _marker_code(first: str, rest: str, path: Path) -> str:
    """The first word, if it is a site code, as in `BRUS 13101M004` but not in `Gold Coast`."""
    code = station_name(first)
    if len(code) != 4:
        return ""
    is_word = first.isalpha() and first.istitle()
    starts_name = first.isalpha() and rest.replace(" ", "").isalpha() and first.isupper() == rest.isupper()
    return "" if (is_word or starts_name) and not path.name.upper().startswith(code) else code


def table_station(column: str, path: Path) -> str:
    """The station of a slant TEC table: its `station` column, or else from `<STATION>_<date>.csv`."""
    stem = path.name.partition(".")[0]
    dated = _BEFORE_DATE.match(stem)
    return station_name(column or site_code(stem) or (dated[1] if dated else stem))


def file_station(path: Path) -> str:
    return station_name(_stem(path))


def is_dated_log(report: InputReport) -> bool:
    """Whether the station has its file's name, and a date with it."""
    stem = _stem(report.path)
    return report.station == station_name(stem) and not site_code(stem) and bool(_DATE_AND_TIME.search(stem))


def undated_station(path: Path) -> str:
    """The file's name without its date and time. If nothing else is left, its folder's name."""
    rest = _DATE_AND_TIME.sub("_", _stem(path)).strip("_- ")
    return station_name(re.sub(r"[-_ ]*_[-_ ]*", "_", rest) or path.absolute().parent.name)


def _stem(path: Path) -> str:
    """A file's name up to the first point that is not within a leading date or time."""
    dated = r"^\d{2,4}[-.]\d\d[-.][\d._ T-]*\d(\.(?=[^.]+\.(?!gz|bz2|xz|zip|Z)))?"
    return re.sub(dated, lambda date: date[0].replace(".", "-"), path.name).partition(".")[0]
