"""Observations whose header says `SYS / DCBS APPLIED`: their codes no longer hold the satellites' biases."""

import re
from collections import Counter

import numpy as np

from streamion.arcs.links import Links
from streamion.base.arrays import Bools, Floats, Ints
from streamion.formats.published_biases import PublishedBiases
from streamion.gnss.signals import (
    SATELLITE_SLOTS,
    SYSTEMS,
    bias_tecu_per_ns,
    pair_id,
    pair_name,
    satellite_name,
)

_ONLY_P1_C1 = re.compile(r"CC2NONCC|P1[-_ ]?C1")
_P1_P2 = re.compile(r"P1[-_ ]?P2")


def with_biases_restored(
    links: Links, applied: dict[str, Ints], published: PublishedBiases, notes: Counter[str]
) -> tuple[Links, Bools]:
    """The links with the published satellite biases put back, and those for which none is published.

    `applied` has the epochs of each header record. Restored, a station is like any other.
    """
    code_tecu, (seen, unrestored) = links.code_tecu.copy(), np.zeros((2, len(links)), bool)
    for record, times_ms in applied.items():
        rows = (links.pair >= 0) & (links.satellite // 100 == SYSTEMS.index(record[0]))
        rows = np.flatnonzero(rows & np.isin(links.time_ms, times_ms) & ~seen)
        seen[rows] = True
        taken_tecu = _taken_tecu(links.take(rows), record, published)
        code_tecu[rows] += np.nan_to_num(taken_tecu)
        unrestored[rows] = np.isnan(taken_tecu)
    notes["DCBS APPLIED in its header: the published satellite biases are put back"] += int(
        np.sum(seen & ~unrestored)
    )
    notes["DCBS APPLIED in its header, and no bias file says what was taken off"] += int(np.sum(unrestored))
    return links.with_columns(code_tecu=code_tecu), unrestored


def _taken_tecu(links: Links, record: str, published: PublishedBiases) -> Floats:
    """What the correction took from each link's code TEC. `cc2noncc` only turns C1 into P1."""
    only_p1_c1 = _ONLY_P1_C1.search(record) and not _P1_P2.search(record)
    taken_tecu = np.full(len(links), np.nan)
    keys = links.pair.astype(np.int64) * SATELLITE_SLOTS + links.satellite
    for rows, biases in published.along(links.time_ms, ""):
        for key in np.unique(keys[rows]).tolist():
            pair, satellite = divmod(key, SATELLITE_SLOTS)
            own = biases.owner == satellite_name(satellite)
            dcb_ns = biases.dcb_ns[own & (biases.pair == (pair_id("C1C-C1W") if only_p1_c1 else pair))]
            if only_p1_c1 and not pair_name(pair).startswith("C1C"):
                dcb_ns = np.zeros(1)
            if len(dcb_ns):
                taken_tecu[rows][keys[rows] == key] = dcb_ns[0] * bias_tecu_per_ns(satellite // 100, pair)
    return taken_tecu
