"""Which stations to download, among those that the archives really have."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from urllib.parse import parse_qsl, urlencode

from streamion.archive.catalogue import Source, Wanted
from streamion.archive.downloads import Downloads, Miss
from streamion.base.errors import InputError
from streamion.formats.files import FileKind, detect
from streamion.formats.names import long_name, station_name
from streamion.formats.sinex import read_positions
from streamion.formats.sourcetable import Mountpoint
from streamion.formats.station_list import read_station_list
from streamion.formats.text import decode_text
from streamion.gnss.geodesy import Position, distance_km, is_on_earth, to_geodetic
from streamion.gnss.time import to_utc
from streamion.streams.selection import NO_FILTER, StreamFilter, widest

USUAL_STATIONS = 30
_MOST_PAGES = 50


@dataclass(frozen=True, slots=True)
class Site:
    """A station as the archives name it. `position_m` is the IGS's, which a file's header must agree with."""

    code: str
    long_name: str = ""
    lat_lon_deg: tuple[float, float] | None = None
    position_m: Position | None = None

    @classmethod
    def of(cls, name: str, position_m: Position | None = None) -> "Site":
        site = cls(long[:4], long) if (long := long_name(name)) else cls(station_name(name))
        if position_m is None:
            return site
        lat_rad, lon_rad, _ = to_geodetic(position_m)
        return replace(
            site, lat_lon_deg=(math.degrees(lat_rad), math.degrees(lon_rad)), position_m=position_m
        )

    @property
    def name(self) -> str:
        """The station's name in a run."""
        return station_name(self.long_name or self.code)

    def wanted(self, span: Wanted) -> Wanted:
        """This station's file of a day or an hour."""
        return replace(span, site=self.code, long_name=self.long_name, position_m=self.position_m)


def named_sites(choice: StreamFilter) -> list[Site]:
    """The stations of a choice that only names them in full, and so needs no listing. Else none."""
    if needs_places(choice) or any(map(is_pattern, choice.names)):
        return []
    return list({site.name: site for site in map(Site.of, choice.names)}.values())


def needs_places(choice: StreamFilter) -> bool:
    return bool(choice.near_deg or choice.best or not choice.names)


def with_usual_number(choice: StreamFilter) -> StreamFilter:
    return StreamFilter(best=USUAL_STATIONS) if choice == NO_FILTER else choice


