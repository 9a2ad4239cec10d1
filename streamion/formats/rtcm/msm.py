"""MSM4 to MSM7, decoded in one gather: the masks of a message fix where each of its fields lies."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pyrtcm import rtcmtables

from streamion.formats.rtcm.fields import cut_short
from streamion.gnss.arrays import Floats, Ints
from streamion.gnss.errors import InputError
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
        QZSS: rtcmtables.QZSS_SIG_MAP,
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
_FINE_STEP_M = np.array([[2.0**-41], [2.0**-39]]) * MILLISECOND_M
_INVALID = -(2**31)
_TOP = np.arange(1024)
_WHOLE_M = np.where(_TOP >> 2 == 255, np.nan, (_TOP >> 2) * MILLISECOND_M)
_FRACTION_M = _TOP / 1024 * MILLISECOND_M
_COARSE_LOCK_S = np.where(_TOP < 64, 0, 2.0 ** ((_TOP >> 6) + 4) / 1000)  # DF402
_LOCK_S = np.concatenate([LOCK_S, np.zeros(1024 - len(LOCK_S)), _COARSE_LOCK_S]).astype(np.float32)
_CHANNEL = np.concatenate([np.where(_TOP >> 6 < 14, (_TOP >> 6) - CHANNEL_OFFSET, np.nan), _TOP * np.nan])

_SYSTEM_OF_BASE = {base: system for system, base in MSM_BASE.items()}
_CACHED_LAYOUTS = 4096  # five for each of 800 streams, at about 6 kB each


@dataclass(frozen=True, slots=True, eq=False)
class Layout:
    """What all messages with one number and the same masks have in common.

    `places` has a column for each cell of a known signal. Its rows are the byte, the left shift and the
    mask of each of fine code, fine phase, whole ms, fraction, lock, half cycle and extra; then where the
    cell's tables for lock and extra start; then its satellite and signal.
    """

    system: int
    level: int
    size_bytes: int
    satellite_mask: int
    cells: int
    unknown_cells: int
    places: Ints
    frequency_hz: Floats


def layout_of(payload: bytes) -> Layout:
    """Raises InputError if the payload cannot hold what its masks announce."""
    masks = int.from_bytes(payload[9:30].ljust(21, b"\0"))  # bits 72 to 239; the masks start at 73
    satellite_mask, signal_mask = masks >> 103 & 0xFFFF_FFFF_FFFF_FFFF, masks >> 71 & 0xFFFF_FFFF
    size = satellite_mask.bit_count() * signal_mask.bit_count()
    number = payload[0] << 4 | payload[1] >> 4
    if size > MAX_CELLS:
        raise InputError(f"message {number} announces more than {MAX_CELLS} cells")
    layout = _layout(number, satellite_mask, signal_mask, masks >> 71 - size & (1 << size) - 1)
    if len(payload) < layout.size_bytes:
        raise cut_short(payload)
    return layout


def _set_places(mask: int, width: int) -> list[int]:
    return [place for place, digit in enumerate(f"{mask:0{width}b}") if digit == "1"]


@lru_cache(_CACHED_LAYOUTS)
def _layout(number: int, satellite_mask: int, signal_mask: int, cell_mask: int) -> Layout:
    system, level = _SYSTEM_OF_BASE[number - number % 10], number % 10
    satellites = [100 * system + place + 1 for place in _set_places(satellite_mask, 64)]
    signals = [SIGNALS[system].get(place + 1, -1) for place in _set_places(signal_mask, 32)]
    size = len(satellites) * len(signals)
    row, column = np.divmod(np.array(_set_places(cell_mask, size), int), len(signals) or 1)
    widths = SATELLITE_WIDTHS[level] + CELL_WIDTHS[level]
    starts = field_starts(level, size, len(satellites), len(row))
    wanted = [4, 5, 0, 2, 6, 7, 1]
    width = np.array([[widths[field]] for field in wanted])
    cell = np.arange(len(row))
    bit = np.array([[starts[field]] for field in wanted]) + width * [cell, cell, row, row, cell, cell, row]
    places = np.empty((25, len(row)), np.int32)
    places[:7], places[7:14], places[14:21] = bit >> 3, bit & 7, -(1 << 32 - width)
    places[21], places[22] = 1024 * (level < 6), 1024 * (level % 2 == 0)
    places[23], places[24] = np.array(satellites, int)[row], np.array(signals, int)[column]
    places = np.ascontiguousarray(places[:, places[24] >= 0])
    cells, carrier_hz = places.shape[1], frequency_hz(places[23], places[24])
    return Layout(
        system, level, (starts[-1] + 7) // 8, satellite_mask, cells, len(row) - cells, places, carrier_hz
    )


def field_starts(level: int, mask_bits: int, satellites: int, cells: int) -> list[int]:
    """The bit at which each block of satellite fields and of cell fields starts, and then the end."""
    starts = [HEADER_BITS + mask_bits]
    for widths, count in ((SATELLITE_WIDTHS[level], satellites), (CELL_WIDTHS[level], cells)):
        for width in widths:
            starts.append(starts[-1] + width * count)
    return starts


def decode_msm(
    payloads: Sequence[bytes],
    layouts: Sequence[Layout],
    time_ms: Sequence[int],
    glonass_channels: dict[int, int],
    notes: Counter[str],
) -> Observations:
    """The cells of one message or of many, in their order. Channels that they name are learnt."""
    if len(layouts) == 1:
        places, carrier_hz = layouts[0].places, layouts[0].frequency_hz.copy()
        byte, times_ms = places[:7], np.full(len(carrier_hz), time_ms[0])
    else:
        places = np.concatenate([layout.places for layout in layouts], axis=1)
        carrier_hz = np.concatenate([layout.frequency_hz for layout in layouts])
        cells = np.array([layout.cells for layout in layouts])
        sizes = np.array([len(payload) for payload in payloads])
        byte, times_ms = places[:7] + (sizes.cumsum() - sizes).repeat(cells), np.array(time_ms).repeat(cells)
    data = b"".join([*payloads, b"\0\0\0\0"])
    fields = np.ndarray(len(data) - 3, ">i4", data, 0, (1,)).take(byte) << places[7:14]
    fields &= places[14:21]
    top = fields[2:].view(np.uint32) >> 22
    ranges_m = fields[:2] * _FINE_STEP_M
    ranges_m[fields[:2] == _INVALID] = np.nan
    ranges_m += _WHOLE_M.take(top[0]) + _FRACTION_M.take(top[1])
    satellite, signal = places[23].astype(np.int16), places[24].astype(np.int16)
    has_glonass = False
    for layout in layouts:
        has_glonass |= layout.system == GLONASS
        if layout.unknown_cells:
            notes[f"{SYSTEM_NAMES[SYSTEMS[layout.system]]} cell of an unknown signal"] += layout.unknown_cells
    if has_glonass:
        rows = np.isnan(carrier_hz).nonzero()[0]
        sent = _CHANNEL.take((top[4] + places[22])[rows])
        channel = _settle_channels(satellite[rows], sent, glonass_channels, notes)
        carrier_hz[rows] = frequency_hz(satellite[rows], signal[rows], channel)
    lock_s = _LOCK_S.take(top[2] + places[21])
    return Observations(times_ms, satellite, signal, ranges_m[0], ranges_m[1], carrier_hz, lock_s, top[3] > 0)


def _settle_channels(satellite: Ints, sent: Floats, known: dict[int, int], notes: Counter[str]) -> Floats:
    """Each cell's channel: the one sent with it, else the one known for its satellite, else NaN."""
    said = ~np.isnan(sent)
    known.update(zip(satellite[said].tolist(), sent[said].astype(int).tolist(), strict=True))
    if said.all():
        return sent
    table = np.full(SATELLITE_SLOTS, np.nan)
    table[list(known)] = list(known.values())
    channel = np.where(said, sent, table[satellite])
    if missing := np.count_nonzero(np.isnan(channel)):
        notes["GLONASS cell without a frequency: no message 1020 has named its channel yet"] += int(missing)
    return channel
