"""A wanted file, from the cache or else from the first archive that has it."""

import os
import re
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Generic, TypeVar
from urllib.parse import quote

from streamion.archive.catalogue import Address, Kind, Source
from streamion.archive.contents import checked_content
from streamion.archive.listings import list_folder
from streamion.archive.transfer import Absent, Down, Transfers
from streamion.base.errors import InputError
from streamion.iri.cache import default_folder

T = TypeVar("T")

MAX_CACHE_BYTES = 2 << 30
_LISTING_HOLDS_S, _FAULT_HOLDS_S = 300, 5
_NAMES_TRIED = 3
_ORBITS_SETTLE, _OTHERS_SETTLE = timedelta(hours=3), timedelta(days=3)
_LONG_NAME = re.compile(r"\w{4}\d\d([A-Z]{3})_")


class CacheError(Exception):
    """No other archive would help, so this ends a search."""

    ADVICE = "set STREAMION_CACHE to a folder that can be written"


@dataclass(frozen=True, slots=True)
class Wanted:
    kind: Kind
    day: date
    site: str = ""
    country: str = ""
    """Of the station, if known: a national network may have another station with the same site code."""

    def fits(self, name: str) -> bool:
        long_name = _LONG_NAME.match(name)
        return not (self.country and long_name) or long_name[1] == self.country


@dataclass(frozen=True, slots=True)
class Miss:
    """A place that was tried in vain. `down` unless the archive works and merely lacks the file."""

    archive: str
    url: str
    reason: str
    down: bool = False

    @classmethod
    def of(cls, source: Source, url: object, error: InputError) -> "Miss":
        return cls(source.archive, str(url), str(error), isinstance(error, Down))


@dataclass(frozen=True, slots=True)
class Found(Generic[T]):
    source: Source
    url: str
    path: Path
    value: T = field(repr=False)
    downloaded: bool = False


def today() -> date:
    return datetime.now(UTC).date()


