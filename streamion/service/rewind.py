"""Taking a folder back to the present, after a run under a clock that was weeks ahead."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path

from streamion.base.stored import decode
from streamion.gnss.time import HOUR_MS, WEEK_MS, gps_calendar, iso_utc
from streamion.service.run import Run
from streamion.store.checkpoint import Tally
from streamion.store.lines import cut_from
from streamion.store.names import LAYER_DAYS, NAMES, NEWEST_FORECAST, SPP, STATE
from streamion.store.state import DamagedError

log = logging.getLogger(__name__)

LEAP_MS = WEEK_MS // 2
"""A clock that is wrong by less than this puts the streams out of step, and so does no harm."""

_BEFORE_LEAP = "before-leap"


def keep_before_leap(run: Run, time_ms: int) -> None:
    """Save the state before an epoch is solved, if that epoch may be misdated."""
    if run.tally.last_ms and time_ms - run.tally.last_ms > LEAP_MS:
        try:
            run.state.save(_BEFORE_LEAP, run.snapshot() | {"leap_ms": time_ms})
        except OSError as error:
            log.warning("cannot keep the state from before this long gap: %s", error.strerror)


def rewind(run: Run, reached_ms: int, present_ms: int, clock_confirmed: bool | None) -> bool:
    """Take the run back to the present.

    Returns whether the run now stands before `present_ms`. Its later files are moved, never removed.
    It may instead be the clock that is behind. So unless ephemerides confirm its week, only a leap that is
    on record, or a run of under an hour, is undone.
    """
    if clock_confirmed is False:
        return False
    try:
        kept = run.state.load(_BEFORE_LEAP)
    except DamagedError:
        kept = None
    if kept and not (decode(Tally, kept["tally"]).last_ms or 0) < present_ms < kept["leap_ms"]:
        kept = None
    if not (kept or clock_confirmed or reached_ms - (run.tally.first_ms or reached_ms) < HOUR_MS):
        return False
    out = run.config.out
    aside = STATE.path(out) / f"ahead-{gps_calendar(reached_ms):%Y-%m-%dT%H%M%S}"
    try:
        run.files.flush()
        _move_later_files(out, aside, present_ms)
    except OSError as error:
        log.warning("cannot move the files that are dated ahead: %s", error)
    run.start_over(kept)
    log.warning(
        "%s had reached %s, which is in the future: going on %s. Files dated ahead are now in %s",
        out, iso_utc(reached_ms), "from the state before that leap" if kept else "with a cold start", aside,
    )  # fmt: skip
    return True


def _move_later_files(out: Path, aside: Path, present_ms: int) -> None:
    dated = [file for name in NAMES if name.dated and name.role != "other" for file in name.find(out)]
    later = [file.path for file in dated if file.time.date() > gps_calendar(present_ms).date()]
    aside.mkdir(exist_ok=True)
    for path in [*later, *NEWEST_FORECAST.paths(out)]:
        (target := aside / path.relative_to(out)).parent.mkdir(parents=True, exist_ok=True)
        path.replace(target)
    for day in LAYER_DAYS.paths(out):
        with suppress(OSError):
            day.rmdir()
    for path in SPP.paths(out):
        shutil.copy(path, aside)
        cut_from(path, present_ms)
