"""Observation messages gathered into epochs, from their headers alone."""

from collections import Counter
from dataclasses import dataclass, field, replace

from streamion.base.errors import InputError
from streamion.formats.epoch_grid import MOVED, TagFollower
from streamion.formats.rtcm.timing import OTHER_SYSTEM, Calendar, ObservationKind, read_stamp
from streamion.gnss.observations import EPOCH_TOLERANCE_MS
from streamion.gnss.signals import BEIDOU, GLONASS
from streamion.gnss.time import BEIDOU_OFFSET_MS, HOUR_MS, MINUTE_MS, SECOND_MS, leap_seconds

MAX_MESSAGES = 128  # in one epoch; a full receiver at every MSM level sends under 50
_FIRST_STEP_MS = 30 * SECOND_MS  # the pace that is assumed until a stream shows its own
_LEAST_LEAP_MS = 5 * SECOND_MS  # a leap is a step of time that is taken on trust: three of the last step
_MOST_LEAP_MS = HOUR_MS
_LATE_MS = MINUTE_MS  # so far back, a message is a straggler or a repeat and not a new time
_DISTRUST_MS = 5 * MINUTE_MS
_MISCOUNT_MS = 4 * SECOND_MS  # by how many leap seconds an old receiver, or our table, may be out
_OUT_OF_STEP = "GLONASS observations out of step with the other systems: check the leap seconds"


@dataclass(slots=True)
class RawEpoch:
    """The undecoded messages of one epoch. Their stamps lie `early_ms` before the whole epoch."""

    time_ms: int
    early_ms: int
    wanted: bool
    payloads: list[bytes] = field(default_factory=list)
    systems: int = 0  # a bit for each one heard
    closed_by: int = 0  # the number of the last message, if it said that none follows
    delivered: bool = False
    move_ms: int = 0  # to the run's epoch, from a clock that is steadily off; applied on delivery


