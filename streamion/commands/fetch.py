"""`streamion fetch`: what a replay needs, from the archives into a folder."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, TypeVar

from streamion.archive.catalogue import Kind, Wanted
from streamion.archive.downloads import CacheError, Downloads, Found, Miss, today
from streamion.archive.products import biases_of_day, index_of_day, orbits_of_day
from streamion.archive.stations import (
    Listings,
    Site,
    known_sites,
    matches,
    named_sites,
    needs_places,
    with_usual_number,
)
from streamion.archive.transfer import CONNECTIONS_PER_HOST
from streamion.base.errors import InputError, writing_to
from streamion.config.model import Config
from streamion.service.download_folder import DownloadFolder
from streamion.service.replay import Progress
from streamion.service.streams import read_support_files
from streamion.streams.selection import StreamFilter

T = TypeVar("T")
Search = Callable[[list[Miss]], Sequence[Found[Any] | None]]

XRAY_DAYS = 7
_INDEX_NAMES: dict[Kind, str] = {"kp": "Kp", "f107": "F10.7", "xray": "X-ray flux"}


@dataclass(slots=True)
class Item:
    """One thing that was sought, such as a station's day. It is missing if it has no files."""

    group: str
    """A word of `--only`."""
    what: str
    day: date | None
    files: list[Found[Any]] = field(default_factory=list)
    misses: list[Miss] = field(default_factory=list)


@dataclass(slots=True)
class Fetched:
    """What a call sought and got. `credits` is the note that names the providers."""

    credits: Path
    items: list[Item] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def is_usable(self, groups: Collection[str]) -> bool:
        """Whether some day has its observations and orbits, as far as those were asked for."""
        got = [item for item in self.items if item.files]
        needed = [group for group in ("obs", "orbits") if group in groups]
        return any(
            all(any((other.group, other.day) == (group, day) for other in got) for group in needed)
            for day in {item.day for item in got}
        )


def fetch(
    days: Sequence[date],
    groups: Collection[str],
    choice: StreamFilter,
    out: Path,
    config: Config,
    progress: Progress,
) -> Fetched:
    folder = DownloadFolder(out)
    downloads = Downloads(config.sources(), other_folders=folder.data_folders)
    # A ThreadPool's threads do not hold up the end after Ctrl-C.
    with ThreadPool(CONNECTIONS_PER_HOST) as pool, writing_to(out, "Mend that, and fetch again"):
        job = _Fetch(days, downloads, folder, pool, progress)
        try:
            job.products(groups)
            if "obs" in groups:
                job.observations(choice, config)
            job.clear_misnamed()
        except CacheError as error:
            raise InputError(f"{error}: {error.ADVICE}") from None
    downloads.prune()
    return job.result


