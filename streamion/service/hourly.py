"""`run --hourly`: keeps a folder filled with the archives' newest hourly files, and with their orbits."""

import logging
from collections.abc import Iterator
from datetime import date
from multiprocessing.pool import ThreadPool
from pathlib import Path

from streamion.archive.catalogue import Address, Wanted
from streamion.archive.downloads import Downloads, Found, Miss
from streamion.archive.products import orbits_of_day
from streamion.archive.stations import (
    Listings,
    Site,
    known_sites,
    named_sites,
    needs_places,
    with_usual_number,
)
from streamion.archive.transfer import CONNECTIONS_PER_HOST
from streamion.gnss.geodesy import Position
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, from_unix, iso_utc
from streamion.service.download_folder import DownloadFolder
from streamion.streams.selection import StreamFilter

log = logging.getLogger(__name__)

KEPT_MS = 3 * DAY_MS
# An hour is sought from shortly after its end, while some of its files are missing: often, then seldom.
_FIRST_TRY_MS = 3 * MINUTE_MS
_OFTEN_MS, _OFTEN_FOR_MS = 5 * MINUTE_MS, HOUR_MS
_SELDOM_MS, _SELDOM_FOR_MS = 30 * MINUTE_MS, 6 * HOUR_MS
_LISTED_HOURS = 3
_SILENT_MS = 3 * HOUR_MS + 30 * MINUTE_MS  # from the end of a station's newest file: three hours are missed


