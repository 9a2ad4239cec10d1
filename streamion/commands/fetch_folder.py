"""The folder that `streamion fetch` fills: where each kind of file goes, and the note of credits."""

import filecmp
import os
import shutil
from pathlib import Path
from typing import Any

from streamion.archive.catalogue import Kind
from streamion.archive.downloads import Found
from streamion.base.errors import naming
from streamion.formats.files import FETCH_NOTE_TITLE
from streamion.formats.space_weather import read_index_table, write_index_table
from streamion.formats.text import decode_text
from streamion.gnss.space_weather import SpaceWeather
from streamion.store.disk import replace_file, replacing

NOTE = "CREDITS.txt"
INDEX_TABLE = "indices/space_weather.csv"
_FOLDERS: dict[Kind, str] = {
    "obs": "obs", "orbits": "orbits", "precise_orbits": "orbits", "maps": "reference", "biases": "reference",
}  # fmt: skip
_PREAMBLE = f"""{FETCH_NOTE_TITLE}

Credit the providers below when you publish results. They do not endorse streamion or those results.
`streamion replay` takes this folder as it is. Maps and biases in reference/ never enter its run.
"""
_THANKS, _FROM = "Thanks to ", " from "


class FetchFolder:
    """A file gets its name only when it is whole. What earlier calls brought stays, with its credit."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.data_folders = [path / name for name in dict.fromkeys(_FOLDERS.values())]
        note, table = path / NOTE, path / INDEX_TABLE
        lines = decode_text(note.read_bytes()).splitlines() if note.exists() else []
        self._thanks = {line for line in lines if line.startswith(_THANKS)}
        self._origins = {line for line in lines if f"{_FROM}http" in line} - self._thanks
        with naming(table):
            self._weather = read_index_table(table.read_bytes()) if table.exists() else SpaceWeather()

    def add(self, found: Found[Any]) -> None:
        if isinstance(found.value, SpaceWeather):
            self._weather |= found.value
            self._credit(INDEX_TABLE, found)
            replace_file(self.path / INDEX_TABLE, write_index_table(self._weather))
            return
        name = f"{_FOLDERS[found.source.kind]}/{found.path.name}"
        target = self.path / name
        if found.path == target:
            return
        self._credit(name, found)
        if not (target.exists() and filecmp.cmp(found.path, target, shallow=False)):
            with found.path.open("rb") as cached, replacing(target) as copy:
                shutil.copyfileobj(cached, copy)
        copied_s = found.path.stat().st_mtime  # it tells whether the archive was still adding to the file
        os.utime(target, (copied_s, copied_s))

    def _credit(self, name: str, found: Found[Any]) -> None:
        """Before the file itself, so that an interruption leaves none without credit."""
        self._thanks.add(f"{_THANKS}{found.source.credit}.")
        self._origins.add(f"{name}{_FROM}{found.url}")
        lines = [_PREAMBLE, *sorted(self._thanks), "", *sorted(self._origins), ""]
        replace_file(self.path / NOTE, "\n".join(lines).encode())
