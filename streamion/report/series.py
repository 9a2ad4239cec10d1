"""The small series of a span as arrays, and their figures by hour and day."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.maps import ONLY_IRI_SHARE
from streamion.gnss.regions import WORLD_BANDS
from streamion.gnss.time import DAY_MS, iso_utc
from streamion.outputs import figures
from streamion.outputs.figures import Scale
from streamion.payloads import Payload
from streamion.report.axes import time_axis, with_gaps
from streamion.report.stored_run import StoredRun, TimeSpan
from streamion.store.series import INDEX_NAMES

GRADIENT_BANDS_MM_KM = (2, 4, 8)
INDICES = {
    "vtec_tecu": Scale("Vertical TEC", "TECU"),
    "departure_percent": Scale("Departure from normal", "%", "RdBu_r", signed=True),
    "roti_tecu_min": Scale("ROTI, 95th percentile", "TECU/min", "plasma"),
    "gradient_hourly_mm_km": Scale("Gradient, 95th percentile of the hour before", "mm/km", "plasma", (0, 8)),
}
"""The indices that the report draws."""
HIGHEST = "max_measured_vtec_tecu"

_NEED_A_CONVERGED_MAP = (HIGHEST, "departure_percent", "gradient_mm_km", "gradient_hourly_mm_km")
_LINES_UP_TO_MS = 3 * DAY_MS


class Series:
    """A span's samples. `indices` has an array over `times` for each region and index, NaN where unknown.

    With one station, the world's VTEC and IRI share give way to the values above that station.
    """

    def __init__(self, run: StoredRun, span: TimeSpan) -> None:
        stored = run.folder.samples(*span)
        of_maps = list(_from_maps(run, [each for each in run.map_times_ms if span.holds(each)]))
        self.samples = [each for each in of_maps if not stored or each["time"] < stored[0]["time"]] + stored
        self.times = np.array([each["time"][:-1] for each in self.samples], "datetime64[s]")
        self.converging = np.array([each.get("state") == "converging" for each in self.samples], bool)
        self.indices: dict[str, dict[str, Floats]] = defaultdict(
            lambda: {name: np.full(len(self.samples), np.nan) for name in INDEX_NAMES}
        )
        for row, sample in enumerate(self.samples):
            columns = sample["indices"]
            for name in columns.keys() & INDEX_NAMES:
                for region, value in zip(columns["region"], columns[name], strict=True):
                    if value is not None:
                        self.indices[region][name][row] = value
        self._prefer_the_maps(of_maps, one_station=bool(run.only_station))
        for indices in self.indices.values():
            for name in _NEED_A_CONVERGED_MAP:
                indices[name][self.converging] = np.nan

    def _prefer_the_maps(self, of_maps: list[Payload], *, one_station: bool) -> None:
        """While maps are kept, the highest VTEC is theirs, so that the report can show its map."""
        by_time = {each["time"]: each["indices"] for each in of_maps}
        columns = [by_time.get(sample["time"]) for sample in self.samples]
        first = next((row for row, each in enumerate(columns) if each), len(columns))
        for region, indices in self.indices.items():
            of_the_sky = ("vtec_tecu", "iri_share") if one_station and region == "world" else ()
            for name in of_the_sky:
                indices[name][:] = np.nan
            if of_maps and region in (regions := of_maps[0]["indices"]["region"]):
                place = regions.index(region)
                for name in (HIGHEST, *of_the_sky):
                    indices[name][first:] = [
                        each[name][place] if each else np.nan for each in columns[first:]
                    ]

    def by_period(self, values: Floats, unit: str, *, mean: bool = False) -> tuple[Any, Floats]:
        """Each hour (`h`) or day (`D`) of the series, and its mean or its value furthest from 0."""
        periods = self.times.astype(f"datetime64[{unit}]")
        known = np.flatnonzero(np.isfinite(values))
        known = known[np.argsort(np.abs(values[known]))]
        place = (periods - periods.min()).astype(int)[known]
        every = np.arange(periods.min(), periods.max() + 1)
        result = np.full(len(every), np.nan)
        result[place] = (
            np.bincount(place, values[known])[place] / np.bincount(place)[place] if mean else values[known]
        )
        return every, result


def indices_figure(series: Series, region: str, span: TimeSpan) -> Figure:
    """A region's indices: lines for up to three days, and for more a cell for each hour of each day."""
    indices = series.indices[region]
    shown = [name for name in INDICES if np.isfinite(indices[name]).any()]
    figure = figures.new_figure("", 9, 0.5 + 1.45 * len(shown))
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, shown, strict=True):
        axes.set_title(INDICES[name].title, loc="left", fontsize=10)
        (_draw_line if span.end_ms - span.start_ms <= _LINES_UP_TO_MS else _draw_hours)(
            axes, series, indices[name], INDICES[name]
        )
    time_axis(panels[-1], span)
    return figure


