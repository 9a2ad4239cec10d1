"""Encoding observations as MSM7. The other messages' encoders are imported from their own modules."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.formats.rtcm.ephemerides import encode_ephemeris
from streamion.formats.rtcm.frames import frame
from streamion.formats.rtcm.msm import (
    CELL_WIDTHS,
    CHANNEL_OFFSET,
    HEADER_BITS,
    LOCK_S,
    MAX_CELLS,
    MILLISECOND_M,
    MSM_BASE,
    SATELLITE_WIDTHS,
    SIGNALS,
    field_starts,
)
from streamion.formats.rtcm.phase_offsets import PHASE_REACH_M, PhaseOffsets
from streamion.formats.rtcm.station import encode_date, encode_station
from streamion.formats.rtcm.timing import write_stamp
from streamion.gnss.observations import Observations
from streamion.gnss.signals import GLONASS, frequency_hz

__all__ = ["Msm7Encoder", "encode_date", "encode_ephemeris", "encode_msm7", "encode_station"]

_PLACES = {system: {signal: place for place, signal in table.items()} for system, table in SIGNALS.items()}
_WIDTHS = SATELLITE_WIDTHS[7] + CELL_WIDTHS[7]
_ROUGH_STEP_M = MILLISECOND_M / 1024
_NO_ROUGH = 255 * 1024
_NO_CHANNEL = 15
_NO_ROUGH_RATE, _NO_FINE_RATE = -(2**13), -(2**14)
_FINE_STEP_M = np.array([[2.0**-29], [2.0**-31]]) * MILLISECOND_M
_FINE_LIMIT = np.array([[2**19], [2**23]])
_MASKS_BYTES = 30  # the header with the longest cell mask; an MSM7 with one cell is longer
_CACHED_PLANS = 2048  # at about 25 kB each


@dataclass(frozen=True, slots=True)
class _Message:
    """One message of an epoch, and its place among the epoch's bytes."""

    system: int
    masks: int  # and the message number, in the first `_MASKS_BYTES` of a payload
    start_byte: int
    end_byte: int


@dataclass(frozen=True, slots=True, eq=False)
class _Plan:
    """The layout of an MSM7 message.

    Where each value goes, for one list of cells. Values come field by field, satellites before cells.
    """

    rows: Ints  # the cells that can be sent, in the order of sending
    satellite_of: Ints  # of each of these, counted from 0
    first: Ints  # each satellite's first cell
    channel_zero_hz: Floats  # of that cell, and NaN outside GLONASS
    channel_step_hz: Floats
    messages: list[_Message]
    word: Ints
    shift: Ints
    mask: Ints


class Msm7Encoder:
    """An encoder of one station's epochs, in order, as MSM7.

    MSM holds a phase only within 1171 m of the code, and one from a RINEX file may lie anywhere. The encoder
    takes whole cycles off it, and remembers how many, so that arcs stay unbroken. Rates and C/N0 are sent as
    unknown. `notes` counts what MSM cannot carry.
    """

    def __init__(self) -> None:
        self.notes: Counter[str] = Counter()
        self._offsets = PhaseOffsets()

    def encode(self, observations: Observations) -> bytes:
        """One epoch as whole frames: nothing, if it has no cells."""
        keys = np.array([observations.satellite, observations.signal], np.int16)
        plan = _plan(keys.tobytes())
        if unsent := len(observations) - len(plan.rows):
            self.notes["cell that MSM has no number for, or that came twice"] += unsent
        if not plan.messages:
            return b""
        cells = observations.take(plan.rows)
        with np.errstate(invalid="ignore"):  # infinite values, which go out as invalid ones
            data = _packed(self._values(cells, plan), plan)
        frames = []
        for message in plan.messages:
            stamp = write_stamp(int(cells.time_ms[0]), message.system)
            more = message is not plan.messages[-1]
            body = data[message.start_byte : message.end_byte]
            head = message.masks | (stamp << 1 | more) << 8 * _MASKS_BYTES - 55
            head |= int.from_bytes(body[:_MASKS_BYTES])
            frames.append(frame(head.to_bytes(_MASKS_BYTES) + body[_MASKS_BYTES:]))
        return b"".join(frames)

    def _values(self, cells: Observations, plan: _Plan) -> Ints:
        rough = np.rint(self._range_m(cells, plan) / _ROUGH_STEP_M)
        rough[~((rough >= 0) & (rough < _NO_ROUGH))] = np.nan
        rough_m = (rough * _ROUGH_STEP_M)[plan.satellite_of]
        ahead_m, lock_s = self._offsets.near(cells, rough_m)
        fine = np.rint(np.array([cells.code_m - rough_m, ahead_m]) / _FINE_STEP_M)
        fine = np.where(np.abs(fine) < _FINE_LIMIT, fine, -_FINE_LIMIT)
        whole, fraction = np.divmod(np.fmin(rough, _NO_ROUGH), 1024)
        lock = LOCK_S.searchsorted(np.fmax(lock_s, 0), "right") - 1
        rates = np.full(len(rough), _NO_ROUGH_RATE), np.full(len(lock), _NO_FINE_RATE)
        values = [whole, _extra(cells, plan), fraction, rates[0], *fine, lock, cells.half_cycle, rates[1]]
        return np.concatenate(values).astype(np.int64)

    def _range_m(self, cells: Observations, plan: _Plan) -> Floats:
        """For each satellite a pseudorange, if possible one that agrees with its phase; else the phase."""
        range_m = _first_known(cells.code_m, plan.first)
        scattered = np.abs(cells.code_m - range_m[plan.satellite_of]) > _ROUGH_STEP_M
        if not (scattered.any() or np.isnan(range_m).any()):
            return range_m
        carried_m = _first_known(self._offsets.carried_m(cells), plan.first)
        borne_out = np.abs(cells.code_m - carried_m[plan.satellite_of]) <= PHASE_REACH_M
        best_m = _first_known(np.where(borne_out, cells.code_m, np.nan), plan.first)
        return np.select([~np.isnan(best_m), ~np.isnan(range_m)], [best_m, range_m], carried_m)


