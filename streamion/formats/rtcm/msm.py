"""MSM4 to MSM7, decoded in one gather: the masks of a message fix where each of its fields lies."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from pyrtcm import rtcmtables

from streamion.base.arrays import Floats, Ints
from streamion.base.errors import InputError
from streamion.formats.rtcm.fields import cut_short
from streamion.gnss.observations import Observations
from streamion.gnss.signals import (
    BEIDOU,
    GALILEO,
    GLONASS,
    GPS,
    QZSS,
    SATELLITE_SLOTS,
    SPEED_OF_LIGHT_M_S,
    SYSTEM_NAMES,
    SYSTEMS,
    frequency_hz,
    signal_id,
)

MILLISECOND_M = SPEED_OF_LIGHT_M_S / 1000
HEADER_BITS = 169  # up to the cell mask
MAX_CELLS = 64
CHANNEL_OFFSET = 7  # GLONASS channels -7 to 6 are sent as 0 to 13
CHANNELS = range(-7, 7)

MSM_BASE = {GPS: 1070, GLONASS: 1080, GALILEO: 1090, QZSS: 1110, BEIDOU: 1120}
"""Add the level, 1 to 7, to get the message number."""
SIGNALS = {
    system: {place: signal_id(name) for place, (_, name) in table.items()}
    for system, table in {
        GPS: rtcmtables.GPS_SIG_MAP,
        GLONASS: rtcmtables.GLONASS_SIG_MAP,
        GALILEO: rtcmtables.GALILEO_SIG_MAP,
        BEIDOU: rtcmtables.BEIDOU_SIG_MAP,
        QZSS: rtcmtables.QZSS_SIG_MAP | {3: ("L1", "1E")},  # L1C/B, which replaces L1 C/A
    }.items()
}
"""By system, the signal at each place of the signal mask, counted from 1."""

# The widths of the fields that each satellite, and then each cell, has at each level (RTCM 10403.3):
# whole ms, extra, fraction of a ms, rough rate; fine code, fine phase, lock, half cycle, C/N0, fine rate.
SATELLITE_WIDTHS = {4: (8, 0, 10, 0), 5: (8, 4, 10, 14), 6: (8, 0, 10, 0), 7: (8, 4, 10, 14)}
CELL_WIDTHS = {
    4: (15, 22, 4, 1, 6, 0),
    5: (15, 22, 4, 1, 6, 15),
    6: (20, 24, 10, 1, 10, 0),
    7: (20, 24, 10, 1, 10, 15),
}

_steps = np.maximum(np.arange(705) // 32 - 1, 0)
LOCK_S = np.append(((np.arange(705) - 32 * _steps) << _steps)[:-1] / 1000, np.inf).astype(np.float32)
"""DF407: the least lock time that each indicator stands for. The last, 18.6 h or more, reads as endless."""

# Every field is read into the top of 32 bits. There the fine ranges of all levels have one scale and one
# mark for "invalid", and the top 10 bits of any other field are an index into one of these tables.
# The constants are arrays because NumPy is slower to take Python numbers.
_CODE_STEP_M, _PHASE_STEP_M = np.array(2.0**-41 * MILLISECOND_M), np.array(2.0**-39 * MILLISECOND_M)
_INVALID = np.array(-(2**31), np.int32)
_TO_TOP = np.array(22, np.int32)
_TOP = np.arange(1024)
_WHOLE_M = np.where(_TOP >> 2 == 255, np.nan, (_TOP >> 2) * MILLISECOND_M)
_FRACTION_M = _TOP / 1024 * MILLISECOND_M
_FINE_LOCK_S = np.pad(LOCK_S, (0, 1024 - len(LOCK_S)))
_COARSE_LOCK_S = np.where(_TOP < 64, 0, 2.0 ** ((_TOP >> 6) + 4) / 1000)  # DF402
_TABLES = np.roll(
    [_WHOLE_M, _FRACTION_M, _FINE_LOCK_S, _COARSE_LOCK_S], 512, axis=1
).ravel()  # by signed index
_READ_FIELDS = (4, 5, 0, 2, 6, 7)  # fine code, fine phase, whole ms, fraction, lock, half cycle

_SYSTEM_OF_BASE = {base: system for system, base in MSM_BASE.items()}
_WITH_CHANNELS = (MSM_BASE[GLONASS] + 5, MSM_BASE[GLONASS] + 7)
_CACHED_LAYOUTS = 4096  # five for each of 800 streams, at about 6 kB each


class Columns(NamedTuple):
    """The bit positions and scales of some cells' fields.

    There is a column for each cell. The first three have a row for each field read.
    """

    byte: Ints
    shift: Ints
    mask: Ints
    table: Ints  # where the tables of whole ms, fraction and lock have their zero
    satellite: Ints
    signal: Ints
    frequency_hz: Floats


@dataclass(frozen=True, slots=True, eq=False)
class MsmLayout:
    """The layout that all messages with the same number, masks and GLONASS channels share.

    `packed` holds the integer `columns` as the rows of one array, so that many layouts join quickly.
    """

    system: int
    level: int
    size_bytes: int
    satellite_mask: int
    channels: dict[int, int]
    lacks_channels: bool
    cells: int
    unknown_cells: int
    packed: Ints
    columns: Columns


def _unpacked(packed: Ints, carrier_hz: Floats) -> Columns:
    return Columns(packed[:6], packed[6:12], packed[12:18], packed[18:21], packed[21], packed[22], carrier_hz)


def layout_of(payload: bytes) -> MsmLayout:
    """A message's layout. Raises InputError if the payload cannot hold what its masks announce."""
    masks = int.from_bytes(payload[9:30].ljust(21, b"\0"))  # bits 72 to 239; the masks start at 73
    satellite_mask, signal_mask = masks >> 103 & 0xFFFF_FFFF_FFFF_FFFF, masks >> 71 & 0xFFFF_FFFF
    count = satellite_mask.bit_count()
    size = count * signal_mask.bit_count()
    number = payload[0] << 4 | payload[1] >> 4
    if size > MAX_CELLS:
        raise InputError(f"message {number} announces more than {MAX_CELLS} cells")
    extras = (1 << 4 * count) - 1  # 15 for each satellite: no channel is named
    if number in _WITH_CHANNELS:
        end = HEADER_BITS + size + 12 * count
        extras &= int.from_bytes(payload[: end // 8 + 1]) >> 8 - end % 8
    layout = _layout(number, satellite_mask, signal_mask, masks >> 71 - size & (1 << size) - 1, extras)
    if len(payload) < layout.size_bytes:
        raise cut_short(payload)
    return layout


def _set_places(mask: int, width: int) -> list[int]:
    return [place for place, digit in enumerate(f"{mask:0{width}b}") if digit == "1"]


@lru_cache(_CACHED_LAYOUTS)
def _layout(number: int, satellite_mask: int, signal_mask: int, cell_mask: int, extras: int) -> MsmLayout:
    system, level = _SYSTEM_OF_BASE[number - number % 10], number % 10
    satellites = [100 * system + place + 1 for place in _set_places(satellite_mask, 64)]
    signals = [SIGNALS[system].get(place + 1, -1) for place in _set_places(signal_mask, 32)]
    size = len(satellites) * len(signals)
    row, column = np.divmod(np.array(_set_places(cell_mask, size), int), len(signals) or 1)
    starts = field_starts(level, size, len(satellites), len(row))
    labels = np.array(satellites, int)[row], np.array(signals, int)[column]
    packed = np.concatenate([_places(level, starts, row), labels], dtype=np.int32).compress(labels[1] >= 0, 1)
    sent = {key: (extras >> 4 * place & 15) - CHANNEL_OFFSET for place, key in enumerate(satellites[::-1])}
    channels = {key: channel for key, channel in sent.items() if channel in CHANNELS}
    carrier_hz = _frequency_hz(packed[21], packed[22], channels)
    lacks_channels, cells = bool(np.isnan(carrier_hz).any()), len(carrier_hz)
    size_bytes, columns = (starts[-1] + 7) // 8, _unpacked(packed, carrier_hz)
    return MsmLayout(
        system,
        level,
        size_bytes,
        satellite_mask,
        channels,
        lacks_channels,
        cells,
        len(row) - cells,
        packed,
        columns,
    )


def _places(level: int, starts: list[int], row: Ints) -> Ints:
    """`byte`, `shift`, `mask` and `table` for cells that belong to the satellites `row`."""
    widths = SATELLITE_WIDTHS[level] + CELL_WIDTHS[level]
    width, start = np.array([[[widths[field]], [starts[field]]] for field in _READ_FIELDS]).swapaxes(0, 1)
    cell = np.arange(len(row))
    bit = start + width * [cell, cell, row, row, cell, cell]
    places = np.empty((21, len(row)), np.int32)
    places[:6], places[6:12], places[12:18] = bit >> 3, bit & 7, -(1 << 32 - width)
    places[18:] = [[512], [1536], [2560 if level >= 6 else 3584]]
    return places


def field_starts(level: int, mask_bits: int, satellites: int, cells: int) -> list[int]:
    """The bit at which each block of satellite fields and of cell fields starts, and then the end."""
    starts = [HEADER_BITS + mask_bits]
    for widths, count in ((SATELLITE_WIDTHS[level], satellites), (CELL_WIDTHS[level], cells)):
        for width in widths:
            starts.append(starts[-1] + width * count)
    return starts


def _frequency_hz(satellite: Ints, signal: Ints, channels: dict[int, int]) -> Floats:
    table = np.full(SATELLITE_SLOTS, np.nan)
    table[list(channels)] = list(channels.values())
    return frequency_hz(satellite, signal, table[satellite])


def decode_msm(
    payloads: Sequence[bytes],
    layouts: Sequence[MsmLayout],
    time_ms: Sequence[int],
    glonass_channels: dict[int, int],
    notes: Counter[str],
) -> Observations:
    """The cells of one message or of many, in their order. Channels that they name are learnt."""
    if len(layouts) == 1:
        cells = _gather(payloads[0], layouts[0].columns, np.array(time_ms).repeat(layouts[0].cells))
    else:
        packed = np.concatenate([layout.packed for layout in layouts], axis=1)
        carrier_hz = np.concatenate([layout.columns.frequency_hz for layout in layouts])
        starts = accumulate(map(len, payloads[:-1]), initial=0)
        start, time = np.array([list(starts), time_ms]).repeat([layout.cells for layout in layouts], axis=1)
        packed[:6] += start.astype(np.int32)
        cells = _gather(b"".join(payloads), _unpacked(packed, carrier_hz), time)
    lacks_channels = False
    for layout in layouts:
        if layout.system == GLONASS:
            glonass_channels.update(layout.channels)
            lacks_channels |= layout.lacks_channels
        if layout.unknown_cells:
            notes[f"{SYSTEM_NAMES[SYSTEMS[layout.system]]} cell of an unknown signal"] += layout.unknown_cells
    if lacks_channels:
        _fill_frequencies(cells, glonass_channels, notes)
    return cells


def _gather(data: bytes, columns: Columns, time_ms: Ints) -> Observations:
    byte, shift, mask, table, satellite, signal, carrier_hz = columns
    fields = np.ndarray(len(data), ">i4", data + b"\0\0\0", 0, (1,)).take(byte).astype(np.int32)
    fields <<= shift
    fields &= mask
    looked_up = _TABLES.take((fields[2:5] >> _TO_TOP) + table)
    rough_m = looked_up[0] + looked_up[1]
    fine = fields[:2]
    steps = fine.astype(float)
    steps[fine == _INVALID] = np.nan
    return Observations(
        time_ms,
        satellite.astype(np.int16),
        signal.astype(np.int16),
        steps[0] * _CODE_STEP_M + rough_m,
        steps[1] * _PHASE_STEP_M + rough_m,
        carrier_hz.copy(),
        looked_up[2].astype(np.float32),
        fields[5].astype(bool),
    )


def _fill_frequencies(cells: Observations, glonass_channels: dict[int, int], notes: Counter[str]) -> None:
    rows = np.isnan(cells.frequency_hz).nonzero()[0]
    cells.frequency_hz[rows] = found_hz = _frequency_hz(
        cells.satellite[rows], cells.signal[rows], glonass_channels
    )
    if missing := np.count_nonzero(np.isnan(found_hz)):
        notes["GLONASS cell without a frequency: no message 1020 has named its channel yet"] += int(missing)
