"""Messages 1004 and 1012: GPS and GLONASS L1 and L2, as they were sent before MSM."""

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.formats.rtcm.fields import cut_short
from streamion.formats.rtcm.frames import message_number
from streamion.formats.rtcm.msm import CHANNEL_OFFSET, CHANNELS, MILLISECOND_M
from streamion.gnss.observations import Observations
from streamion.gnss.signals import GLONASS, GPS, SPEED_OF_LIGHT_M_S, frequency_hz, signal_id

# RTCM 10403.3. A satellite's fields: number, L1 code type, channel, code, phase, lock, whole moduli, C/N0;
# L2 code type, code, phase, lock, C/N0.
_WIDTHS = {
    GPS: np.array([6, 1, 0, 24, 20, 7, 8, 8, 2, 14, 20, 7, 8]),
    GLONASS: np.array([6, 1, 5, 25, 20, 7, 7, 8, 2, 14, 20, 7, 8]),
}
_HEADER_BITS = {GPS: 64, GLONASS: 61}
_MODULUS_M = {GPS: MILLISECOND_M, GLONASS: 2 * MILLISECOND_M}
_LAST_NUMBER = {GPS: 32, GLONASS: 32}  # from 40 up they are SBAS satellites
_L1_SIGNALS = np.array([signal_id("1C"), signal_id("1P")])
_L2_SIGNALS = {
    GPS: np.array([signal_id(name) for name in ("2X", "2P", "2D", "2W")]),
    GLONASS: np.array([signal_id(name) for name in ("2C", "2P", "2P", "2P")]),
}
_CODE_STEP_M, _PHASE_STEP_M = 0.02, 0.0005
_WRAP_CYCLES = 1500
_LOCK_S = np.append(np.cumsum([0, *(2 ** (np.arange(126) // 24))]), 937).astype(np.float32)  # DF013


class LegacyDecoder:
    """One stream's decoder. It remembers each carrier's distance from the code, to undo the wraps.

    That distance drifts by metres in an hour and wraps by 285 m or more, so any epochs may be left out.
    """

    def __init__(self, glonass_channels: dict[int, int]) -> None:
        self._glonass_channels = glonass_channels
        self._cycles = np.full((2, 200), np.nan)

    def decode(self, payload: bytes, time_ms: int) -> Observations:
        system = GPS if message_number(payload) == 1004 else GLONASS
        fields = _satellite_fields(payload, system)
        fields = fields[:, (fields[0] >= 1) & (fields[0] <= _LAST_NUMBER[system])]
        number, type1, sent, code, phase1, lock1, moduli, _, type2, code2, phase2, lock2, _ = fields
        satellite = 100 * system + number
        signal = np.array([_L1_SIGNALS[type1], _L2_SIGNALS[system][type2]])
        channel = self._channels(satellite, sent) if system == GLONASS else np.nan
        carrier_hz = frequency_hz(satellite, signal, channel)
        range_m = code * _CODE_STEP_M + moduli * _MODULUS_M[system]
        ahead_m = _signed(np.array([phase1, phase2]), 20) * _PHASE_STEP_M
        phase_m = range_m + self._unwrap(satellite, ahead_m, SPEED_OF_LIGHT_M_S / carrier_hz)
        code_m = np.array([range_m, range_m + _signed(code2, 14) * _CODE_STEP_M])
        cells = Observations(
            np.full(signal.size, time_ms),
            satellite.repeat(2).astype(np.int16),
            signal.T.ravel().astype(np.int16),
            code_m.T.ravel(),
            phase_m.T.ravel(),
            carrier_hz.T.ravel(),
            _LOCK_S[np.array([lock1, lock2]).T.ravel()],
            np.zeros(signal.size, bool),
        )
        return cells.take(~(np.isnan(cells.code_m) & np.isnan(cells.phase_m)))

    def _channels(self, satellite: Ints, sent: Ints) -> Floats:
        named = zip(satellite.tolist(), (sent - CHANNEL_OFFSET).tolist(), strict=True)
        self._glonass_channels.update(pair for pair in named if pair[1] in CHANNELS)
        return np.array([self._glonass_channels.get(key, np.nan) for key in satellite.tolist()], float)

    def _unwrap(self, satellite: Ints, ahead_m: Floats, wavelength_m: Floats) -> Floats:
        before = self._cycles[:, satellite]
        cycles = ahead_m / wavelength_m
        wraps = np.rint((before - cycles) / _WRAP_CYCLES)
        cycles += _WRAP_CYCLES * np.where(np.isnan(wraps), 0, wraps)
        self._cycles[:, satellite] = np.where(np.isnan(cycles), before, cycles)
        return cycles * wavelength_m


def _satellite_fields(payload: bytes, system: int) -> Ints:
    """A legacy message's raw values, with a row for each field and a column for each satellite."""
    widths, header_bits = _WIDTHS[system], _HEADER_BITS[system]
    count = int.from_bytes(payload[:8]) >> 68 - header_bits & 31
    ends = widths.cumsum()
    if 8 * len(payload) < header_bits + count * ends[-1]:
        raise cut_short(payload)
    bit = header_bits + (ends - widths)[:, None] + ends[-1] * np.arange(count)
    words = np.ndarray(len(payload), ">u4", payload + b"\0\0\0", 0, (1,))
    return np.asarray(words[bit >> 3] >> 32 - (bit & 7) - widths[:, None] & (1 << widths[:, None]) - 1)


def _signed(raw: Ints, width: int) -> Floats:
    """Two's complement values. NaN for the most negative number, which marks an invalid one."""
    sign = 1 << width - 1
    return np.where(raw == sign, np.nan, (raw ^ sign) - sign)