class HourlyFiles:
    """The chosen stations' hourly files, from 24 hours ago, or from `after_ms` if that is at most 3 days ago.

    One thread calls `poll`. Any may read the attributes. `positions_m` are the user's own stations.
    """

    def __init__(
        self,
        folder: Path,
        choice: StreamFilter,
        after_ms: int | None = None,
        positions_m: dict[str, Position] | None = None,
    ) -> None:
        self.searched_ms: int | None = None
        """Every hour that ends by this time has been sought at least once."""
        self.caught_up = False
        """The hours before the start have all been sought."""
        self._folder, self._choice = DownloadFolder(folder), with_usual_number(choice)
        self.after_ms, self._positions_m = after_ms, positions_m or {}
        self._sites = named_sites(choice)
        self._next_choice_ms = 0
        self._newest: dict[str, Wanted] = {}
        """Each station's latest file."""
        self._archives: dict[str, str] = {}
        """Where each station's files came from."""
        self._due_ms: dict[Wanted, int] = {}
        """The hours that still lack files, each with the time of its next try."""
        self._next_hour: Wanted | None = None
        self._misses: dict[Wanted | None, list[Miss]] = {}
        """What went wrong at each open hour's last try and, under None, with the choice or the orbits."""

    @property
    def stations(self) -> set[str]:
        return {site.name for site in self._sites}

    def poll(self, downloads: Downloads, misses: list[Miss]) -> str:
        """Download what is due, which mostly is nothing. Returns what is wrong, in words."""
        now_ms, failed = downloads.now_ms(), list[Miss]()
        self._add_hours(now_ms)
        if now_ms >= self._next_choice_ms and not named_sites(self._choice):
            self._choose(downloads, now_ms, failed)
        hours = [hour for hour, due_ms in self._due_ms.items() if due_ms <= now_ms and self._sites]
        new_days = dict.fromkeys(hour.day for hour in hours if not self._was_sought(hour))
        if not all(self._get_orbits(downloads, day, failed) for day in new_days):
            self._due_ms, hours = dict.fromkeys(self._due_ms, now_ms + _OFTEN_MS), []
        for done, hour in enumerate(hours, 1):
            self._seek(downloads, hour)
            if not self.caught_up:
                log.info("hourly files: %d of %d hours, up to %s", done, len(hours), iso_utc(hour.end_ms))
        if hours:
            self._remove_old(now_ms)
        if hours or failed:
            self._misses[None] = failed
        self.caught_up |= bool(self._sites) and all(self._was_sought(hour) for hour in self._due_ms)
        misses += [miss for each in self._misses.values() for miss in each]
        self._misses = {key: each for key, each in self._misses.items() if key is None or key in self._due_ms}
        return self._lack(now_ms)

    def _add_hours(self, now_ms: int) -> None:
        hour = self._next_hour or Wanted.hour_at(self.after_ms or now_ms - DAY_MS - _FIRST_TRY_MS)
        hour = max(hour, Wanted.hour_at(now_ms - KEPT_MS + HOUR_MS), key=lambda each: each.start_ms)
        while hour.end_ms + _FIRST_TRY_MS <= now_ms:
            self._due_ms[hour] = now_ms
            hour = Wanted.hour_at(hour.end_ms + MINUTE_MS)
        self._next_hour = hour
        self._due_ms = {each: at for each, at in self._due_ms.items() if each.start_ms > now_ms - KEPT_MS}

    def _choose(self, downloads: Downloads, now_ms: int, misses: list[Miss]) -> None:
        """Fill the places that are free, or whose stations have fallen silent, with ones that give a file."""
        best, silent = self._choice.best, self._silent(now_ms)
        if best and len(self._sites) == best and not silent:
            return
        known = known_sites(downloads, self._positions_m, misses) if needs_places(self._choice) else {}
        listings = _newest_listings(downloads, known, now_ms)
        misses += [miss for each in listings.misses.values() for miss in each]
        down = {miss.archive for miss in misses if miss.down}
        leaving = [site for site in silent if best and self._archives.get(site.code) not in down]
        sites = [site for site in self._sites if site not in leaving]
        delivering = {code for hour in listings.misses for code in self._present(downloads, hour)}
        followed = {site.code for site in self._sites} or delivering or self._followed_before(downloads)
        for site in sorted(listings.ranked(self._choice, sites), key=lambda site: site.code not in followed):
            if best and len(sites) >= best:
                break
            hours = sorted(listings.spans[site.code], key=lambda hour: -hour.start_ms)
            files = (downloads.first(site.wanted(hour), len, misses) for hour in hours)
            if not best or site.code in delivering or any(files):
                sites.append(site)
        sites += [site for site in leaving if site not in sites][: (best or 0) - len(sites)]
        before, self._sites = self.stations, sites
        if new := sorted(self.stations - before):
            gone = ", ".join(sorted(before - self.stations))
            log.info("hourly files: following %s%s", ", ".join(new), f" in place of {gone}" if gone else "")
        self._next_choice_ms = now_ms + (HOUR_MS if sites else _OFTEN_MS)

    def _followed_before(self, downloads: Downloads) -> set[str]:
        """The stations of the run before a restart. They come first, so that their biases go on serving."""
        return self._present(downloads, Wanted.hour_at(self.after_ms - HOUR_MS)) if self.after_ms else set()

    def _seek(self, downloads: Downloads, hour: Wanted) -> None:
        """Download an hour's missing files, and plan its next try."""
        now_ms, failed = downloads.now_ms(), list[Miss]()
        age_ms = now_ms - hour.end_ms
        for found in self._download(downloads, hour, failed):
            self._archives[found.wanted.site] = found.source.archive
            self._folder.add(found)
            downloads.forget(found.path)
        self._misses[hour] = [miss for miss in failed if not miss.absent]
        present = self._present(downloads, hour)
        for code in present:
            self._newest[code] = max(hour, self._newest.get(code, hour), key=lambda each: each.start_ms)
        is_outage = any(miss.down for miss in failed)
        if all(site.code in present for site in self._sites) or age_ms >= (
            DAY_MS if is_outage else _SELDOM_FOR_MS
        ):
            del self._due_ms[hour]
        else:
            self._due_ms[hour] = now_ms + (_OFTEN_MS if age_ms < _OFTEN_FOR_MS else _SELDOM_MS)
        self.searched_ms = max(self.searched_ms or 0, hour.end_ms)

    def _was_sought(self, hour: Wanted) -> bool:
        return hour.end_ms <= (self.searched_ms or 0)

    def _get_orbits(self, downloads: Downloads, day: date, misses: list[Miss]) -> bool:
        """Download a day's orbits. False if the hours must wait for an archive that is down."""
        failed: list[Miss] = []
        orbits = orbits_of_day(downloads, day, failed)
        for found in orbits:
            self._folder.add(found)
        misses += failed
        return bool(orbits) or not any(miss.down for miss in failed)

    def _download(self, downloads: Downloads, hour: Wanted, misses: list[Miss]) -> Iterator[Found[int]]:
        def get(site: Site) -> Found[int] | None:
            """An archive without listings costs a request a station, so only names are sought there."""
            sources = downloads.sources(hour.kind, hour.day)
            sources = [each for each in sources if each.lists_stations or named_sites(self._choice)]
            return downloads.first(site.wanted(hour), len, misses, sources)

        present = self._present(downloads, hour)
        with ThreadPool(CONNECTIONS_PER_HOST) as pool:
            yield from filter(
                None, pool.imap(get, [site for site in self._sites if site.code not in present])
            )

    def _present(self, downloads: Downloads, hour: Wanted) -> set[str]:
        """The stations of which the folder has that hour."""
        urls = self._folder.origins()
        addresses = (source.address(hour) for source in downloads.sources(hour.kind, hour.day))
        patterns = (Address("", address.folder + address.name).pattern for address in addresses)
        return {match[1].upper() for pattern in patterns for match in map(pattern.fullmatch, urls) if match}

    def _remove_old(self, now_ms: int) -> None:
        old = [path for path in self._folder.files() if from_unix(path.stat().st_mtime) < now_ms - KEPT_MS]
        if removed := self._folder.remove(old):
            log.info("hourly files: removed %d that were downloaded over 3 days ago", len(removed))

    def _silent(self, now_ms: int) -> list[Site]:
        newest_ms = {code: hour.end_ms for code, hour in self._newest.items()}
        silent = [site for site in self._sites if now_ms - newest_ms.get(site.code, 0) > _SILENT_MS]
        return silent if self.caught_up else []

    def _lack(self, now_ms: int) -> str:
        if not self._sites:
            return "the archives have none of the last day for this choice of stations"
        silent = ", ".join(site.code for site in self._silent(now_ms))
        return f"none has come of {silent} for 3 hours" if silent else ""


def _newest_listings(downloads: Downloads, known: dict[str, Site], now_ms: int) -> Listings:
    """The newest hours for which the archives list any station."""
    listings = Listings(downloads, known)
    for age in range(1, 25):
        listings.add(Wanted.hour_at(now_ms - _FIRST_TRY_MS - age * HOUR_MS))
        if len(set().union(*listings.spans.values())) == _LISTED_HOURS:
            break
    return listings
