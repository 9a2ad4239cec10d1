"""Whole epochs of messages to observations, with each cell counted once."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamion.base.errors import InputError
from streamion.formats.rtcm.grouping import RawEpoch
from streamion.formats.rtcm.legacy import LegacyDecoder
from streamion.formats.rtcm.msm import MILLISECOND_M, MsmLayout, decode_msm, layout_of
from streamion.gnss.observations import Observations
from streamion.gnss.signals import GLONASS, GPS, SATELLITE_SLOTS, SIGNAL_SLOTS

_LEGACY_SYSTEMS = {1004: GPS, 1012: GLONASS}
_REPEATED = "observations that another message of their epoch also carried"


class CellDecoder:
    """A decoder of observation messages into cells.

    Where messages overlap, the highest MSM level wins, and any MSM wins over a legacy message.
    """

    def __init__(self, glonass_channels: dict[int, int], notes: Counter[str]) -> None:
        self._glonass_channels = glonass_channels
        self._notes = notes
        self._legacy = LegacyDecoder(glonass_channels)

    def decode(self, epochs: Sequence[RawEpoch]) -> Observations:
        """The cells of epochs that are in order of time. All their MSM are read in one gather."""
        messages: list[tuple[bytes, MsmLayout, int]] = []
        parts: list[Observations] = []
        overlapping = False
        for epoch in epochs:
            overlapping |= self._sort_out(epoch, messages, parts)
        mixed = overlapping or bool(parts)
        if overlapping:
            messages.sort(key=lambda message: -message[1].level)
        if messages:
            payloads, layouts, times_ms = zip(*messages, strict=True)
            parts.append(decode_msm(payloads, layouts, times_ms, self._glonass_channels, self._notes))
        cells = Observations.concat(parts)
        if mixed:
            cells = self._once_each(cells)
        return _moved_to_whole_epochs(cells, epochs) if any(epoch.early_ms for epoch in epochs) else cells

    def _sort_out(
        self, epoch: RawEpoch, messages: list[tuple[bytes, MsmLayout, int]], parts: list[Observations]
    ) -> bool:
        """Add the epoch's MSM to `messages` and its legacy cells to `parts`. True if cells may repeat."""
        satellite_masks = [0, 0, 0, 0, 0]
        overlap = 0
        legacy = []
        for payload in epoch.payloads:
            number = payload[0] << 4 | payload[1] >> 4
            if number in _LEGACY_SYSTEMS:
                legacy.append((_LEGACY_SYSTEMS[number], payload))
                continue
            try:
                layout = layout_of(payload)
            except InputError as error:
                self._notes[str(error)] += 1
                continue
            overlap |= satellite_masks[layout.system] & layout.satellite_mask
            satellite_masks[layout.system] |= layout.satellite_mask
            messages.append((payload, layout, epoch.time_ms))
        for system, payload in legacy:
            try:
                parts.append(self._legacy_cells(payload, epoch.time_ms, satellite_masks[system]))
            except InputError as error:
                self._notes[str(error)] += 1
        return overlap > 0

    def _legacy_cells(self, payload: bytes, time_ms: int, msm_mask: int) -> Observations:
        """A legacy message's cells, without MSM's satellites: the two may give one signal different names."""
        cells = self._legacy.decode(payload, time_ms)
        repeated = np.array([msm_mask >> 64 - key % 100 & 1 for key in cells.satellite.tolist()], bool)
        if not repeated.any():
            return cells
        self._notes[_REPEATED] += int(repeated.sum())
        return cells.take(~repeated)

    def _once_each(self, cells: Observations) -> Observations:
        key = (cells.time_ms * SATELLITE_SLOTS + cells.satellite) * SIGNAL_SLOTS + cells.signal
        first = np.unique(key, return_index=True)[1]
        if len(first) < len(cells):
            self._notes[_REPEATED] += len(cells) - len(first)
        return cells.take(first)


def _moved_to_whole_epochs(cells: Observations, epochs: Sequence[RawEpoch]) -> Observations:
    """The cells as after a receiver clock reset that moves their tags: each range gains that light time."""
    place = np.searchsorted([epoch.time_ms for epoch in epochs], cells.time_ms)
    shift_m = np.array([epoch.early_ms for epoch in epochs])[place] * MILLISECOND_M
    return cells.with_columns(code_m=cells.code_m + shift_m, phase_m=cells.phase_m + shift_m)
