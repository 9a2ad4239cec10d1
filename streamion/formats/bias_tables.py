"""Building tables of code biases, and deriving the signal pairs that follow from the published ones."""

import logging
import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from streamion.base.errors import InputError
from streamion.gnss.biases import Biases
from streamion.gnss.signals import SIGNAL_SLOTS, frequency_hz, pair_name

_log = logging.getLogger(__name__)

ABSOLUTE = SIGNAL_SLOTS - 1
"""Stands for the second signal of a bias that belongs to one signal alone. No real signal has this number."""
MAX_BIAS_NS = 1e5
MAX_PAIRS = 500_000  # they grow with the square of an owner's signals

EVER_MS = -(2**62), 2**62
"""The span of a bias whose file gives no date."""
_FIXED_SIGMA_NS = 0.005  # no centre measures a bias between two frequencies this well


class BiasRow(NamedTuple):
    """One row of `Biases`."""

    owner: str
    receiver: bool
    system: int
    pair: int
    dcb_ns: float
    sigma_ns: float


class DatedBias(NamedTuple):
    """A published bias and the span of time that it is for.

    `identity` is the satellite's vehicle number or the station's IGS long name, if the file gives it.
    """

    bias: BiasRow
    start_ms: int
    end_ms: int
    identity: str = ""

    def age_ms(self, time_ms: int) -> int:
        """How far that time lies outside the span."""
        return max(self.start_ms - time_ms, time_ms - self.end_ms, 0)


def nanoseconds(text: str) -> float:
    """A bias or its sigma. Raises ValueError for what cannot be one."""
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


def derived_pairs(rows: Iterable[BiasRow]) -> list[BiasRow]:
    """Every pair of codes that follows from the rows. Of two values for a pair, the first is kept.

    A derived pair has the higher frequency first, and is summed along the fewest published ones.
    """
    owners: dict[tuple[str, bool, int], dict[int, BiasRow]] = defaultdict(dict)
    for row in rows:
        owners[row[:3]].setdefault(row.pair, row)
    every = (row for key, given in owners.items() for row in (*given.values(), *_derived(*key, given)))
    pairs = list(islice((row for row in every if row.pair % SIGNAL_SLOTS != ABSOLUTE), MAX_PAIRS + 1))
    if len(pairs) > MAX_PAIRS:
        raise InputError(f"the biases give more than the limit of {MAX_PAIRS:,} pairs: keep fewer stations")
    return pairs


def without_constraints(rows: Sequence[DatedBias]) -> tuple[list[DatedBias], set[tuple[str, bool, int]]]:
    """One file's rows, less what its analysis fixed and did not measure; and the owners that this concerns.

    Clocks cannot show the bias between their two frequencies, so a clock analysis sets it to zero.
    That shifts the owner's other pairs of frequencies too. Only its pairs on one frequency are measured.
    """
    solutions: dict[tuple[tuple[str, bool, int], int, int, str], list[BiasRow]] = defaultdict(list)
    for row in rows:
        solutions[row.bias[:3], *row[1:]].append(row.bias)
    zeros = {key[0]: sigma for key, each in solutions.items() if (sigma := _zero_sigma_ns(each)) is not None}
    owners = {key[0] for key in solutions}
    kinds, zero_kinds = (Counter(owner[1:] for owner in each) for each in (owners, zeros))
    fixed = {owner for owner in owners if 2 * zero_kinds[owner[1:]] > kinds[owner[1:]]}
    fixed |= {owner for owner, sigma_ns in zeros.items() if sigma_ns < _FIXED_SIGMA_NS}
    measured = [
        DatedBias(bias, *key[1:])
        for key, biases in solutions.items()
        if key[0] in fixed
        for bias in derived_pairs(biases)
        if _on_one_frequency(bias.pair)
    ]
    return [row for row in rows if row.bias[:3] not in fixed] + measured, fixed


def _zero_sigma_ns(rows: list[BiasRow]) -> float | None:
    """The sigma of an owner's bias between two frequencies that is exactly zero, if it has one."""
    absolute = {row.pair: row for row in rows if row.pair % SIGNAL_SLOTS == ABSOLUTE}
    for one, other in combinations(absolute.values(), 2):
        pair = one.pair - ABSOLUTE + other.pair // SIGNAL_SLOTS
        if one.dcb_ns == other.dcb_ns and not _on_one_frequency(pair):
            return 0.0
    zeros = (row for row in rows if row.dcb_ns == 0 and row.pair not in absolute)
    return min((row.sigma_ns for row in zeros if not _on_one_frequency(row.pair)), default=None)


def _on_one_frequency(pair: int) -> bool:
    name = pair_name(pair)
    return name[1] == name[5]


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
