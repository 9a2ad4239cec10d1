"""Published code biases."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamion.archive.inputs import InputReport
from streamion.base.errors import InputError, naming
from streamion.formats.bias_sinex import read_bias_sinex
from streamion.formats.bias_tables import combine_biases
from streamion.formats.dcb import read_dcb
from streamion.formats.files import FileKind, detect, read_hashed
from streamion.formats.ionex import read_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import Rays
from streamion.gnss.signals import SYSTEMS, pair_name, system_of


def read_bias_files(paths: list[Path], stations: list[str], systems: str) -> tuple[Biases, list[InputReport]]:
    """Of two values for a bias the first counts, but a map's header only after the bias files.

    These files were asked for by name, so one that cannot be read is an error.
    """
    tables, map_headers, reports = [], [], []
    for path in paths:
        notes: Counter[str] = Counter()
        with naming(path):
            data, sha256 = read_hashed(path)
            kind = detect(data)
            if kind == FileKind.BIAS_SINEX:
                tables.append(_wanted_of_bias_sinex(data, stations, systems, notes))
            elif kind == FileKind.DCB:
                tables.append(read_dcb(data, notes))
            elif kind == FileKind.IONEX:
                ionex = read_ionex(data)
                map_headers.append(ionex.biases)
                notes += ionex.notes
            else:
                raise InputError("`biases` takes Bias-SINEX, CODE DCB and IONEX files")
        reports.append(InputReport(path, kind, sha256=sha256, notes=dict(notes)))
    return combine_biases(tables + map_headers), reports


def with_published_pairs(rays: Rays, station: str, published: Biases) -> Rays:
    """Names a signal `X`, which is all that RINEX 2 tells, as the station's published biases name it."""
    own, pairs = published.take(published.receiver & (published.owner == station)), rays.pair.copy()
    for system in np.unique(own.system).tolist():
        known, of_system = own.pair[own.system == system].tolist(), system_of(rays.satellite) == system
        for pair in set(np.unique(rays.pair[of_system]).tolist()).difference(known):
            pattern = pair_name(pair).replace("X", "[BCILQS]")  # the data and pilot parts that X joins
            if len(matches := [each for each in known if re.fullmatch(pattern, pair_name(each))]) == 1:
                pairs[of_system & (rays.pair == pair)] = matches[0]
    return rays.with_columns(pair=pairs)


def _wanted_of_bias_sinex(data: bytes, stations: list[str], systems: str, notes: Counter[str]) -> Biases:
    """Other systems' and stations' rows, most of a file, are emptied unread. A name keeps three letters."""
    starts = "|".join(re.escape(station[:3]) for station in stations)
    other_system = f".{{6}}(?![{systems}])[{SYSTEMS}]"
    other_station = f".{{10}}(?!{starts})[A-Z0-9]{{3}}"
    with suppress(InputError):  # nothing may be left
        unwanted = f"\n [DO]SB (?=.{{20}}[CL]\\d[A-Z])(?:{other_system}|{other_station})[^\r\n]*"
        return read_bias_sinex(re.sub(unwanted.encode(), b"\n", data), notes)
    return read_bias_sinex(data, notes)
