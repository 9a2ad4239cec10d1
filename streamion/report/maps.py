"""Figures of the maps: one moment, a keogram, and a movie."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from streamion.base.errors import InputError, UsageError, writing_to
from streamion.gnss.regions import Region
from streamion.gnss.time import MINUTE_MS
from streamion.outputs import figures
from streamion.outputs.figures import Scale
from streamion.report.axes import time_axis, with_gaps
from streamion.report.stored_run import LAYERS, MapLayer, StoredRun, TimeSpan, as_datetimes, minute_text
from streamion.store.disk import replacing

MAX_FRAMES = 400

Limits = tuple[float, float] | None

_FRAME_MS = 150
_HATCHED = ("vtec", "sigma", "departure")


def map_figure(
    run: StoredRun, layer: str, area: Region | None, time_ms: int, limits: Limits = None
) -> Figure:
    """A figure of the map that is stored for that time."""
    return next(_frames(run, layer, run.map_layers(layer, area, [time_ms]), limits))


def keogram(
    run: StoredRun,
    layer: str,
    area: Region | None,
    span: TimeSpan,
    lon_deg: float | None,
    limits: Limits = None,
) -> Figure:
    """Latitude against time along a meridian, by default the area's middle one."""
    if lon_deg is None:
        lon_deg = round(area.west_deg + area.width_deg / 2) if area and area.width_deg < 360 else 0
    name = area.name if area and area.contains(np.array(area.south_deg), np.array(lon_deg)) else "meridian"
    south_deg, north_deg = (area.south_deg, area.north_deg) if area else (-90, 90)
    west_deg = (lon_deg + 180) % 360 - 180
    maps = run.map_layers(
        layer, Region(name, south_deg, north_deg, west_deg, west_deg + 1), run.times_in(span)
    )
    if len(maps) < 2:
        raise InputError(f"only one map is stored from {span}, and a keogram needs two")
    grid, scale = maps[0].grid, _scale(layer, limits)
    offsets_deg = (grid.lon_deg - lon_deg + 180) % 360 - 180
    column = int(np.abs(offsets_deg).argmin())
    cut = np.array([[each.values[:, column], each.iri_share[:, column]] for each in maps])
    times, cut = with_gaps(as_datetimes([each.time_ms for each in maps]), cut)
    values, iri_share = cut[:, 0].T, cut[:, 1].T

    figure = figures.new_figure(run.titled(str(span)), 10, 5)
    axes = figure.subplots()
    mesh = axes.pcolormesh(
        times, grid.lat_deg, values, shading="nearest", rasterized=True, **scale.fitted(values).options()
    )
    figures.add_colour_bar(axes, mesh, values, scale)
    if layer in _HATCHED:
        figures.hatch(axes, times, grid.lat_deg, iri_share)
    axes.set_title(f"{scale.title} along {figures.longitude_text(grid.lon_deg[column])}", loc="left")
    axes.set(ylabel="Latitude", facecolor=figures.UNKNOWN_COLOUR)
    axes.yaxis.set_major_formatter(lambda lat_deg, _: figures.latitude_text(lat_deg))
    time_axis(axes, span)
    _explain(figure, values)
    return figure


def save_movie(
    run: StoredRun,
    layer: str,
    area: Region | None,
    span: TimeSpan,
    every_minutes: int,
    path: Path,
    limits: Limits = None,
) -> None:
    """A GIF of the stored maps, at least `every_minutes` apart, all on one scale."""
    times_ms: list[int] = []
    for time_ms in run.times_in(span):
        if not times_ms or time_ms - times_ms[-1] >= every_minutes * MINUTE_MS:
            times_ms.append(time_ms)
    if len(times_ms) > MAX_FRAMES:
        raise UsageError(
            f"that is {len(times_ms)} frames, and the limit is {MAX_FRAMES}: give --from or --every"
        )
    images: list[Image.Image] = []
    for figure in _frames(run, layer, run.map_layers(layer, area, times_ms), limits):
        figure.set_dpi(80)
        canvas: Any = FigureCanvasAgg(figure)
        canvas.draw()
        figure.set_layout_engine("none")  # so that nothing moves from frame to frame
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        images.append(image.quantize(palette=_palette(LAYERS[layer][1]), dither=Image.Dither.NONE))
    with writing_to(path), replacing(path) as file:
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=_FRAME_MS, loop=0)


def _palette(scale: Scale) -> Image.Image:
    """The palette of all frames: the scale's colours, and greys for the rest."""
    colours = colormaps[scale.colours](np.linspace(0, 1, 224), bytes=True)[:, :3]
    greys = np.repeat(np.linspace(0, 255, 32).astype(np.uint8), 3)
    palette = Image.new("P", (1, 1))
    palette.putpalette(colours.tobytes() + greys.tobytes())
    return palette


def _frames(run: StoredRun, layer: str, maps: list[MapLayer], limits: Limits) -> Iterator[Figure]:
    """One figure, showing each map in turn."""
    grid, everything = maps[0].grid, np.array([each.values for each in maps])
    shape = (grid.north_deg - grid.south_deg) / (grid.east_deg - grid.west_deg) / figures.stretch(grid)
    width_in = float(np.clip(5.6 / max(shape, 0.1) + 1.7, 6.5, 10))
    figure = figures.new_figure("", width_in, min((width_in - 1.7) * shape, 6) + 1.4)
    axes = figure.subplots()
    scale = _scale(layer, limits).fitted(everything)
    extremes = np.fmax.reduce(np.abs(everything)) if len(maps) > 1 else everything[0]
    image = figures.draw_layer(axes, grid, extremes, scale, run.stations)
    hatched = None
    for shown in maps:
        image.set_data(shown.values)
        state = "" if shown.state in ("good", None) else f", {shown.state}"
        figure.suptitle(run.titled(f"{minute_text(shown.time_ms)} UTC{state}"), parse_math=False)
        if hatched:
            hatched.remove()
        hatched = layer in _HATCHED and figures.hatch_only_iri(axes, grid, shown.iri_share)
        if shown is maps[0]:
            _explain(figure, everything)
        yield figure


def _scale(layer: str, limits: Limits) -> Scale:
    scale = LAYERS[layer][1]
    return replace(scale, limits=limits or scale.limits)


def _explain(figure: Figure, values: np.ndarray) -> None:
    if np.isnan(values).any():
        figure.axes[0].fill([], [], facecolor=figures.UNKNOWN_COLOUR, edgecolor="0.6", label="no data")
    figures.add_legend(figure)
