"""Building tables of code biases, and deriving the signal pairs that follow from the published ones."""

import logging
import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from streamion.base.errors import InputError
from streamion.gnss.biases import Biases
from streamion.gnss.signals import SIGNAL_SLOTS, frequency_hz

_log = logging.getLogger(__name__)

ABSOLUTE = SIGNAL_SLOTS - 1
"""Stands for the second signal of a bias that belongs to one signal alone. No real signal has this number."""
MAX_BIAS_NS = 1e5
MAX_PAIRS = 500_000  # they grow with the square of an owner's signals


class BiasRow(NamedTuple):
    owner: str
    receiver: bool
    system: int
    pair: int
    dcb_ns: float
    sigma_ns: float


def nanoseconds(text: str) -> float:
    """Raises ValueError for what cannot be a bias or its sigma."""
    value = float(text.upper().replace("D", "E"))
    if not abs(value) < MAX_BIAS_NS:
        raise ValueError(text)
    return value


def skip_rows(unreadable: list[tuple[int, str]], readable: int, notes: Counter[str] | None) -> None:
    """Tell `notes`, or else the log, of these numbered lines. If they outnumber the rest, refuse the file."""
    if not unreadable:
        return
    number, line = unreadable[0]
    if len(unreadable) >= readable:
        raise InputError(f"line {number}: cannot read {line.strip()!r} as a code bias in ns")
    what = f"unreadable bias rows left out, the first in line {number}"
    if notes is None:
        _log.warning("%s (%d)", what, len(unreadable))
    else:
        notes[what] += len(unreadable)


def bias_table(rows: Iterable[BiasRow]) -> Biases:
    columns = list(zip(*rows, strict=True))
    if not columns:
        return Biases.empty()
    return Biases(*map(np.array, columns, Biases.DTYPES.values()))


def bias_rows(biases: Biases) -> Iterator[BiasRow]:
    return map(BiasRow, *(getattr(biases, name).tolist() for name in Biases.DTYPES))


def combine_biases(tables: Iterable[Biases]) -> Biases:
    """One table with every pair that follows from `tables`. Of two values for a pair, the first is kept.

    So CODE's P1-P2 and P1-C1 files together give C1C-C2W as well.
    """
    return with_derived_pairs(row for table in tables for row in bias_rows(table))


def with_derived_pairs(rows: Iterable[BiasRow]) -> Biases:
    """A derived pair has the higher frequency first, and is summed along the fewest published ones."""
    owners: dict[tuple[str, bool, int], dict[int, BiasRow]] = defaultdict(dict)
    for row in rows:
        owners[row.owner, row.receiver, row.system].setdefault(row.pair, row)
    every = (row for key, given in owners.items() for row in (*given.values(), *_derived(*key, given)))
    pairs = list(islice((row for row in every if row.pair % SIGNAL_SLOTS != ABSOLUTE), MAX_PAIRS + 1))
    if len(pairs) > MAX_PAIRS:
        raise InputError(f"the biases give more than the limit of {MAX_PAIRS:,} pairs: keep fewer stations")
    return bias_table(pairs)


def _derived(owner: str, receiver: bool, system: int, given: dict[int, BiasRow]) -> Iterator[BiasRow]:
    steps: dict[int, list[tuple[int, float, float]]] = defaultdict(list)
    for row in given.values():
        first, second = divmod(row.pair, SIGNAL_SLOTS)
        steps[first].append((second, row.dcb_ns, row.sigma_ns))
        steps[second].append((first, -row.dcb_ns, row.sigma_ns))
    known = sorted(signal for signal in steps if _carrier_hz(system, signal) > 0)
    signals = sorted(known, key=lambda signal: -_carrier_hz(system, signal))
    for index, first in enumerate(signals):
        reached = _walk(steps, first)
        for second in signals[index + 1 :]:
            if second in reached and (pair := first * SIGNAL_SLOTS + second) not in given:
                yield BiasRow(owner, receiver, system, pair, *reached[second])


def _walk(steps: dict[int, list[tuple[int, float, float]]], start: int) -> dict[int, tuple[float, float]]:
    """The bias of `start` minus that of each signal linked to it, with its sigma."""
    reached, waiting = {start: (0.0, 0.0)}, deque([start])
    while waiting:
        signal = waiting.popleft()
        dcb_ns, sigma_ns = reached[signal]
        for other, step_ns, step_sigma_ns in steps[signal]:
            if other not in reached:
                reached[other] = dcb_ns + step_ns, math.hypot(sigma_ns, step_sigma_ns)
                waiting.append(other)
    return reached


@cache
def _carrier_hz(system: int, signal: int) -> float:
    return float(frequency_hz(system * 100, signal, 0))