class EpochGrouper:
    """A collector of observation messages into epochs.

    An epoch ends with the message that says so, or else when the next begins. Some streams chain their
    legacy and MSM messages apart, and so end an epoch twice. A message that was seen to end one too soon is
    not believed for a while; with `wait` none is.

    An epoch much later or earlier than the stream's pace allows is held until the next one shows whether
    the time has really moved. So one wild stamp costs only itself, and a lasting jump is followed.
    """

    def __init__(
        self,
        calendar: Calendar,
        interval_ms: int | None,
        systems: set[int],
        notes: Counter[str],
        *,
        wait: bool,
    ) -> None:
        self.current: RawEpoch | None = None
        self._held: RawEpoch | None = None
        self._calendar = calendar
        self._interval_ms = interval_ms
        self._systems = systems
        self._notes = notes
        self._wait = wait
        self.tags = TagFollower(interval_ms) if interval_ms else None
        self._leap_ms = 0
        self._set_pace(max(interval_ms or 0, _FIRST_STEP_MS))
        self._too_soon_ms: dict[int, int] = {}

    def add(self, number: int, kind: ObservationKind, payload: bytes) -> list[RawEpoch]:
        """The wanted epochs that this message ends."""
        stamp, more = read_stamp(payload, kind)
        stamp_ms = self._calendar.place(stamp, kind.system)
        ended: list[RawEpoch] = []
        epoch = self.current
        if epoch is None or stamp_ms + epoch.early_ms != epoch.time_ms:
            epoch = self._epoch_at(stamp_ms, kind.system, ended)
        if epoch.closed_by:
            self._too_soon_ms[epoch.closed_by] = epoch.time_ms
        epoch.closed_by = 0 if more else number
        epoch.systems |= 1 << kind.system
        if epoch.wanted:
            self._keep(epoch, number, kind, payload)
            if not more and epoch is self.current and self._believes(number, epoch.time_ms):
                self._deliver(epoch, ended)
        return ended

    def flush(self) -> list[RawEpoch]:
        ended: list[RawEpoch] = []
        if self.current is not None:
            self._deliver(self.current, ended)
            if self._held is not None and 0 < self._held.time_ms - self.current.time_ms <= _MOST_LEAP_MS:
                self._deliver(self._held, ended)
        self._drop_held()
        return ended

    def _keep(self, epoch: RawEpoch, number: int, kind: ObservationKind, payload: bytes) -> None:
        if kind.system not in self._systems:
            return
        if not kind.decodable:
            self._notes[f"message {number} lacks full ranges on two frequencies: use MSM4 to 7"] += 1
        elif epoch.delivered:
            self._notes["observations that came after their epoch had ended"] += 1
        elif len(epoch.payloads) >= MAX_MESSAGES:
            self._notes[f"observations beyond {MAX_MESSAGES} messages in one epoch"] += 1
        else:
            epoch.payloads.append(payload)

    def _believes(self, number: int, time_ms: int) -> bool:
        too_soon_ms = self._too_soon_ms.get(number)
        return not self._wait and (too_soon_ms is None or abs(time_ms - too_soon_ms) > _DISTRUST_MS)

    def _deliver(self, epoch: RawEpoch, ended: list[RawEpoch]) -> None:
        if epoch.wanted and not epoch.delivered:
            epoch.delivered = True
            if move_ms := epoch.move_ms:
                self._notes[MOVED] += 1
                epoch = replace(epoch, time_ms=epoch.time_ms + move_ms, early_ms=epoch.early_ms + move_ms)
            ended.append(epoch)

    def _epoch_at(self, stamp_ms: int, system: int, ended: list[RawEpoch]) -> RawEpoch:
        new, current, held = self._new_epoch(stamp_ms), self.current, self._held
        if current is None:
            return self._move_to(new, ended, jumped=True)
        for epoch in (current, held):
            if epoch is not None and self._belongs(new.time_ms - epoch.time_ms, system, epoch):
                return epoch
        step_ms = new.time_ms - current.time_ms
        only_glonass = current.systems == 1 << GLONASS and not current.closed_by
        if only_glonass and system != GLONASS and -_MISCOUNT_MS <= step_ms < 0 and not current.delivered:
            self._notes[_OUT_OF_STEP] += 1
            current.wanted = False
            return self._move_to(new, ended, jumped=False)
        if held is not None and 0 < new.time_ms - held.time_ms < abs(step_ms):
            self._held = None
            if held.time_ms < current.time_ms:
                self._notes["jump back of the station's clock"] += 1
            current = self._move_to(held, ended, jumped=True)
            step_ms = new.time_ms - current.time_ms
            self._set_pace(step_ms)
        if 0 < step_ms <= self._leap_ms or (step_ms > 0 and self._is_now(new.time_ms)):
            self._drop_held()
            self._set_pace(step_ms)
            return self._move_to(new, ended, jumped=False)
        if -_LATE_MS <= step_ms < 0:
            raise InputError("observations that came after their epoch had ended")
        self._drop_held()
        self._held = new
        return new

    def _new_epoch(self, stamp_ms: int) -> RawEpoch:
        whole_ms = self._interval_ms if self._interval_ms and self._interval_ms % SECOND_MS else SECOND_MS
        early_ms = whole_ms // 2 - (stamp_ms + whole_ms // 2) % whole_ms
        if abs(early_ms) >= EPOCH_TOLERANCE_MS:
            early_ms = 0
        time_ms = stamp_ms + early_ms
        wanted = not self._interval_ms or time_ms % self._interval_ms == 0
        if not wanted and self.tags and (epoch_ms := self.tags.epoch_ms(stamp_ms)):
            return RawEpoch(time_ms, early_ms, wanted=True, move_ms=epoch_ms - time_ms)
        return RawEpoch(time_ms, early_ms, wanted)

    def _belongs(self, step_ms: int, system: int, epoch: RawEpoch) -> bool:
        """Whether a message is part of the open epoch.

        Also catches two faults that show as a system's stamp disagreeing within an unfinished epoch.
        """
        if step_ms == 0:
            return True
        if epoch.closed_by or epoch.systems & 1 << system or system == OTHER_SYSTEM:
            return False
        if system == GLONASS and _is_miscount(step_ms, epoch.time_ms):
            raise InputError(_OUT_OF_STEP)
        return system == BEIDOU and step_ms == BEIDOU_OFFSET_MS  # a receiver that stamps it in GPS time

    def _is_now(self, time_ms: int) -> bool:
        clock = self._calendar.clock
        return clock is not None and -_LEAST_LEAP_MS <= clock() - time_ms <= _LATE_MS

    def _set_pace(self, step_ms: int) -> None:
        self._leap_ms = min(max(3 * step_ms, _LEAST_LEAP_MS), _MOST_LEAP_MS)

    def _move_to(self, epoch: RawEpoch, ended: list[RawEpoch], *, jumped: bool) -> RawEpoch:
        if self.current is not None:
            self._deliver(self.current, ended)
        self.current = epoch
        if self.tags:
            self.tags.add(epoch.time_ms - epoch.early_ms)
        self._calendar.advance(epoch.time_ms, jumped=jumped)
        return epoch

    def _drop_held(self) -> None:
        if self._held is not None and not self._held.delivered:
            self._notes["epoch with a wild time stamp"] += 1
        self._held = None


def _is_miscount(step_ms: int, time_ms: int) -> bool:
    """Whether a GLONASS stamp is off by a few leap seconds, or by all of them."""
    return abs(step_ms) <= _MISCOUNT_MS or abs(step_ms) == leap_seconds(time_ms) * SECOND_MS