def is_pattern(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def known_sites(downloads: Downloads, own_m: dict[str, Position], misses: list[Miss]) -> dict[str, Site]:
    """The stations of the first list that can be had, and the user's own, by their codes."""
    wanted = Wanted("stations", to_utc(downloads.now_ms()).date())
    found = downloads.first(wanted, read_sites, misses) or downloads.cached(
        wanted, read_sites, downloads.sources("stations", wanted.day), stale=True
    )
    sites: list[Site] = []
    for _ in range(_MOST_PAGES):
        if not found:
            break
        page, next_url = found.value
        sites += page
        secrets = dict(parse_qsl(found.source.secret_query))
        query = urlencode([pair for pair in parse_qsl(next_url.partition("?")[2]) if pair[0] not in secrets])
        source = replace(found.source, url=f"{found.source.url.partition('?')[0]}?{query}")
        found = downloads.first(wanted, read_sites, misses, [source]) if query else None
    own = [replace(Site.of(name, position_m), position_m=None) for name, position_m in own_m.items()]
    return {site.code: site for site in reversed(own + sites)}


def read_sites(data: bytes) -> tuple[list[Site], str]:
    """The stations in the IGS's JSON, in SINEX or in a table, and the address of the list's next page."""
    text = decode_text(data).strip()
    if text.startswith("{"):
        return _json_sites(text)
    positions_m = read_positions(data) if detect(data) == FileKind.SINEX else read_station_list(data)
    return [Site.of(name, position_m) for name, position_m in positions_m.items()], ""


def _json_sites(text: str) -> tuple[list[Site], str]:
    try:
        reply = json.loads(text)
        if rows := reply.get("data") or reply.get("results"):
            given = {row["name"]: row["xyz"] for row in rows}
        else:
            given = {name: (row["X"], row["Y"], row["Z"]) for name, row in reply.items()}
        complete = ((name, xyz) for name, xyz in given.items() if xyz and all(xyz))
        positions_m = {name: (float(x), float(y), float(z)) for name, (x, y, z) in complete}
        sites = [Site.of(name, xyz) for name, xyz in positions_m.items() if is_on_earth(xyz)]
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        sites = []
    if not sites:
        raise InputError("the station list is cut short, or has a form that is not known")
    return sites, str(reply.get("next") or "")


class Listings:
    """The archives' listings of stations for some spans, which are days or hours."""

    def __init__(self, downloads: Downloads, sites: dict[str, Site]) -> None:
        self._downloads, self._sites = downloads, sites
        self.spans: dict[str, set[Wanted]] = {}
        """By station."""
        self.misses: dict[Wanted, list[Miss]] = {}

    def add(self, span: Wanted) -> None:
        """List the archives for a span. Two threads may each add one."""
        misses = self.misses.setdefault(span, [])
        for source in self._listing_sources(span):
            for name, code in self._downloads.listed(source, span, misses):
                if self._sites.get(code, Site(code)).wanted(span).fits(name):
                    self.spans.setdefault(code, set()).add(span)

    def looked(self, span: Wanted) -> list[Miss]:
        """Every folder that was listed for a span, with its failure if it had one."""
        failed = {miss.url: miss for miss in self.misses[span]}
        urls = {str(source.address(span)): source.archive for source in self._listing_sources(span)}
        return [failed.get(url) or Miss(archive, url, "none that fits") for url, archive in urls.items()]

    def ranked(self, choice: StreamFilter, beside: Sequence[Site] = ()) -> list[Site]:
        """The stations that pass the choice, but for those `beside`, which are chosen already.

        For `best`, those with the most days come first, then those with two thirds of the spans or more.
        Among equals, each is the farthest from all before it.
        """
        sites = [self._sites.get(code, Site(code)) for code in sorted(self.spans)]
        passed = {site.code: site for site in sites if _passes(site, choice) and site not in beside}
        if choice.best is None:
            return list(passed.values())
        placed = [site for site in passed.values() if site.lat_lon_deg or choice.names]
        most = max((len(self.spans[site.code]) for site in placed), default=0)
        groups: dict[tuple[int, bool], list[Site]] = {}
        for site in placed:
            spans = self.spans[site.code]
            days = sum(span.kind == "obs" for span in spans)
            groups.setdefault((days, 3 * len(spans) >= 2 * most), []).append(site)
        order: list[Site] = []
        for _, equals in sorted(groups.items(), reverse=True):
            spread = widest(_mountpoints(equals), len(equals), _mountpoints([*beside, *order]))
            order += [passed[place.name] for place in spread]
        return order

    def _listing_sources(self, span: Wanted) -> list[Source]:
        return [source for source in self._downloads.sources(span.kind, span.day) if source.lists_stations]


def _mountpoints(sites: Sequence[Site]) -> list[Mountpoint]:
    return [Mountpoint(site.code, lat_lon_deg=site.lat_lon_deg) for site in sites]


def _passes(site: Site, choice: StreamFilter) -> bool:
    if choice.names and not any(matches(site, name) for name in choice.names):
        return False
    if choice.near_deg is None or choice.within_km is None:
        return True
    if site.lat_lon_deg is None:
        return False
    return bool(distance_km(*map(math.radians, (*site.lat_lon_deg, *choice.near_deg))) <= choice.within_km)


def matches(site: Site, name: str) -> bool:
    return fnmatchcase(site.code, name.upper() if is_pattern(name) else Site.of(name).code)
