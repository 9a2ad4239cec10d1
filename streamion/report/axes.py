"""What the figures over time have in common."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from streamion.base.arrays import Floats
from streamion.report.stored_run import TimeSpan, as_datetimes


def time_axis(axes: Axes, span: TimeSpan) -> None:
    locator = dates.AutoDateLocator(minticks=4, maxticks=10)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
    zeros = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    labels = dates.ConciseDateFormatter(locator, None, formats, None, zeros, show_offset=False)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_formatter(labels)
    axes.set(
        xlim=as_datetimes([span.start_ms, max(span.end_ms, span.start_ms + 60_000)]), xlabel="Time (UTC)"
    )


def with_gaps(times: Any, values: Floats) -> tuple[Any, Floats]:
    """The times and values, with a NaN inside either end of each gap, so that no line or colour bridges it.

    A gap is a step over twice as long as the steps on either side of it. Time is the first axis of `values`.
    """
    steps = np.diff(times)
    if len(steps) < 2:
        return times, values
    padded = np.pad(steps, 1, "reflect")
    usual = np.maximum(np.minimum(padded[:-2], padded[2:]), np.median(steps))
    gaps = np.flatnonzero(steps > 2 * usual)
    fill = np.column_stack([times[gaps] + usual[gaps], times[gaps + 1] - usual[gaps]]).ravel()
    places = np.repeat(gaps + 1, 2)
    return np.insert(times, places, fill), np.insert(values, places, np.nan, axis=0)
