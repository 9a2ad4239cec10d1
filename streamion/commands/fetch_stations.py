"""Which stations `streamion fetch` takes, among those that the archives really have."""

import json
import math
import re
from dataclasses import dataclass, replace
from datetime import date
from fnmatch import fnmatchcase

from streamion.archive.downloads import Downloads, Miss, Wanted, today
from streamion.base.errors import InputError
from streamion.formats.files import FileKind, detect
from streamion.formats.names import station_name
from streamion.formats.sinex import read_positions
from streamion.formats.sourcetable import Mountpoint
from streamion.formats.station_list import read_station_list
from streamion.formats.text import decode_text
from streamion.gnss.geodesy import Position, distance_km, is_on_earth, to_geodetic
from streamion.streams.selection import StreamFilter, widest

_LONG_NAME = re.compile(r"\b([A-Z0-9]{4})\d\d([A-Z]{3})\b")
_MOST_PAGES = 50


@dataclass(frozen=True, slots=True)
class Site:
    code: str
    country: str = ""
    lat_lon_deg: tuple[float, float] | None = None

    @classmethod
    def of(cls, name: str, position_m: Position | None = None) -> "Site":
        long_name = _LONG_NAME.fullmatch(name.strip().upper())
        site = cls(station_name(name), long_name[2] if long_name else "")
        if position_m is None:
            return site
        lat_rad, lon_rad, _ = to_geodetic(position_m)
        return replace(site, lat_lon_deg=(math.degrees(lat_rad), math.degrees(lon_rad)))

    def wanted(self, day: date) -> Wanted:
        return Wanted("obs", day, self.code, self.country)


def is_pattern(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def known_sites(downloads: Downloads, own_m: dict[str, Position], misses: list[Miss]) -> dict[str, Site]:
    """Those of the first station list that can be had, and the user's own."""
    wanted = Wanted("stations", today())
    found = downloads.first(wanted, read_sites, misses) or downloads.cached(
        wanted, read_sites, downloads.sources("stations", wanted.day), stale=True
    )
    sites: list[Site] = []
    for _ in range(_MOST_PAGES):
        if not found:
            break
        page, next_url = found.value
        sites += page
        query = re.sub(r"[^\w=&%.+-]", "", next_url.partition("?")[2])
        source = replace(found.source, url=f"{found.source.url.partition('?')[0]}?{query}")
        found = downloads.first(wanted, read_sites, misses, [source]) if query else None
    own = {name: Site.of(name, position_m) for name, position_m in own_m.items()}
    return {site.code: site for site in reversed(sites)} | own


def read_sites(data: bytes) -> tuple[list[Site], str]:
    """From the IGS's JSON, SINEX or a table. Also the address of the list's next page, if it has one."""
    text = decode_text(data).strip()
    if text.startswith("{"):
        return _json_sites(text)
    positions_m = read_positions(data) if detect(data) == FileKind.SINEX else read_station_list(data)
    countries = dict(reversed(_LONG_NAME.findall(text)))
    sites = (Site.of(name, position_m) for name, position_m in positions_m.items())
    return [replace(site, country=countries.get(site.code, "")) for site in sites], ""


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


class Survey:
    """The days on which the archives list each station."""

    def __init__(self, downloads: Downloads, sites: dict[str, Site]) -> None:
        self._downloads, self._sites = downloads, sites
        self.days: dict[str, set[date]] = {}
        self.misses: dict[date, list[Miss]] = {}

    def add_day(self, day: date) -> None:
        """Two threads may each add a day."""
        misses = self.misses.setdefault(day, [])
        for source in self._downloads.sources("obs", day):
            for name, code in self._downloads.listed(source, day, misses) if source.lists_stations else []:
                if self._sites.get(code, Site(code)).wanted(day).fits(name):
                    self.days.setdefault(code, set()).add(day)

    def looked(self, day: date) -> list[Miss]:
        """Every folder that was listed for a day, with its failure if it had one."""
        failed = {miss.url: miss for miss in self.misses[day]}
        sources = (source for source in self._downloads.sources("obs", day) if source.lists_stations)
        urls = {str(source.address(day)): source.archive for source in sources}
        return [failed.get(url) or Miss(archive, url, "none that fits") for url, archive in urls.items()]

    def ranked(self, choice: StreamFilter) -> list[Site]:
        """Those that pass. For `best`: the ones with the most days first, and each far from those before."""
        sites = [self._sites.get(code, Site(code)) for code in sorted(self.days)]
        passed = {site.code: site for site in sites if _passes(site, choice)}
        if choice.best is None:
            return list(passed.values())
        order: list[Site] = []
        placed = [site for site in passed.values() if site.lat_lon_deg or choice.names]
        for count in sorted({len(self.days[site.code]) for site in placed}, reverse=True):
            alike = [site for site in placed if len(self.days[site.code]) == count]
            places = [Mountpoint(site.code, lat_lon_deg=site.lat_lon_deg) for site in alike]
            order += [passed[place.name] for place in widest(places, len(places))]
        return order


def _passes(site: Site, choice: StreamFilter) -> bool:
    if choice.names and not any(matches(site, name) for name in choice.names):
        return False
    if choice.near_deg is None or choice.within_km is None:
        return True
    if site.lat_lon_deg is None:
        return False
    return bool(distance_km(*map(math.radians, (*site.lat_lon_deg, *choice.near_deg))) <= choice.within_km)


def matches(site: Site, name: str) -> bool:
    return fnmatchcase(site.code, name.upper() if is_pattern(name) else station_name(name))
