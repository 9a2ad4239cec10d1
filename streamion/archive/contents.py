"""Whether a download is what was asked for: whole, of its kind, of its time and of its station."""

import math
import re
from collections import Counter
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from streamion.archive.catalogue import OBSERVATIONS, Kind, Source, Wanted
from streamion.archive.navigation import only_systems
from streamion.archive.transfer import Down, LoginRefused, Transient
from streamion.base.errors import InputError
from streamion.formats.bias_tables import DatedBias
from streamion.formats.columns import Lines
from streamion.formats.files import CUT_SHORT, FileKind, detect, read_file
from streamion.formats.ionex import read_ionex
from streamion.formats.names import long_name
from streamion.formats.published_biases import read_bias_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observation_epochs import CUT_EPOCH, EpochScan
from streamion.formats.sp3 import read_sp3
from streamion.formats.text import column_bytes
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, gps_calendar

_GROWING_FILE_LAG_MS = 3 * HOUR_MS  # how far today's orbits or maps may be behind the present
_MOST_HOURS_UNCOVERED = 2
_UNDATED_BIASES_HOLD_MS = 45 * DAY_MS
_SAME_SITE_M = 10_000
_MARKER_CODE = re.compile(r"([A-Z0-9]{4}|[a-z0-9]{4})([ _-].*\d.*)?")  # "ALGO CACS 8831", not "GOLD COAST"
_FILE_KINDS: dict[Kind, tuple[FileKind, ...]] = {
    "obs": (FileKind.OBSERVATIONS,),
    "hourly_obs": (FileKind.OBSERVATIONS,),
    "orbits": (FileKind.NAVIGATION,),
    "precise_orbits": (FileKind.SP3,),
    "maps": (FileKind.IONEX,),
    "biases": (FileKind.BIAS_SINEX, FileKind.DCB),
}
_WEB_PAGE = re.compile(rb"<(!doctype html|html|head|body|form)\b", re.IGNORECASE)
_LOGIN_FORM = re.compile(rb"type=[\"']?password|<title>[^<]*\b(log|sign) ?in\b", re.IGNORECASE)


def checked_content(path: Path, source: Source, wanted: Wanted, now_ms: int) -> bytes:
    """The file's content, decompressed. Raises InputError unless it is the file that is wanted."""
    notes = Counter[str]()
    data = read_file(path, notes)
    if notes[CUT_SHORT]:
        raise Transient("the file is cut short")
    check_kind(data, wanted.kind)
    if wanted.kind in OBSERVATIONS:
        _check_observations(data, path.name, wanted)
    elif wanted.kind == "orbits":
        sets = read_navigation(only_systems(data, "G")).ephemerides
        _check_cover([each.toe_ms for each in sets], 2 * HOUR_MS, wanted, now_ms, at_least=4)
    elif wanted.kind == "precise_orbits":
        _check_cover(read_sp3(data).time_ms, 30 * MINUTE_MS, wanted, now_ms)
    elif wanted.kind == "maps":
        _check_cover(read_ionex(data).maps.time_ms, HOUR_MS, wanted, now_ms)
    elif wanted.kind == "biases":
        _check_biases(read_bias_file(data), wanted, 0 if "{" in source.url else _UNDATED_BIASES_HOLD_MS)
    return data


def _check_observations(data: bytes, name: str, wanted: Wanted) -> None:
    """Refuse a file that is cut short, or of another time or station. Few epochs are no fault."""
    notes = Counter[str]()
    scan = EpochScan(Lines(column_bytes(data)), notes)
    if notes[CUT_EPOCH] and data.rstrip(b" ")[-1:] != b"\n":
        raise Transient("the file is cut short")
    if not scan.epochs:
        raise InputError("it has no epochs")
    times_ms = np.array([epoch.time_ms for epoch in scan.epochs])
    shifted_ms = times_ms + MINUTE_MS  # files begin on the hour of GPS time, a little before that of UTC
    if np.mean((wanted.start_ms <= shifted_ms) & (shifted_ms < wanted.end_ms)) < 0.5:
        raise _other_time(times_ms)
    if _names_another_station(scan.marker, wanted.site, name):
        raise InputError(f"it is of another station: its marker is {scan.marker}")
    position_m = scan.epochs[0].info.position_m
    if (
        position_m
        and wanted.position_m
        and (away_m := math.dist(position_m, wanted.position_m)) > _SAME_SITE_M
    ):
        raise InputError(f"it is of another station, {away_m / 1000:.0f} km from the IGS's {wanted.site}")


def _names_another_station(marker: str, site: str, file_name: str) -> bool:
    """Whether the marker is another station's name. Free text says nothing."""
    if name := long_name(marker[:9]):
        return not name.startswith(long_name(file_name) or site[:4])
    code = _MARKER_CODE.fullmatch(marker)
    return bool(code and not code[1].isdigit() and code[1].upper() != site[:4])


def _check_cover(times_ms: ArrayLike, reach_ms: int, wanted: Wanted, now_ms: int, at_least: int = 1) -> None:
    """Refuse a file unless nearly every past hour of its day has `at_least` records within `reach_ms`."""
    hours_ms = np.arange(wanted.start_ms + HOUR_MS // 2, wanted.end_ms, HOUR_MS)
    covered = (np.abs(np.subtract.outer(hours_ms, times_ms)) <= reach_ms).sum(axis=1) >= at_least
    if not covered.any():
        raise _other_time(times_ms)
    if (~covered & (hours_ms < now_ms - _GROWING_FILE_LAG_MS)).sum() > _MOST_HOURS_UNCOVERED:
        raise InputError(f"it covers only {covered.sum()} of the day's hours")


def _check_biases(rows: list[DatedBias], wanted: Wanted, slack_ms: int) -> None:
    noon_ms = (wanted.start_ms + wanted.end_ms) // 2
    if all(row.age_ms(noon_ms) > slack_ms for row in rows):
        raise _other_time([time_ms for row in rows for time_ms in (row.start_ms, row.end_ms)])


def _other_time(times_ms: ArrayLike) -> InputError:
    if not np.size(times_ms):
        return InputError("it holds no records")
    first, last = (gps_calendar(int(time_ms)) for time_ms in (np.min(times_ms), np.max(times_ms)))
    return InputError(f"it holds {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}, not the time of its name")


def check_kind(data: bytes, kind: Kind) -> None:
    """Refuse a file of another kind. Its first lines are enough."""
    refuse_web_page(data)
    if kind in _FILE_KINDS and detect(data) not in _FILE_KINDS[kind]:
        raise InputError(f"the file is not {' or '.join(_FILE_KINDS[kind])}")


def refuse_web_page(data: bytes) -> None:
    if _WEB_PAGE.search(data[:1024]):
        refuse_login_page(data)
        raise Down("it answers with a web page")


def refuse_login_page(data: bytes) -> None:
    if _LOGIN_FORM.search(data):
        raise LoginRefused("it answers with a login page")
