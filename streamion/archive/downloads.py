"""A wanted file, from the cache or else from the first archive that has it."""

import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar
from urllib.parse import quote
from weakref import WeakValueDictionary

from streamion.archive.catalogue import OBSERVATIONS, Address, Kind, Source, Wanted
from streamion.archive.contents import checked_content
from streamion.archive.listings import list_folder
from streamion.archive.transfer import Absent, Down, Transfers
from streamion.base.errors import InputError
from streamion.gnss.time import HOUR_MS, from_unix, to_utc
from streamion.iri.cache import default_folder

T = TypeVar("T")

MAX_CACHE_BYTES = 2 << 30
_LISTING_HOLDS_S, _FAULT_HOLDS_S = 240, 5
_NAMES_TRIED = 3
_ORBITS_SETTLE_MS, _OTHERS_SETTLE_MS = 3 * HOUR_MS, 72 * HOUR_MS


class CacheError(Exception):
    """The cache cannot be written. No other archive would help, so this ends a search."""

    ADVICE = "set STREAMION_CACHE to a folder that can be written"


@dataclass(frozen=True, slots=True)
class Miss:
    """An address that was tried in vain. If neither flag is set, the file there is not the one wanted."""

    archive: str
    url: str
    reason: str
    down: bool = False
    """The archive does not work."""
    absent: bool = False
    """It works, and has no such file."""

    @classmethod
    def of(cls, source: Source, url: object, error: InputError) -> "Miss":
        return cls(source.archive, str(url), str(error), isinstance(error, Down), isinstance(error, Absent))

    def __str__(self) -> str:
        return f"{self.archive if self.down else self.url}: {self.reason}"


@dataclass(frozen=True, slots=True)
class Found(Generic[T]):
    """A file that has passed its checks, and the value that was read from it."""

    wanted: Wanted
    source: Source
    url: str
    path: Path
    value: T = field(repr=False)
    downloaded: bool = False


def today() -> date:
    return datetime.now(UTC).date()


