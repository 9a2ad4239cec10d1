"""Undoing gzip, compress, bzip2, xz, zip and Hatanaka compression, within limits on size."""

import bz2
import gzip
import io
import lzma
import os
import shutil
import subprocess
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from importlib import resources

import ncompress

from streamion.base.errors import InputError

MAX_FILE_BYTES = 1536 << 20  # a day of every system and signal at 1 s is about 1 GiB
MAX_EXPANSION = 50  # real files expand 3 to 10 times
EXPANSION_FREE_BYTES = 64 << 20
_MAX_LAYERS = 3
_CHUNK_BYTES = 1 << 20
_DAMAGE = (OSError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class _Sink:
    """A buffer for what `source` expands to, which refuses a decompression bomb as soon as it shows."""

    def __init__(self, source: io.BytesIO) -> None:
        self._source = source
        self.kept = io.BytesIO()

    def write(self, chunk: bytes) -> int:
        size = self.kept.tell() + len(chunk)
        if size > MAX_FILE_BYTES:
            raise InputError(f"it expands past the limit of {MAX_FILE_BYTES >> 20} MiB: split it by hours")
        if size > max(EXPANSION_FREE_BYTES, MAX_EXPANSION * self._source.tell()):
            raise InputError(
                f"it expands more than {MAX_EXPANSION} times, past the limit for compressed files: "
                "if it is real data, decompress it first"
            )
        return self.kept.write(chunk)

    def drain(self, stream: io.BufferedIOBase) -> None:
        while chunk := stream.read1(_CHUNK_BYTES):
            self.write(chunk)


def decompress(data: bytes) -> tuple[bytes, bool]:
    """The content under any general compression, and whether it was whole."""
    whole = True
    for _ in range(_MAX_LAYERS + 1):
        expand = next((expand for magic, expand in _EXPANDERS.items() if data.startswith(magic)), None)
        if expand is None:
            return data, whole
        source = io.BytesIO(data)
        sink = _Sink(source)
        try:
            expand(source, sink)
        except EOFError:
            whole = False
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"its compression is damaged ({error}): fetch it again") from None
        data = sink.kept.getvalue()
    raise InputError(f"it is compressed more than {_MAX_LAYERS} times over: decompress it first")


def _gunzip(source: io.BytesIO, sink: _Sink) -> None:
    try:
        sink.drain(gzip.GzipFile(fileobj=source))
    except gzip.BadGzipFile as error:
        if not str(error).startswith("Not a gzipped file"):  # padding after the end does no harm
            raise


def _unzip(source: io.BytesIO, sink: _Sink) -> None:
    with zipfile.ZipFile(source) as archive:
        members = [m for m in archive.infolist() if m.file_size and not m.filename.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(
                f"it is a zip archive of {len(members)} files: unpack it, or save a spreadsheet as CSV"
            )
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("it is a zip archive of a rare kind: unpack it")  # zipfile cannot bound these
        with archive.open(members[0]) as member:
            shutil.copyfileobj(member, sink, _CHUNK_BYTES)


_EXPANDERS: dict[bytes, Callable[[io.BytesIO, _Sink], object]] = {
    b"\x1f\x8b": _gunzip,
    b"\x1f\x9d": ncompress.decompress,
    b"BZh": lambda source, sink: sink.drain(bz2.BZ2File(source)),
    b"\xfd7zXZ\x00": lambda source, sink: sink.drain(lzma.LZMAFile(source)),  # noqa: SIM115
    b"PK\x03\x04": _unzip,
}


def undo_hatanaka(data: bytes) -> tuple[bytes, bool]:
    """RINEX from Compact RINEX, and whether it was whole. Of a damaged file, the epochs before the damage.

    This runs the `hatanaka` package's program itself, because its wrapper neither bounds the output
    nor returns any of it after an error.
    """
    program = resources.files("hatanaka.bin") / ("crx2rnx.exe" if os.name == "nt" else "crx2rnx")
    source = io.BytesIO(data)
    source.seek(0, io.SEEK_END)
    sink = _Sink(source)
    with tempfile.TemporaryFile() as compact:
        compact.write(data)
        compact.seek(0)
        with subprocess.Popen(
            [str(program), "-"], stdin=compact, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            assert process.stdout
            shutil.copyfileobj(process.stdout, sink, _CHUNK_BYTES)
    rinex = sink.kept.getvalue()
    if process.returncode and b"END OF HEADER" not in rinex:
        raise InputError("its Hatanaka compression is damaged or ends within the header: fetch it again")
    return rinex, process.returncode == 0
