"""The `state/` folder: a lock, and checkpoints that a kill at any moment leaves whole.

A checkpoint is a zip file of `state.json` and NumPy arrays, which the JSON refers to by name.
It holds no pickle, and the zip's checksums reveal damage.
"""

import fcntl
import json
import logging
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO, Self, TextIO

import numpy as np

from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.store.disk import replacing
from streamion.store.names import LOCK, STATE
from streamion.store.upgrade import upgrade

log = logging.getLogger(__name__)

_GLANCE_S = 0.2  # `is_in_use` holds the lock for far less than this
FORMAT = 2
CHECKPOINT = "checkpoint"
_ARRAY = "$array"
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    NotImplementedError,
    RuntimeError,
    OSError,
)


def is_in_use(out: Path) -> bool:
    """Whether a running process holds the folder's lock."""
    try:
        with LOCK.path(out).open() as lock:
            return not _try_lock(lock, fcntl.LOCK_SH)
    except OSError:
        return False


def _try_lock(file: TextIO, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class StateFolder:
    """A run's `state/` folder, locked for one process. The lock ends with it, even after a kill."""

    def __init__(self, out: Path) -> None:
        self.out, self.path = out, STATE.path(out)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = LOCK.path(out).open("a")
        except OSError as error:
            raise InputError(f"cannot write to {out}: {error.strerror}") from None
        if not _try_lock(self._lock, fcntl.LOCK_EX):
            time.sleep(_GLANCE_S)
            if not _try_lock(self._lock, fcntl.LOCK_EX):
                self._lock.close()
                raise InputError(f"another streamion is using {out}: stop it, or give another --out")
        self.notice: Problem | None = None
        """Set when a damaged checkpoint was passed over."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def save(self, name: str, state: State) -> None:
        newest, previous = self._paths(name)
        with replacing(newest, durable=True) as file:
            write_state(file, state)
            file.flush()
            if newest.exists():
                newest.replace(previous)

    def load(self, name: str) -> State | None:
        """The newest undamaged checkpoint, or None if there never was one. A damaged one is set aside."""
        damaged: dict[Path, str] = {}
        for path in filter(Path.exists, self._paths(name)):
            try:
                state = read_state(path)
            except NewerFormatError:
                raise
            except DAMAGE as error:
                damaged[path] = f"{path} is damaged ({error})"
                continue
            for bad, reason in damaged.items():
                bad.replace(bad.with_suffix(".damaged"))
                self.notice = Problem("checkpoint", f"{reason}: going on from the checkpoint before it")
                log.warning("%s", self.notice)
            return state
        if damaged:
            raise DamagedError("; ".join(damaged.values()))
        return None

    def remove(self, name: str) -> None:
        for path in self._paths(name):
            path.unlink(missing_ok=True)

    def _paths(self, name: str) -> tuple[Path, Path]:
        return self.path / f"{name}.zip", self.path / f"{name}.previous.zip"


def state_files(out: Path) -> list[Path]:
    return sorted(STATE.path(out).glob("*.zip"))


def has_checkpoint(out: Path) -> bool:
    return any(path.name.startswith(CHECKPOINT) for path in state_files(out))


class DamagedError(InputError):
    """No checkpoint of that name can be read."""

    def __init__(self, damage: str) -> None:
        super().__init__(f"{damage}. Restore a copy, or give another --out to start cold")
        self.damage = damage


class NewerFormatError(InputError):
    pass


def write_state(file: Any, state: State) -> None:
    with zipfile.ZipFile(file, "w") as archive:

        def store(value: object) -> object:
            if isinstance(value, np.generic):
                return value.item()
            if not isinstance(value, np.ndarray):
                raise TypeError(f"a checkpoint cannot hold {type(value).__name__}")
            name = f"{len(archive.filelist)}.npy"
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)
            return {_ARRAY: name}

        text = json.dumps({"format": FORMAT, "state": state}, default=store)
        archive.writestr(zipfile.ZipInfo("state.json"), text)


def read_state(path: Path | BinaryIO) -> State:
    with zipfile.ZipFile(path) as archive:

        def fetch(table: dict[str, Any]) -> Any:
            if _ARRAY not in table:
                return table
            with archive.open(table[_ARRAY]) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                member.read()  # the checksum is tested at the end
            return array

        stored = json.loads(archive.read("state.json"), object_hook=fetch)
    if stored["format"] > FORMAT:
        raise NewerFormatError(
            f"{path} has format {stored['format']}, from a newer streamion: upgrade to open it"
        )
    return upgrade(stored["format"], stored["state"])