class Downloads:
    """The archives behind a cache, for any number of threads.

    Files in the `other_folders` count as cached. `clock_s` gives Unix time.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        transfers: Transfers | None = None,
        other_folders: Sequence[Path] = (),
        clock_s: Callable[[], float] = time.time,
    ) -> None:
        self._sources, self.transfers, self._clock_s = sources, transfers or Transfers(), clock_s
        self._cache, self._other_folders = default_folder() / "downloads", other_folders
        self._listings: dict[str, tuple[float, set[str] | InputError]] = {}
        self._locks: WeakValueDictionary[str, threading.Lock] = WeakValueDictionary()
        self._guard = threading.Lock()
        self.misnamed: dict[Path, str] = {}
        """The files in the other folders that are not what their names say, each with the reason."""

    def now_ms(self) -> int:
        return from_unix(self._clock_s())

    def sources(self, kind: Kind, day: date) -> list[Source]:
        age_days = (to_utc(self.now_ms()).date() - day).days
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
        """The first file that `read` does not turn down with InputError. `misses` learns what failed."""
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
        """A copy that needs no download. With `stale`, also one that is due to be refreshed."""
        for source in sources:
            address = source.address(wanted)
            for path in self._copies(source, address, wanted):
                if (stale or self._is_fresh(path, source, wanted)) and (
                    data := self._check(path, source, wanted)
                ):
                    with suppress(InputError):
                        return Found(wanted, source, address.folder + path.name, path, read(data))
        return None

    def listed(self, source: Source, wanted: Wanted, misses: list[Miss]) -> list[tuple[str, str]]:
        """The name and station of each file that the source has for a time, or that the cache has from it."""
        address = source.address(wanted)
        names = {path.name for path in self._copies(source, address, wanted)}
        try:
            names |= set(self.names(source, address))
        except InputError as error:
            misses.append(Miss.of(source, address, error))
        return [(name, site[1].upper()) for name in names if (site := address.pattern.fullmatch(name))]

    def names(self, source: Source, address: Address) -> list[str]:
        """The files that fit, best first. A plain name is taken on trust unless its folder was listed."""
        if source.login_host and not self.transfers.has_login(source.login_host):
            raise Absent(f"not tried, as .netrc has no login for {source.login_host}")
        known = self._known_listing(address.folder)
        if address.is_pattern or (source.kind in OBSERVATIONS and isinstance(known, Absent)):
            listing = self._listing(address.folder, source)
        else:
            listing = known if isinstance(known, set) and "?" not in address.name else {address.name}
        names = filter(address.pattern.fullmatch, listing)
        if not (best_first := sorted(names, reverse=source.kind not in OBSERVATIONS)):
            raise Absent("not there")
        return best_first

    def prune(self) -> None:
        """Drop the oldest files of a cache that has outgrown its limit."""
        with suppress(OSError):  # another process may be doing the same
            files = [(path.stat(), path) for path in self._cache.rglob("*") if path.is_file()]
            kept_bytes = 0
            for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
                kept_bytes += status.st_size
                if kept_bytes > MAX_CACHE_BYTES:
                    self.forget(path)

    def forget(self, path: Path) -> None:
        """Remove a file of the cache, and its folder if that is then empty."""
        with suppress(OSError):
            path.unlink()
            path.parent.rmdir()

    def _download(
        self, source: Source, wanted: Wanted, read: Callable[[bytes], T], misses: list[Miss]
    ) -> Found[T] | None:
        address = source.address(wanted)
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
        with self._lock(address.name):
            for path in self._copies(source, address, wanted):
                if self._is_fresh(path, source, wanted) and (data := self._check(path, source, wanted)):
                    try:
                        return Found(wanted, source, url, path, read(data))
                    except InputError:
                        if not self._is_due(path, source):  # else the archive may have mended it
                            raise
            path = self._folder(address) / _file_name(source, address)
            keep = partial(self._keep, path, source, wanted)
            data = self.transfers.get(url, keep, query=source.secret_query)
        return Found(wanted, source, url, path, read(data), downloaded=True)

    def _keep(self, path: Path, source: Source, wanted: Wanted, body: bytes) -> bytes:
        """Put a download into the cache if it passes its checks, and return its content."""
        try:
            self._cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".", dir=self._cache) as scratch:
                draft = Path(scratch, path.name)
                draft.write_bytes(body)
                data = checked_content(draft, source, wanted, self.now_ms())
                os.utime(draft, (self._clock_s(),) * 2)
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.replace(path)
        except OSError as error:
            raise CacheError(f"cannot write to {self._cache}: {error.strerror}") from None
        return data

    def _check(self, path: Path, source: Source, wanted: Wanted) -> bytes | None:
        """A copy's content, unless it fails the checks that a download must pass."""
        try:
            return checked_content(path, source, wanted, self.now_ms())
        except InputError as error:
            if source.has_dated_name and path.parent in self._other_folders:
                self.misnamed[path] = str(error)
            return None

    def _is_fresh(self, path: Path, source: Source, wanted: Wanted) -> bool:
        """Whether a copy still serves. A file that is rewritten has its last form some time after its day."""
        settles_ms = _ORBITS_SETTLE_MS if source.kind == "orbits" else _OTHERS_SETTLE_MS
        return not self._is_due(path, source) or from_unix(path.stat().st_mtime) > wanted.end_ms + settles_ms

    def _is_due(self, path: Path, source: Source) -> bool:
        return source.refresh_s is not None and self._clock_s() - path.stat().st_mtime >= source.refresh_s

    def _folder(self, address: Address) -> Path:
        return self._cache.joinpath(*(quote(part, safe="+") for part in address.folder.split("/")[2:]))

    def _copies(self, source: Source, address: Address, wanted: Wanted) -> Iterator[Path]:
        stored = address if address.is_pattern else Address(address.folder, _file_name(source, address))
        for folder in (*self._other_folders, self._folder(address)):
            with suppress(OSError):
                names = filter(stored.pattern.fullmatch, os.listdir(folder))  # noqa: PTH208
                for name in sorted(filter(wanted.fits, names), reverse=wanted.kind not in OBSERVATIONS):
                    yield folder / name

    def _lock(self, name: str) -> threading.Lock:
        with self._guard:
            return self._locks.setdefault(name, threading.Lock())

    def _known_listing(self, folder: str) -> set[str] | InputError | None:
        expires_s, listing = self._listings.get(folder, (0.0, None))
        return listing if self._clock_s() < expires_s else None

    def _listing(self, folder: str, source: Source) -> set[str]:
        with self._lock(folder):
            listing = self._known_listing(folder)
            if listing is None:
                try:
                    listing = list_folder(self.transfers, folder, source.listing, source.secret_query)
                except InputError as error:
                    listing = error
                now_s, holds_s = (
                    self._clock_s(),
                    _FAULT_HOLDS_S if isinstance(listing, Down) else _LISTING_HOLDS_S,
                )
                with self._guard:
                    current = {key: entry for key, entry in self._listings.items() if now_s < entry[0]}
                    self._listings = current | {folder: (now_s + holds_s, listing)}
        if isinstance(listing, InputError):
            raise listing.with_traceback(None)
        return listing


def _file_name(source: Source, address: Address) -> str:
    """A download's name on disk. An address that is only a query has none of its own."""
    return quote(address.name, safe="+") or source.kind