def accuracy_figure(series: Series, span: TimeSpan, curves: dict[str, dict[str, Floats]]) -> Figure:
    """A panel for each label of `curves`, with hourly means."""
    figure = figures.new_figure("", 9, 0.5 + 1.8 * len(curves))
    panels = figure.subplots(len(curves), sharex=True, squeeze=False)[:, 0]
    for axes, (label, lines) in zip(panels, curves.items(), strict=True):
        for name, values in lines.items():
            hours, means = series.by_period(values, "h", mean=True)
            axes.stairs(
                means,
                np.append(hours, hours[-1] + 1).astype("datetime64[s]"),
                baseline=None,
                label=name,
                linewidth=1.3,
            )
        axes.set(ylabel=label, ylim=(0, None))
        axes.grid(alpha=0.3)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0)
    time_axis(panels[-1], span)
    return figure


def _draw_line(axes: Axes, series: Series, values: Floats, scale: Scale) -> None:
    known = np.isfinite(values)
    marker = "." if known.sum() < 10 else ""
    axes.plot(*with_gaps(series.times[known], values[known]), linewidth=1.2, marker=marker)
    if scale.unit == "mm/km":
        for level in GRADIENT_BANDS_MM_KM:
            axes.axhline(level, color="0.5", linewidth=0.7, linestyle="--")
        if np.nanmax(values) < 10:
            axes.set_yticks([0, *GRADIENT_BANDS_MM_KM])
    axes.set(ylabel=scale.unit, ylim=(None if scale.signed else 0, None))
    axes.grid(alpha=0.3)


def _draw_hours(axes: Axes, series: Series, values: Floats, scale: Scale) -> None:
    hours, hourly = series.by_period(values, "h", mean=scale.unit == "TECU")
    days = np.arange(hours[0].astype("datetime64[D]"), hours[-1].astype("datetime64[D]") + 2)
    cells = np.full((len(days) - 1) * 24, np.nan)
    cells[(hours - days[0]).astype(int)] = hourly
    step_h = int(np.median(np.diff(series.times).astype(int)) // 3600) if len(series.times) > 1 else 1
    for _ in range(step_h - 1):  # published maps may be hours apart
        cells[1:] = np.where(np.isnan(cells[1:]), cells[:-1], cells[1:])
    mesh = axes.pcolormesh(days, np.arange(25), cells.reshape(-1, 24).T, **scale.fitted(cells).options())
    figures.add_colour_bar(axes, mesh, cells, scale)
    axes.set(ylabel="Hour (UTC)", yticks=[0, 6, 12, 18, 24], facecolor=figures.UNKNOWN_COLOUR)


def _from_maps(run: StoredRun, times_ms: list[int]) -> Iterator[Payload]:
    """Samples with the indices that the stored maps alone give."""
    regions, weights = [*WORLD_BANDS, *run.regions.values()], None
    for layers in run.layers(times_ms):
        grid, values = layers.grid, layers.values
        if weights is None:
            weights = np.array([region.area_weights(grid).ravel() for region in regions])
        indices: Payload = {"region": [region.name for region in regions]}
        for name in values.keys() & {"vtec_tecu", "iri_share", "departure_percent"}:
            cells = values[name].ravel()
            with np.errstate(invalid="ignore"):
                indices[name] = weights @ np.nan_to_num(cells) / (weights @ np.isfinite(cells))
            if run.only_station and name != "departure_percent":
                indices[name][0] = grid.sample(values[name], *lat_lon_rad(np.array(run.stations[0])))
        measured = (weights > 0) & ~(values["iri_share"].ravel() >= ONLY_IRI_SHARE)
        indices[HIGHEST] = np.fmax.reduce(np.where(measured, values["vtec_tecu"].ravel(), np.nan), axis=1)
        if run.only_station:
            indices[HIGHEST][0] = (
                indices["vtec_tecu"][0] if indices["iri_share"][0] < ONLY_IRI_SHARE else np.nan
            )
        state = {"state": layers.state} if layers.state else {}
        yield {"time": iso_utc(layers.time_ms), "indices": indices} | state
