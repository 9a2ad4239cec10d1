"""Finding orbits, biases and indices in the archives, which can take more than one file."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from typing import Any

from streamion.archive.catalogue import Kind, Wanted
from streamion.archive.downloads import Downloads, Found, Miss
from streamion.archive.navigation import only_systems
from streamion.base.errors import InputError
from streamion.formats.bias_tables import DatedBias
from streamion.formats.published_biases import PublishedBiases, read_bias_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.sp3 import read_sp3
from streamion.formats.space_weather import read_index
from streamion.gnss.ephemeris import Ephemeris, Klobuchar, PreciseOrbits
from streamion.gnss.signals import GPS
from streamion.gnss.space_weather import SpaceWeather
from streamion.gnss.time import DAY_MS, HOUR_MS, from_utc, iso_utc, to_utc

INDEX_OF: dict[Kind, str] = {"kp": "kp", "xray": "xray_w_m2", "f107": "f107_sfu"}
_BIASES_LATE_DAYS = 10
_FEWEST_SATELLITES = 4
_YESTERDAY_SERVES_MS = 2 * HOUR_MS


def orbits_of_day(downloads: Downloads, day: date, misses: list[Miss]) -> list[Found[Any]]:
    """A day's broadcast orbits. If there are none, or only GPS's, precise ones too."""
    broadcast = downloads.first(Wanted("orbits", day), _is_mixed, misses)
    if broadcast and broadcast.value:
        return [broadcast]
    precise = downloads.first(
        Wanted("precise_orbits", day), partial(_precise, from_utc(day) + HOUR_MS), misses
    )
    return [found for found in (broadcast, precise) if found]


def _is_mixed(navigation: bytes) -> bool:
    return navigation.lstrip(b"\r\n")[40:41] == b"M"


def current_orbits(
    downloads: Downloads, time_ms: int, systems: str, misses: list[Miss]
) -> tuple[list[Ephemeris], PreciseOrbits | None]:
    """What places the satellites from `time_ms` on. Precise orbits stand in for broadcast ones that lack."""
    today = to_utc(time_ms).date()
    days = [today, today - timedelta(1)]
    sets: list[Ephemeris] = []
    for day in days[: 2 if time_ms - from_utc(today) < _YESTERDAY_SERVES_MS else 1]:
        wanted, read = Wanted("orbits", day), partial(_current_sets, time_ms, systems)
        found = downloads.first(wanted, read, misses) or downloads.cached(
            wanted, read, downloads.sources("orbits", day), stale=True
        )
        sets += found.value if found else []
    if sets and (systems == "G" or any(each.satellite // 100 != GPS for each in sets)):
        return sets, None
    for day in days:
        if precise := downloads.first(
            Wanted("precise_orbits", day), partial(_precise, time_ms + HOUR_MS), misses
        ):
            return sets, precise.value
    return sets, None


def _current_sets(time_ms: int, systems: str, data: bytes) -> list[Ephemeris]:
    sets = read_navigation(only_systems(data, systems)).ephemerides
    recent = {each.satellite for each in sets if -1.5 * HOUR_MS < each.toe_ms - time_ms <= 2 * HOUR_MS}
    if len(recent) < _FEWEST_SATELLITES:
        raise InputError(f"it has no ephemerides for {iso_utc(time_ms)}")
    return [each for each in sets if each.toe_ms >= time_ms - 6 * HOUR_MS]


def _precise(time_ms: int, data: bytes) -> PreciseOrbits:
    orbits = read_sp3(data)
    if not orbits.time_ms.min() <= time_ms <= orbits.time_ms.max():
        raise InputError(f"it has no orbits for {iso_utc(time_ms)}")
    return orbits


def recent_klobuchar(downloads: Downloads, today: date, misses: list[Miss]) -> Klobuchar | None:
    """Today's Klobuchar coefficients, else yesterday's: files merged during the day often lack them."""
    for day in (today, today - timedelta(1)):
        if found := downloads.first(Wanted("orbits", day), _klobuchar, misses):
            return found.value
    return None


def _klobuchar(data: bytes) -> Klobuchar:
    if klobuchar := read_navigation(only_systems(data, "G")).klobuchar:
        return klobuchar
    raise InputError("it has no Klobuchar coefficients")


def biases_of_day(downloads: Downloads, day: date, misses: list[Miss]) -> list[Found[list[DatedBias]]]:
    return _with_p1c1(downloads, day, downloads.first(Wanted("biases", day), read_bias_file, misses), misses)


def earlier_biases(downloads: Downloads, today: date, misses: list[Miss]) -> PublishedBiases | None:
    """The newest biases of a day before `today`, else those of the last weeks or the month before."""
    sources = downloads.sources("biases", today)
    daily, others = ([each for each in sources if each.is_daily == wanted] for wanted in (True, False))
    searches = [(today - timedelta(age), daily) for age in range(1, _BIASES_LATE_DAYS + 1)]
    for day, where in [*searches, (today - timedelta(today.day), others)]:
        if found := downloads.first(Wanted("biases", day), read_bias_file, misses, where):
            return PublishedBiases([each.value for each in _with_p1c1(downloads, day, found, misses)])
    return None


def _with_p1c1(
    downloads: Downloads, day: date, found: Found[list[DatedBias]] | None, misses: list[Miss]
) -> list[Found[list[DatedBias]]]:
    """The file, with the P1-C1 file that CODE's monthly P1-P2 file needs for receivers that track C1C."""
    if found is None or not found.path.name.startswith("P1P2"):
        return [found] if found else []
    source = replace(found.source, url=found.source.url.replace("P1P2", "P1C1").replace("_ALL", ""))
    p1c1 = downloads.first(Wanted("biases", day), read_bias_file, misses, [source])
    return [found, p1c1] if p1c1 else [found]


def index_of_day(
    downloads: Downloads, kind: Kind, day: date, misses: list[Miss]
) -> Found[SpaceWeather] | None:
    day_ms = from_utc(day)

    def from_its_start(weather: SpaceWeather) -> SpaceWeather:
        of_day = weather.between(day_ms, day_ms + DAY_MS)
        if not of_day or min(weather.series(INDEX_OF[kind])) > day_ms:
            raise InputError(f"it does not cover {day}")
        return of_day

    return _index(downloads, Wanted(kind, day), from_its_start, misses)


def current_index(downloads: Downloads, kind: Kind, time_ms: int, misses: list[Miss]) -> SpaceWeather:
    """An index for the days around `time_ms`, from the first archive with a value fit to quote."""

    def up_to_date(weather: SpaceWeather) -> SpaceWeather:
        if weather.latest(INDEX_OF[kind], time_ms) is None:
            raise InputError(f"it has no value for {iso_utc(time_ms)}")
        return weather.between(time_ms - 3 * DAY_MS, time_ms + DAY_MS)

    found = _index(downloads, Wanted(kind, to_utc(time_ms).date()), up_to_date, misses)
    return found.value if found else SpaceWeather()


def _index(
    downloads: Downloads, wanted: Wanted, cut: Callable[[SpaceWeather], SpaceWeather], misses: list[Miss]
) -> Found[SpaceWeather] | None:
    return downloads.first(wanted, lambda data: cut(read_index(data, INDEX_OF[wanted.kind])), misses)
