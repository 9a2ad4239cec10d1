"""Arrays that are slow to compute, kept on disk between runs. If the cache fails, they are computed again."""

import logging
import os
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from platformdirs.unix import Unix

from streamion.base.arrays import Floats

log = logging.getLogger(__name__)

MAX_FILES = 5000  # 200 days of hourly grids, 200 MB
_SUFFIX = ".grid"


def default_folder() -> Path:
    """STREAMION_CACHE, else `streamion` under XDG_CACHE_HOME or ~/.cache, on macOS too."""
    return Path(os.environ.get("STREAMION_CACHE") or Unix("streamion").user_cache_dir)


class GridCache:
    """A file holds a CRC-32 and then the values as little-endian 32-bit floats."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder or default_folder()
        self._warned = False

    def get(self, key: str, shape: tuple[int, ...], compute: Callable[[], Floats]) -> Floats:
        """The stored array, or else the computed one, rounded as it will be stored."""
        path = self._folder / (key + _SUFFIX)
        content = _read(path, 4 * int(np.prod(shape)))
        if content is None:
            content = compute().astype("<f4").tobytes()
            self._write(path, _checksum(content) + content)
        return np.frombuffer(content, "<f4").reshape(shape).astype(float)

    def _write(self, path: Path, content: bytes) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self._folder) as scratch:
                draft = Path(scratch) / "draft"
                draft.write_bytes(content)
                draft.replace(path)
        except OSError as error:
            if not self._warned:
                log.warning(
                    "IRI grids cannot be cached (%s): set STREAMION_CACHE to a writable folder", error
                )
            self._warned = True
        else:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        with suppress(OSError):  # another process may be doing the same
            paths = list(self._folder.glob("*" + _SUFFIX))
            if len(paths) > MAX_FILES:
                for path in sorted(paths, key=lambda path: path.stat().st_mtime)[: len(paths) - MAX_FILES]:
                    path.unlink()


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")


def _read(path: Path, size: int) -> bytes | None:
    try:
        with path.open("rb") as file:
            checksum, content = file.read(4), file.read(size + 1)
    except OSError:
        return None
    return content if len(content) == size and checksum == _checksum(content) else None
