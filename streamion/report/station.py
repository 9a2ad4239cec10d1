"""A station's arcs over time: slant or vertical TEC, also detrended, above ROTI."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from scipy.signal import savgol_filter

from streamion.base.arrays import Floats, runs
from streamion.base.errors import InputError, UsageError
from streamion.formats.names import station_name
from streamion.gnss.slant import obliquity
from streamion.gnss.time import DAY_MS, MINUTE_MS
from streamion.outputs.figures import new_figure
from streamion.report.axes import time_axis
from streamion.report.stored_run import StoredRun, TimeSpan
from streamion.store.slant_tec import StationRays

MAX_DAYS = 7

_MAX_SIGMA_TECU = 10.0
_MOST_VECTOR_POINTS = 20_000
_ELEVATION_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0.85, 0, 128)))  # no yellow on white


@dataclass(frozen=True, slots=True)
class ArcOptions:
    """What a station's figure shows. `satellites` are names or systems' letters; none means all."""

    slant: bool = False
    detrend_minutes: float | None = None
    satellites: tuple[str, ...] = ()
    min_elevation_deg: float = 20.0


def station_figure(run: StoredRun, name: str | None, span: TimeSpan, options: ArcOptions) -> Figure:
    name = _station(run, name)
    if span.end_ms - span.start_ms > MAX_DAYS * DAY_MS:
        raise UsageError(f"a station's figure covers at most {MAX_DAYS} days: shorten the span")
    margin_ms = round((options.detrend_minutes or 0) * MINUTE_MS)  # the trend at the span's ends needs it
    rays = run.folder.station_rays(name, span.start_ms - margin_ms, span.end_ms + margin_ms)
    rays = rays.take(np.lexsort((rays.time_ms, rays.arc)))
    values_tecu = tec_tecu(rays, options)
    shown = (
        (rays.time_ms >= span.start_ms)
        & (rays.time_ms <= span.end_ms)
        & (rays.elevation_deg >= options.min_elevation_deg)
    )
    if options.satellites:
        shown &= np.isin(rays.satellite, options.satellites) | np.isin(
            rays.satellite.astype("U1"), options.satellites
        )
    if not (np.diff(rays.arc[shown & np.isfinite(values_tecu)]) == 0).any():
        long = f" as long as {options.detrend_minutes:g} minutes" if options.detrend_minutes else ""
        of = f" of {', '.join(options.satellites)}" * bool(options.satellites)
        raise InputError(f"{name} has no arc{long}{of} above {options.min_elevation_deg:g}° from {span}")
    rays, values_tecu = rays.take(shown), values_tecu[shown]

    figure = new_figure(run.titled(f"{name}, {span}"), 10, 6.2)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    colours = Normalize(options.min_elevation_deg, 90)
    uncertain = (rays.sigma_tecu > _MAX_SIGMA_TECU) & (not options.detrend_minutes)
    if uncertain.any():
        grey = _draw_arcs(upper, rays, np.where(uncertain, values_tecu, np.nan), colours)
        grey.set(array=None, color="0.6", label=f"level uncertain by over {_MAX_SIGMA_TECU:g} TECU")
        upper.legend(loc="upper right")
    lines = _draw_arcs(upper, rays, np.where(uncertain, np.nan, values_tecu), colours)
    if uncertain.any():  # an arc's first minutes can be far off, and must not squash the rest
        wanted_tecu = np.append(values_tecu[~uncertain], np.nanpercentile(values_tecu, [2, 98]))
        low_tecu, high_tecu = np.nanmin(wanted_tecu), np.nanmax(wanted_tecu)
        upper.set_ylim(low_tecu - (margin := 0.1 * (high_tecu - low_tecu) + 0.1), high_tecu + margin)
    _draw_arcs(lower, rays, rays.roti_tecu_min, colours)
    what = "Slant TEC" if options.slant else "Vertical TEC"
    less = f", less its {options.detrend_minutes:g}-minute trend" if options.detrend_minutes else ""
    which = ", ".join(options.satellites) or "each satellite"
    upper.set_title(f"{what}{less}: {which}", loc="left", parse_math=False)
    upper.set_ylabel(f"{'Detrended ' + what.lower().replace('tec', 'TEC') if less else what} (TECU)")
    lower.set(ylabel="ROTI (TECU/min)", ylim=(0, None))
    time_axis(lower, span)
    figure.colorbar(lines, ax=[upper, lower], label="Elevation (°)", pad=0.015, aspect=35)
    return figure


def tec_tecu(rays: StationRays, options: ArcOptions) -> Floats:
    """The TEC to draw, for rays in order of arc and time. Detrended, it is NaN where no trend is known."""
    if not options.detrend_minutes:
        return rays.stec_tecu if options.slant else rays.vtec_tecu
    # The phase alone, as the real-time level of an arc settles in steps that would pass for waves.
    phase_tecu, residual_tecu = rays.phase_tecu, np.full(len(rays), np.nan)
    for _, rows in runs(rays.arc):
        residual_tecu[rows] = detrended(
            rays.time_ms[rows] / MINUTE_MS, phase_tecu[rows], options.detrend_minutes
        )
    return residual_tecu if options.slant else residual_tecu / obliquity(rays)  # type: ignore[arg-type]


def detrended(minutes: Floats, values: Floats, window_minutes: float) -> Floats:
    """The values less a running parabola (Savitzky-Golay). NaN within half a window of the ends."""
    if len(minutes) < 5 or np.ptp(minutes) < window_minutes:
        return np.full(len(minutes), np.nan)
    step = float(np.median(np.diff(minutes)))
    even = np.arange(minutes[0], minutes[-1] + step / 2, step)
    window = min(max(round(window_minutes / step / 2) * 2 + 1, 5), len(even))
    trend = np.interp(
        minutes, even, savgol_filter(np.interp(even, minutes, values), window, min(2, window - 1))
    )
    inside = np.minimum(minutes - minutes[0], minutes[-1] - minutes) >= window_minutes / 2
    return np.where(inside, values - trend, np.nan)


def _station(run: StoredRun, name: str | None) -> str:
    known = run.folder.slant_tec_stations()
    if name is None and len(known) == 1:
        return known[0]
    if name is not None and station_name(name) in known:
        return station_name(name)
    if not known:
        raise InputError(f"{run.folder.path} has no slant TEC")
    wrong = f"there is no slant TEC of {name}" if name else "name a station"
    raise UsageError(f"{wrong}: the folder has {', '.join(known)}")


def _draw_arcs(axes: Axes, rays: StationRays, values: Floats, colours: Normalize) -> LineCollection:
    """Draw the arcs. Each step has the colour of its elevation, and the high ones lie on top."""
    points = np.column_stack([dates.date2num(rays.time), values])  # type: ignore[no-untyped-call]
    steps = np.flatnonzero(
        (np.diff(rays.arc) == 0) & (np.diff(rays.time_ms) <= 10 * MINUTE_MS) & np.isfinite(np.diff(values))
    )
    steps = steps[np.argsort(rays.elevation_deg[steps])]
    lines = LineCollection(
        list(np.stack([points[steps], points[steps + 1]], axis=1)),
        array=rays.elevation_deg[steps],
        cmap=_ELEVATION_COLOURS,
        norm=colours,
        linewidths=1,
        capstyle="round",
        rasterized=len(steps) > _MOST_VECTOR_POINTS,
    )
    axes.add_collection(lines)
    axes.autoscale_view()
    axes.grid(alpha=0.3)
    return lines
