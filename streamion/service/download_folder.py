"""A folder that is filled with downloads: where each kind of file goes, and the note of credits."""

import hashlib
import os
import re
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from typing import Any

from streamion.archive.catalogue import Kind
from streamion.archive.downloads import Found
from streamion.base.errors import naming
from streamion.formats.files import FETCH_NOTE_TITLE
from streamion.formats.space_weather import read_index_table, write_index_table
from streamion.formats.text import decode_text
from streamion.gnss.space_weather import SpaceWeather
from streamion.store.disk import replace_file

_SUBFOLDERS: dict[Kind, str] = {
    "obs": "obs", "hourly_obs": "obs", "orbits": "orbits", "precise_orbits": "orbits",
    "maps": "reference", "biases": "reference",
}  # fmt: skip
_PREAMBLE = f"""{FETCH_NOTE_TITLE}

Credit the providers below when you publish results. They do not endorse streamion or those results.
`streamion replay` takes this folder as it is. Maps and biases in reference/ never enter its run.
"""
_ORIGIN = re.compile(r"(\w+/\S+) from (http\S+)")
_CHECKSUM = re.compile(r"([0-9a-f]{64})  (\w+/\S+)")


class DownloadFolder:
    """A folder of downloads, with a note of their origins.

    The note lists each file's address and SHA-256. Only a file that still has that sum is ever replaced.
    A file gets its name only when it is whole.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.data_folders = [path / name for name in dict.fromkeys(_SUBFOLDERS.values())]
        notes = (path / f"CREDITS{_suffix(number)}.txt" for number in count(1))
        self.note = next(note for note in notes if not os.path.lexists(note) or _is_our_note(note))
        self._origins: dict[str, set[str]] = {}
        self._checksums: dict[str, str] = {}
        self._remarks: list[str] = []
        """The note's other lines: our thanks, and whatever the user has added."""
        for line in decode_text(self.note.read_bytes()).splitlines() if self.note.exists() else []:
            if origin := _ORIGIN.fullmatch(line):
                self._origins.setdefault(origin[1], set()).add(origin[2])
            elif checksum := _CHECKSUM.fullmatch(line):
                self._checksums[checksum[2]] = checksum[1]
            elif line not in _PREAMBLE.splitlines():
                self._remarks.append(line)

    def files(self) -> list[Path]:
        """The files that were downloaded to here, and still exist."""
        return [self.path / name for name in self._origins if (self.path / name).is_file()]

    def origins(self) -> list[str]:
        """The addresses that the `files` came from."""
        return [url for name, urls in self._origins.items() if (self.path / name).is_file() for url in urls]

    def add(self, found: Found[Any]) -> Path:
        """Copy a download into the folder. If another file has its name, it goes into a folder of its day."""
        if isinstance(found.value, SpaceWeather):
            return self._add_indices(found)
        if found.path.parent in self.data_folders:
            return found.path
        folder, content = _SUBFOLDERS[found.source.kind], found.path.read_bytes()
        name = f"{folder}/{found.path.name}"
        for number in count(1):
            target = self.path / name
            if not os.path.lexists(target) or (target.is_file() and target.read_bytes() == content):
                break
            is_same_file = found.source.has_dated_name or found.url in self._origins.get(name, ())
            if is_same_file and self._is_ours(name):
                break
            name = f"{folder}/{found.wanted.day}{_suffix(number)}/{found.path.name}"
        if os.path.lexists(target) and name not in self._origins:  # the user's own copy
            return target
        self._origins.pop(name, None)
        self._write(name, content, found)
        copied_s = found.path.stat().st_mtime  # it tells whether the archive was still adding to the file
        os.utime(target, (copied_s, copied_s))
        return target

    def remove(self, paths: Iterable[Path]) -> list[Path]:
        """Remove those that are as we wrote them, and return which those were."""
        names = [name for path in paths if self._is_ours(name := path.relative_to(self.path).as_posix())]
        for name in names:
            (self.path / name).unlink()
            del self._origins[name]
            self._checksums.pop(name, None)
        if names:
            self._write_note()
        return [self.path / name for name in names]

    def _add_indices(self, found: Found[SpaceWeather]) -> Path:
        names = (f"indices/space_weather{_suffix(number)}.csv" for number in count(1))
        name = next(name for name in names if not os.path.lexists(self.path / name) or self._is_ours(name))
        table = self.path / name
        with naming(table):
            weather = read_index_table(table.read_bytes()) if table.exists() else SpaceWeather()
        self._write(name, write_index_table(weather | found.value), found)
        return table

    def _is_ours(self, name: str) -> bool:
        """Whether the file is as we wrote it. Notes of version 0.1 have no checksums."""
        if name not in self._origins or not (self.path / name).is_file():
            return False
        return self._checksums.get(name) in (
            None,
            hashlib.sha256((self.path / name).read_bytes()).hexdigest(),
        )

    def _write(self, name: str, content: bytes, found: Found[Any]) -> None:
        """Write the note and then the file, so that an interruption leaves no file without credit."""
        path = self.path / name
        self._origins.setdefault(name, set()).add(found.url)
        self._checksums[name] = hashlib.sha256(content).hexdigest()
        if (thanks := f"Thanks to {found.source.credit}.") not in self._remarks:
            self._remarks.append(thanks)
        self._write_note()
        if not (path.exists() and path.read_bytes() == content):
            replace_file(path, content)

    def _write_note(self) -> None:
        origins = sorted(f"{name} from {url}" for name, urls in self._origins.items() for url in urls)
        checksums = [f"{checksum}  {name}" for name, checksum in sorted(self._checksums.items())]
        lines = [_PREAMBLE, *self._remarks, "", *origins, "", *checksums, ""]
        replace_file(self.note, "\n".join(lines).encode())


def _suffix(number: int) -> str:
    return f"-{number}" if number > 1 else ""


def _is_our_note(path: Path) -> bool:
    return path.is_file() and decode_text(path.read_bytes()).startswith(FETCH_NOTE_TITLE)