class _Fetch:
    """The downloads of one call."""

    def __init__(
        self,
        days: Sequence[date],
        downloads: Downloads,
        folder: DownloadFolder,
        pool: ThreadPool,
        progress: Progress,
    ) -> None:
        self._days, self._downloads, self._folder = days, downloads, folder
        self._pool, self._progress = pool, progress
        self.result = Fetched(folder.note)
        self._delivered: set[Path] = set()

    def products(self, groups: Collection[str]) -> None:
        for group in ("orbits", "maps", "biases", "indices"):
            if group in groups:
                searches = [search for day in self._days for search in self._searches(group, day)]
                self.result.items += self._get(group.capitalize(), searches)
        if "indices" in groups and (today() - self._days[0]).days >= XRAY_DAYS:
            self.result.notes.append(f"X-ray flux is to be had for the last {XRAY_DAYS} days only")

    def _searches(self, group: str, day: date) -> Iterator[tuple[Item, Search]]:
        downloads = self._downloads
        if group == "orbits":
            yield Item(group, group, day), partial(orbits_of_day, downloads, day)
        elif group == "biases":
            yield Item(group, group, day), partial(biases_of_day, downloads, day)
        elif group == "maps":
            yield Item(group, group, day), partial(self._file, Wanted("maps", day))
        else:
            for kind, name in _INDEX_NAMES.items():
                if kind != "xray" or (today() - day).days < XRAY_DAYS:
                    yield Item(group, name, day), partial(self._index, kind, day)

    def _file(self, wanted: Wanted, misses: list[Miss]) -> list[Found[int] | None]:
        return [self._downloads.first(wanted, len, misses)]

    def _index(self, kind: Kind, day: date, misses: list[Miss]) -> list[Found[Any] | None]:
        return [index_of_day(self._downloads, kind, day, misses)]

    def observations(self, choice: StreamFilter, config: Config) -> None:
        if sites := named_sites(choice):
            self.result.items += self._station_days([(site, day) for site in sites for day in self._days])
            return
        placed = needs_places(choice)
        misses: list[Miss] = []
        own_m = {**read_support_files(config)[1].positions_m, **config.positions}
        known = known_sites(self._downloads, own_m, misses) if placed else {}
        if placed and not known:
            what = "the list of stations, which only --name can do without"
            self.result.items.append(Item("obs", what, None, misses=misses))
            return
        listings = Listings(self._downloads, known)
        list(self._each("Listings", listings.add, [span for day in self._days for span in self._spans(day)]))
        self._from_listings(listings, with_usual_number(choice))

    def _spans(self, day: date) -> list[Wanted]:
        """The whole day and, if it is not over, each of its hours that is."""
        whole, now_ms = Wanted("obs", day), self._downloads.now_ms()
        hours = (Wanted("hourly_obs", day, hour=hour) for hour in range(24) if now_ms < whole.end_ms)
        return [whole, *(hour for hour in hours if hour.end_ms <= now_ms)]

    def _looked(self, listings: Listings, day: date) -> list[Miss]:
        return [miss for span in self._spans(day)[:2] for miss in listings.looked(span)]

    def _from_listings(self, listings: Listings, choice: StreamFilter) -> None:
        """Fetch the stations chosen from the archives' listings.

        With `best`, a station that gives no file at all makes room for the next.
        """
        ranked = listings.ranked(choice)
        waiting, wanted, items, failed = ranked, choice.best or len(ranked), [], []
        while wanted and waiting:
            sites, waiting = waiting[:wanted], waiting[wanted:]
            tried = self._station_days(
                [
                    (site, day)
                    for site in sites
                    for day in sorted({span.day for span in listings.spans[site.code]})
                ]
            )
            served = {item.what for item in tried if item.files}
            items += [item for item in tried if item.what in served]
            failed += [item for item in tried if item.what not in served]
            wanted -= len(served)
        if wanted and failed:
            items += failed
        elif failed:
            replaced = ", ".join(dict.fromkeys(item.what for item in failed))
            self.result.notes.append(f"listed, but not to be had, so others took their place: {replaced}")
        elif wanted and ranked:
            self.result.notes.append(f"the archives have only {len(ranked)} stations to choose from")
        self.result.items += items + self._unlisted(listings, choice, ranked, {item.day for item in items})

    def _unlisted(
        self, listings: Listings, choice: StreamFilter, ranked: list[Site], days: set[date | None]
    ) -> list[Item]:
        """The days and the names for which the listings offer nothing."""
        stations = (
            "any station" if choice == StreamFilter(best=choice.best) else "any station that was asked for"
        )
        items = [
            Item("obs", stations, day, misses=self._looked(listings, day))
            for day in self._days
            if day not in days
        ]
        for name in choice.names if ranked else ():
            if not any(matches(Site(code), name) for code in listings.spans):
                items.append(Item("obs", name, self._days[0], misses=self._looked(listings, self._days[0])))
        down = {
            miss.archive: miss.reason for misses in listings.misses.values() for miss in misses if miss.down
        }
        self.result.notes += [
            f"{name}'s stations were not listed: {why}" for name, why in down.items() if ranked
        ]
        return items

    def _station_days(self, wanted: list[tuple[Site, date]]) -> list[Item]:
        searches = [
            (Item("obs", site.name, day), partial(self._station_day, site, day)) for site, day in wanted
        ]
        return self._get("Observations", searches)

    def _station_day(self, site: Site, day: date, misses: list[Miss]) -> list[Found[int] | None]:
        """The daily file, or else the hourly ones."""
        whole, *hours = map(site.wanted, self._spans(day))
        if daily := self._downloads.first(whole, len, misses):
            return [daily]
        files = [self._downloads.first(hour, len, misses) for hour in hours]
        lacking = [f"{hour.hour:02}" for hour, found in zip(hours, files, strict=True) if not found]
        if lacking and any(files):
            self.result.notes.append(f"{site.name} has no file of today's hours {', '.join(lacking)}")
        return files

    def _get(self, stage: str, searches: Sequence[tuple[Item, Search]]) -> list[Item]:
        def search(job: tuple[Item, Search]) -> Item:
            item, find = job
            item.files = [found for found in find(item.misses) if found]
            return item

        for item in self._each(stage, search, searches):
            for found in item.files:
                self._deliver(found)
            # The values are dropped, as a year's would fill the memory.
            item.files = [replace(found, value=None) for found in item.files]
        return [item for item, _ in searches]

    def _deliver(self, found: Found[Any]) -> None:
        path = self._folder.add(found)
        if path.parent.parent != self._folder.path and path not in self._delivered:
            self.result.notes.append(f"another file has the name {path.name}, so the download is {path}")
        self._delivered.add(path)

    def clear_misnamed(self) -> None:
        """A wrong file that an earlier call brought goes. One of the user's own is only named."""
        reasons = {path: why for path, why in self._downloads.misnamed.items() if path not in self._delivered}
        removed = self._folder.remove(reasons)
        for path, why in reasons.items():
            self.result.notes.append(
                f"{path} {'is removed' if path in removed else 'should be moved away'}: {why}"
            )

    def _each(self, stage: str, work: Callable[[Any], T], jobs: Sequence[Any]) -> Iterator[T]:
        self._progress(stage, 0)
        for done, result in enumerate(self._pool.imap_unordered(work, jobs), 1):
            yield result
            self._progress(stage, done / len(jobs))
