"""The published code biases that `calibrated_tec` is given."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamion.archive.inputs import InputReport
from streamion.base.errors import naming
from streamion.estimator.final import Receiver
from streamion.formats.files import FileKind, detect, read_hashed
from streamion.formats.published_biases import PublishedBiases, read_bias_file
from streamion.gnss.signals import SYSTEMS, pair_name, system_of


def read_bias_files(
    paths: list[Path], systems: str, warn: Callable[[str], None]
) -> tuple[PublishedBiases, list[InputReport]]:
    """The biases of files that were asked for by name, so that one which cannot be read is an error.

    A map's header counts after the bias files.
    """
    files, map_headers, reports = [], [], []
    for path in paths:
        notes: Counter[str] = Counter()
        with naming(path):
            data, sha256 = read_hashed(path)
            kind, rows = detect(data), read_bias_file(data, notes)
        rows = [row for row in rows if SYSTEMS[row.bias.system] in systems]
        if kind == FileKind.IONEX:
            map_headers.append(rows)
        else:
            files.append(rows)
        reports.append(InputReport(path, kind, sha256=sha256, notes=dict(notes)))
    return PublishedBiases(files + map_headers, warn), reports


def with_published_pairs(receiver: Receiver, published: PublishedBiases) -> Receiver:
    """The receiver, with each signal `X` (all that RINEX 2 tells) named as in its published biases."""
    rays, biases = receiver.rays, published.at(int(receiver.time_ms[0]), [receiver.station])
    own, pairs = biases.take(biases.receiver), rays.pair.copy()
    for system in np.unique(own.system).tolist():
        known, of_system = own.pair[own.system == system].tolist(), system_of(rays.satellite) == system
        for pair in set(np.unique(rays.pair[of_system]).tolist()).difference(known):
            pattern = pair_name(pair).replace("X", "[BCILQS]")  # the data and pilot parts that X joins
            if len(matches := [each for each in known if re.fullmatch(pattern, pair_name(each))]) == 1:
                pairs[of_system & (rays.pair == pair)] = matches[0]
    return replace(receiver, rays=rays.with_columns(pair=pairs))
