"""Whether a download is what was asked for. A status of 200 does not say so."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from streamion.archive.catalogue import Kind
from streamion.archive.navigation import only_systems
from streamion.archive.transfer import Down, Transient
from streamion.base.errors import InputError
from streamion.formats.files import CUT_SHORT, FileKind, detect, read_file
from streamion.formats.ionex import read_ionex
from streamion.formats.published_biases import read_bias_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.sp3 import read_sp3

_FILE_KINDS: dict[Kind, tuple[FileKind, ...]] = {
    "obs": (FileKind.OBSERVATIONS,),
    "orbits": (FileKind.NAVIGATION,),
    "precise_orbits": (FileKind.SP3,),
    "maps": (FileKind.IONEX,),
    "biases": (FileKind.BIAS_SINEX, FileKind.DCB),
}
_WEB_PAGE = re.compile(rb"<(!doctype html|html|head|body|form)\b", re.IGNORECASE)
_LOGIN_FORM = re.compile(rb"type=[\"']?password|<title>[^<]*\b(log|sign) ?in\b", re.IGNORECASE)


_READERS: dict[Kind, Callable[[bytes], object]] = {
    "orbits": lambda data: read_navigation(only_systems(data, "G")),
    "precise_orbits": read_sp3,
    "maps": read_ionex,
    "biases": read_bias_file,
}


def checked_content(path: Path, kind: Kind) -> bytes:
    """The file's content, decompressed, if it is whole and of that kind."""
    notes = Counter[str]()
    data = read_file(path, notes)
    if notes[CUT_SHORT]:
        raise Transient("the file is cut short")
    check_kind(data, kind)
    if kind in _READERS:
        _READERS[kind](data)
    return data


def check_kind(data: bytes, kind: Kind) -> None:
    """The first lines are enough."""
    refuse_web_page(data)
    if kind in _FILE_KINDS and detect(data) not in _FILE_KINDS[kind]:
        raise InputError(f"the file is not {' or '.join(_FILE_KINDS[kind])}")


def refuse_web_page(data: bytes) -> None:
    if _WEB_PAGE.search(data[:1024]):
        refuse_login_page(data)
        raise Down("it answers with a web page")


def refuse_login_page(data: bytes) -> None:
    if _LOGIN_FORM.search(data):
        raise Down("it answers with a login page")
