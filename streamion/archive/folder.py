"""A folder that files keep arriving in. It is only ever read."""

import os
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

from streamion.archive.inputs import find_files

SETTLE_S = 2.0
"""A file is read once it has not changed for so long."""

_UNFINISHED = (".part", ".partial", ".filepart", ".tmp", ".crdownload", "~")


class Version(NamedTuple):
    """A file as it was first seen. `key` changes with its name, size or time of modification."""

    key: int
    seen_s: float
    changed_s: float
    """When it was last written or moved, which is long before `seen_s` for a file found at the start."""
    replaces: bool
    """An earlier version has been read."""


class WatchedFolder:
    """A folder's files: which are new or replaced, and whether any is being written. It has no clock."""

    def __init__(self, path: Path, leave_out: Path) -> None:
        self.path, self._leave_out = path, leave_out
        self.versions: dict[Path, Version] = {}
        self.read_keys: set[int] = set()
        """The versions that need no reading."""
        self.cut_keys: set[int] = set()
        """Those of them that ended abruptly, as when their writer has paused."""
        self._scanned_s = 0.0
        self._busy_since_s: float | None = None

    def scan(self, now_s: float, unix_s: float) -> None:
        """Look at every file. Raises InputError if the folder is gone."""
        before, versions = self.versions, {}
        for path in find_files([self.path], self._leave_out):
            if path.name.lower().endswith(_UNFINISHED):
                continue
            with suppress(OSError):  # it has just been renamed or removed
                status = path.stat()
                key, earlier = self._key(path, status), before.get(path)
                replaces = bool(earlier and (earlier.replaces or earlier.key in self.read_keys))
                version = Version(key, now_s, now_s - max(unix_s - status.st_ctime, 0), replaces)
                versions[path] = earlier if earlier and earlier.key == key else version
        self.versions, self._scanned_s = versions, now_s
        self.read_keys &= {version.key for version in versions.values()}
        self.cut_keys &= self.read_keys

    def settled(self) -> list[Path]:
        """The files to read: those that are new or replaced, and have stopped changing."""
        return [
            path
            for path, version in self.versions.items()
            if version.key not in self.read_keys and self._scanned_s - version.seen_s >= SETTLE_S
        ]

    def is_being_written(self, patience_s: float) -> bool:
        """Whether a file is unread, or was lately cut short. That counts for `patience_s` at most."""
        now_s = self._scanned_s
        busy = any(
            each.key not in self.read_keys
            or (each.key in self.cut_keys and now_s - each.changed_s < patience_s)
            for each in self.versions.values()
        )
        if not busy:
            self._busy_since_s = None
            return False
        if self._busy_since_s is None:
            self._busy_since_s = now_s
        return now_s - self._busy_since_s < max(patience_s, SETTLE_S)

    def _key(self, path: Path, status: os.stat_result) -> int:
        name = os.fsencode(path.relative_to(self.path))
        described = b"%s %d %d" % (name, status.st_size, status.st_mtime_ns)
        return int.from_bytes(blake2b(described, digest_size=7).digest())