def encode_msm7(observations: Observations) -> bytes:
    """One epoch on its own. Phases within 500 m of their code are sent as they are.

    For the epochs of a file, whose phases may lie further off, keep one `Msm7Encoder` for the station.
    """
    return Msm7Encoder().encode(observations)


def _first_known(values: Floats, first: Ints) -> Floats:
    """The first value that is not NaN among each satellite's cells."""
    rows = np.where(np.isnan(values), len(values), np.arange(len(values)))
    return np.asarray(np.append(values, np.nan)[np.minimum.reduceat(rows, first)])


def _extra(cells: Observations, plan: _Plan) -> Floats:
    sent = (
        np.rint((cells.frequency_hz[plan.first] - plan.channel_zero_hz) / plan.channel_step_hz)
        + CHANNEL_OFFSET
    )
    return np.where((sent >= 0) & (sent < 14), sent, _NO_CHANNEL * (plan.channel_step_hz > 0))


def _packed(values: Ints, plan: _Plan) -> bytes:
    """The values as one string of bits.

    Each value is shifted within the 64 bits that start at its 32-bit word. None overlap, so they add.
    """
    pairs = np.zeros(plan.messages[-1].end_byte // 4 + 2, np.int64)
    np.add.at(pairs, plan.word, (values & plan.mask) << plan.shift)
    words = pairs >> 32
    words[1:] |= pairs[:-1]
    return words.astype(">u4").tobytes()


@lru_cache(_CACHED_PLANS)
def _plan(keys: bytes) -> _Plan:
    """The layout for a list of cells.

    `keys` is the cells' satellites and then their signals, as 16-bit numbers.
    """
    satellites, signals = np.frombuffer(keys, np.int16).reshape(2, -1).tolist()
    cells: dict[int, dict[int, int]] = {}  # by satellite and place in the signal mask, the row
    for row, (satellite, signal) in enumerate(zip(satellites, signals, strict=True)):
        place = _PLACES[satellite // 100].get(signal)
        if place and 1 <= satellite % 100 <= 64:
            cells.setdefault(satellite, {}).setdefault(place, row)
    cells = {satellite: dict(sorted(places.items())) for satellite, places in sorted(cells.items())}
    messages, bit, width = _lay_out(cells)
    rows = np.array([row for places in cells.values() for row in places.values()], int)
    counts = np.array([len(places) for places in cells.values()], int)
    first = counts.cumsum() - counts
    satellite_of = np.arange(len(counts)).repeat(counts)
    link = np.array(satellites, int)[rows[first]], np.array(signals, int)[rows[first]]
    zero_hz = frequency_hz(*link, 0)
    step_hz = np.where(link[0] // 100 == GLONASS, frequency_hz(*link, 1) - zero_hz, np.nan)
    shift, mask = 64 - (bit & 31) - width, (1 << width) - 1
    return _Plan(rows, satellite_of, first, zero_hz, step_hz, messages, bit >> 5, shift, mask)


def _lay_out(cells: dict[int, dict[int, int]]) -> tuple[list[_Message], Ints, Ints]:
    """The messages laid end to end, and the first bit and the width of each value in them."""
    messages: list[_Message] = []
    bits: list[list[int]] = [[] for _ in _WIDTHS]
    start_byte = 0
    for group in _groups(cells):
        places = sorted({place for satellite in group for place in cells[satellite]})
        present = [place in cells[satellite] for satellite in group for place in places]
        starts = [8 * start_byte + bit for bit in field_starts(7, len(present), len(group), sum(present))]
        for field, width in enumerate(_WIDTHS):
            bits[field] += range(starts[field], starts[field + 1], width)
        system, end_byte = group[0] // 100, (starts[-1] + 7) // 8
        masks = (MSM_BASE[system] + 7) << HEADER_BITS - 12
        masks |= sum(1 << 96 - satellite % 100 for satellite in group) | sum(
            1 << 32 - place for place in places
        )
        masks = masks << len(present) | sum(1 << bit for bit, there in enumerate(reversed(present)) if there)
        messages.append(
            _Message(system, masks << 8 * _MASKS_BYTES - HEADER_BITS - len(present), start_byte, end_byte)
        )
        start_byte = end_byte
    sent = [field for field in range(len(_WIDTHS)) if field != 8]  # C/N0 stays 0, which means unknown
    widths = np.repeat([_WIDTHS[field] for field in sent], [len(bits[field]) for field in sent])
    return messages, np.array([bit for field in sent for bit in bits[field]], int), widths


def _groups(cells: dict[int, dict[int, int]]) -> list[list[int]]:
    """The satellites of each message: of one system, and as many as the cell mask has room for."""
    groups: list[list[int]] = []
    places: set[int] = set()
    for satellite, own in cells.items():
        places.update(own)
        if (
            groups
            and groups[-1][0] // 100 == satellite // 100
            and (len(groups[-1]) + 1) * len(places) <= MAX_CELLS
        ):
            groups[-1].append(satellite)
        else:
            groups.append([satellite])
            places = set(own)
    return groups