class Downloads:
    """For any number of threads. Files in the `other_folders` count as cached."""

    def __init__(
        self,
        sources: Sequence[Source],
        transfers: Transfers | None = None,
        other_folders: Sequence[Path] = (),
    ) -> None:
        self._sources, self._transfers = sources, transfers or Transfers()
        self._cache, self._other_folders = default_folder() / "downloads", other_folders
        self._listings: dict[str, tuple[float, set[str] | InputError]] = {}
        self._locks: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)

    def sources(self, kind: Kind, day: date) -> list[Source]:
        age_days = (today() - day).days
        return [
            source
            for source in self._sources
            if source.kind == kind and (source.recent_days is None or age_days <= source.recent_days)
        ]

    def first(
        self,
        wanted: Wanted,
        read: Callable[[bytes], T],
        misses: list[Miss],
        sources: Sequence[Source] | None = None,
    ) -> Found[T] | None:
        """`read` gets the content, and turns a file down with InputError. `misses` learns what failed."""
        sources = self.sources(wanted.kind, wanted.day) if sources is None else sources
        final = [source for source in sources if not source.provisional]
        if found := self.cached(wanted, read, final):
            return found
        for source in sources:
            if found := self._download(source, wanted, read, misses):
                return found
        return None

    def cached(
        self, wanted: Wanted, read: Callable[[bytes], T], sources: Sequence[Source], *, stale: bool = False
    ) -> Found[T] | None:
        """With `stale`, also a copy that is due to be refreshed."""
        addresses = ((source, source.address(wanted.day, wanted.site)) for source in sources)
        copies = [(each, at, path) for each, at in addresses for path in self._copies(at, wanted)]
        copies.sort(key=lambda copy: copy[2].parent in self._other_folders)  # the cache knows their origin
        for source, address, path in copies:
            if stale or _is_fresh(path, source, wanted.day):
                with suppress(InputError):
                    value = read(checked_content(path, wanted.kind))
                    return Found(source, address.folder + path.name, path, value)
        return None

    def listed(self, source: Source, day: date, misses: list[Miss]) -> list[tuple[str, str]]:
        """Each file that the source has for a day, or that the cache has from it, with its station."""
        address = source.address(day)
        names = {path.name for path in self._copies(address, Wanted("obs", day))}
        try:
            names |= set(self.names(source, address))
        except InputError as error:
            misses.append(Miss.of(source, address, error))
        return [(name, site[1].upper()) for name in names if (site := address.match(name))]

    def names(self, source: Source, address: Address) -> list[str]:
        """The files that fit, best first. A plain name is taken on trust unless its folder was listed."""
        if source.login_host and not self._transfers.has_login(source.login_host):
            raise Absent(f"not tried, as .netrc has no login for {source.login_host}")
        known = self._known_listing(address.folder)
        if address.is_pattern or (source.kind == "obs" and isinstance(known, Absent)):
            listing = self._listing(address.folder, source)
        else:
            listing = known if isinstance(known, set) else {address.name}
        if not (names := sorted(filter(address.match, listing), reverse=source.kind != "obs")):
            raise Absent("not there")
        return names

    def prune(self) -> None:
        """Drop the oldest files of a cache that has outgrown its limit."""
        with suppress(OSError):  # another process may be doing the same
            files = [(path.stat(), path) for path in self._cache.rglob("*") if path.is_file()]
            kept_bytes = 0
            for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
                kept_bytes += status.st_size
                if kept_bytes > MAX_CACHE_BYTES:
                    path.unlink()

    def _download(
        self, source: Source, wanted: Wanted, read: Callable[[bytes], T], misses: list[Miss]
    ) -> Found[T] | None:
        address = source.address(wanted.day, wanted.site)
        try:
            names = list(filter(wanted.fits, self.names(source, address)))
        except InputError as error:
            misses.append(Miss.of(source, address, error))
            return self.cached(wanted, read, [source])
        for name in names[:_NAMES_TRIED]:
            try:
                return self._file(source, Address(address.folder, name), wanted, read)
            except InputError as error:
                misses.append(Miss.of(source, address.folder + name, error))
        return None

    def _file(self, source: Source, address: Address, wanted: Wanted, read: Callable[[bytes], T]) -> Found[T]:
        url = str(address)
        with self._locks[address.name]:
            for path in self._copies(address, wanted):
                if _is_fresh(path, source, wanted.day) and (data := _intact(path, wanted.kind)):
                    return Found(source, url, path, read(data))
            path = self._folder(address) / _file_name(address.name)
            data = self._transfers.get(url, lambda body: self._keep(body, path, wanted.kind))
        return Found(source, url, path, read(data), downloaded=True)

    def _keep(self, body: bytes, path: Path, kind: Kind) -> bytes:
        """Only a whole file of the right kind gets its name. Returns its content."""
        try:
            self._cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".", dir=self._cache) as scratch:
                draft = Path(scratch, "draft")
                draft.write_bytes(body)
                data = checked_content(draft, kind)
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.replace(path)
        except OSError as error:
            raise CacheError(f"cannot write to {self._cache}: {error.strerror}") from None
        return data

    def _folder(self, address: Address) -> Path:
        return self._cache.joinpath(*map(_file_name, address.folder.split("/")[2:]))

    def _copies(self, address: Address, wanted: Wanted) -> Iterator[Path]:
        stored = address if address.is_pattern else Address(address.folder, _file_name(address.name))
        for folder in (self._folder(address), *self._other_folders):
            with suppress(OSError):
                names = sorted(os.listdir(folder), reverse=wanted.kind != "obs")  # noqa: PTH208
                yield from (folder / name for name in names if stored.match(name) and wanted.fits(name))

    def _known_listing(self, folder: str) -> set[str] | InputError | None:
        listed_s, listing = self._listings.get(folder, (0.0, None))
        holds_s = _FAULT_HOLDS_S if isinstance(listing, Down) else _LISTING_HOLDS_S
        return listing if time.monotonic() - listed_s < holds_s else None

    def _listing(self, folder: str, source: Source) -> set[str]:
        with self._locks[folder]:
            listing = self._known_listing(folder)
            if listing is None:
                try:
                    listing = list_folder(self._transfers, folder, source.listing)
                except InputError as error:
                    listing = error
                self._listings[folder] = time.monotonic(), listing
        if isinstance(listing, InputError):
            raise listing.with_traceback(None)
        return listing


def _file_name(text: str) -> str:
    return quote(text, safe="+")


def _intact(path: Path, kind: Kind) -> bytes | None:
    try:
        return checked_content(path, kind)
    except InputError:
        return None


def _is_fresh(path: Path, source: Source, day: date) -> bool:
    """A file that is rewritten has its last form some time after its day."""
    if source.refresh_s is None:
        return True
    settles = _ORBITS_SETTLE if source.kind == "orbits" else _OTHERS_SETTLE
    settled = datetime.combine(day + timedelta(1), datetime.min.time(), UTC) + settles
    copied_s = path.stat().st_mtime
    return copied_s > settled.timestamp() or time.time() - copied_s < source.refresh_s
