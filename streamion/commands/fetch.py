"""`streamion fetch`: what a replay needs, from the archives into a folder."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, TypeVar

from streamion.archive.catalogue import Kind
from streamion.archive.downloads import CacheError, Downloads, Found, Miss, Wanted, today
from streamion.archive.supplies import biases_of_day, index_of_day, orbits_of_day
from streamion.archive.transfer import CONNECTIONS_PER_HOST, Transfers
from streamion.base.errors import InputError
from streamion.commands.fetch_folder import FetchFolder
from streamion.commands.fetch_stations import Site, Survey, is_pattern, known_sites, matches
from streamion.config.model import Config
from streamion.service.replay import Progress
from streamion.service.streams import read_support_files
from streamion.streams.selection import NO_FILTER, StreamFilter

T = TypeVar("T")
Search = Callable[[list[Miss]], Sequence[Found[Any] | None]]

USUAL_STATIONS = 30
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
    transfers: Transfers | None = None,
) -> Fetched:
    folder = FetchFolder(out)
    downloads = Downloads(config.sources(), transfers, folder.data_folders)
    with ThreadPool(CONNECTIONS_PER_HOST) as pool:  # its threads do not hold up the end after Ctrl-C
        job = _Fetch(days, downloads, folder, pool, progress)
        try:
            job.products(groups)
            if "obs" in groups:
                job.observations(choice, config)
        except CacheError as error:
            raise InputError(f"{error}: {error.ADVICE}") from None
        except OSError as error:
            raise InputError(f"cannot write to {out}: {error.strerror}. Mend that, and fetch again") from None
    downloads.prune()
    return job.result


class _Fetch:
    def __init__(
        self,
        days: Sequence[date],
        downloads: Downloads,
        folder: FetchFolder,
        pool: ThreadPool,
        progress: Progress,
    ) -> None:
        self._days, self._downloads, self._folder = days, downloads, folder
        self._pool, self._progress = pool, progress
        self.result = Fetched()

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
        placed = choice.near_deg or choice.best or not choice.names
        if not placed and not any(map(is_pattern, choice.names)):
            sites = {site.code: site for site in map(Site.of, choice.names)}
            self.result.items += self._station_days(
                [(site, day) for site in sites.values() for day in self._days]
            )
            return
        misses: list[Miss] = []
        own_m = {**read_support_files(config)[1].positions_m, **config.positions}
        known = known_sites(self._downloads, own_m, misses) if placed else {}
        if placed and not known:
            what = "the list of stations, which only --name can do without"
            self.result.items.append(Item("obs", what, None, misses=misses))
            return
        survey = Survey(self._downloads, known)
        list(self._each("Listings", survey.add_day, self._days))
        self._surveyed(survey, replace(choice, best=USUAL_STATIONS) if choice == NO_FILTER else choice)

    def _surveyed(self, survey: Survey, choice: StreamFilter) -> None:
        """With `best`, a station that gives no file at all makes room for the next."""
        ranked = survey.ranked(choice)
        waiting, wanted, items, failed = ranked, choice.best or len(ranked), [], []
        while wanted and waiting:
            sites, waiting = waiting[:wanted], waiting[wanted:]
            tried = self._station_days(
                [(site, day) for site in sites for day in sorted(survey.days[site.code])]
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
        self.result.items += items + self._unlisted(survey, choice, ranked, {item.day for item in items})

    def _unlisted(
        self, survey: Survey, choice: StreamFilter, ranked: list[Site], days: set[date | None]
    ) -> list[Item]:
        """The days and the names for which the listings offer nothing."""
        stations = (
            "any station" if choice == StreamFilter(best=choice.best) else "any station that was asked for"
        )
        items = [
            Item("obs", stations, day, misses=survey.looked(day)) for day in self._days if day not in days
        ]
        for name in choice.names if ranked else ():
            if not any(matches(Site(code), name) for code in survey.days):
                items.append(Item("obs", name, self._days[0], misses=survey.looked(self._days[0])))
        down = {
            miss.archive: miss.reason for misses in survey.misses.values() for miss in misses if miss.down
        }
        self.result.notes += [
            f"{name}'s stations were not listed: {why}" for name, why in down.items() if ranked
        ]
        return items

    def _station_days(self, wanted: list[tuple[Site, date]]) -> list[Item]:
        searches = [
            (Item("obs", site.code, day), partial(self._file, site.wanted(day))) for site, day in wanted
        ]
        return self._get("Observations", searches)

    def _get(self, stage: str, searches: Sequence[tuple[Item, Search]]) -> list[Item]:
        def search(job: tuple[Item, Search]) -> Item:
            item, find = job
            item.files = [found for found in find(item.misses) if found]
            return item

        for item in self._each(stage, search, searches):
            for found in item.files:
                self._folder.add(found)
            item.files = [
                replace(found, value=None) for found in item.files
            ]  # a year's would fill the memory
        return [item for item, _ in searches]

    def _each(self, stage: str, work: Callable[[Any], T], jobs: Sequence[Any]) -> Iterator[T]:
        self._progress(stage, 0)
        for done, result in enumerate(self._pool.imap_unordered(work, jobs), 1):
            yield result
            self._progress(stage, done / len(jobs))
