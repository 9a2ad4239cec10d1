"""Maps as PNG. Matplotlib is imported on first use, and through its object API, which needs no display."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamion.gnss.arrays import Floats
from streamion.gnss.errors import InputError
from streamion.gnss.geodesy import Position, lat_lon_rad
from streamion.gnss.maps import ONLY_IRI_SHARE, Grid, IonosphereMap
from streamion.gnss.time import iso_utc
from streamion.outputs.coastlines import coastlines_deg
from streamion.scores.maps import MapDifferences

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_RANGE_TECU = 0.1


def draw_map(map: IonosphereMap, stations: Sequence[Position], path: Path, *, simulated: bool) -> None:
    """VTEC and its sigma, hatched where the map is only IRI."""
    figure, panels = _figure(
        f"{'SIMULATED ionosphere' if simulated else 'Ionosphere'} at {iso_utc(map.time_ms)}"
    )
    _panel(panels[0], map.grid, map.vtec_tecu, "Vertical TEC", "viridis", stations)
    _panel(panels[1], map.grid, map.sigma_tecu, "Its standard deviation", "magma", stations)
    if (map.iri_share >= ONLY_IRI_SHARE).any():
        for axes in panels:
            _hatch_only_iri(axes, map)
    _save(figure, panels[0], path)


def draw_differences(
    differences: MapDifferences, stations: Sequence[Position], path: Path, *, title: str
) -> None:
    """At each node, the mean and the RMS over time."""
    first_ms, last_ms = differences.time_ms[[0, -1]].tolist()
    figure, panels = _figure(
        f"{title}\n{len(differences.time_ms)} maps, {iso_utc(first_ms)} to {iso_utc(last_ms)}"
    )
    known_tecu = np.ma.masked_invalid(differences.difference_tecu)
    mean_tecu, rms_tecu = (
        known_tecu.mean(axis=0).filled(np.nan),
        np.sqrt((known_tecu**2).mean(axis=0)).filled(np.nan),
    )
    _panel(panels[0], differences.grid, mean_tecu, "Mean difference", "RdBu_r", stations, signed=True)
    _panel(panels[1], differences.grid, rms_tecu, "RMS difference", "magma", stations)
    _save(figure, panels[0], path)


def _figure(title: str) -> tuple["Figure", list["Axes"]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 9.8), dpi=110, layout="compressed")
    figure.suptitle(title, parse_math=False)
    return figure, list(figure.subplots(2))


def _panel(
    axes: "Axes",
    grid: Grid,
    values_tecu: Floats,
    title: str,
    colours: str,
    stations: Sequence[Position],
    *,
    signed: bool = False,
) -> None:
    top_tecu = float(np.abs(values_tecu[np.isfinite(values_tecu)]).max(initial=_LEAST_RANGE_TECU))
    lat_margin_deg, lon_margin_deg = grid.lat_step_deg / 2, grid.lon_step_deg / 2
    image = axes.imshow(
        values_tecu,
        colours,
        vmin=-top_tecu if signed else 0,
        vmax=top_tecu,
        interpolation="bilinear",
        interpolation_stage="data",
        extent=(
            grid.west_deg - lon_margin_deg,
            grid.east_deg + lon_margin_deg,
            grid.south_deg - lat_margin_deg,
            grid.north_deg + lat_margin_deg,
        ),
    )
    axes.figure.colorbar(image, label="TECU", pad=0.015)
    axes.plot(*_coasts_deg(grid), color="0.25" if signed else "white", linewidth=0.5, alpha=0.8)
    if stations:
        lat_deg, lon_deg = np.degrees(lat_lon_rad(np.array(stations)))
        size = 30 if len(stations) <= 100 else 10
        axes.scatter(
            _east_of(grid, lon_deg), lat_deg, size, "white", marker="^", edgecolors="black", linewidths=0.6,
            zorder=3, label=f"{len(stations)} station{'s' * (len(stations) > 1)}",
        )  # fmt: skip
    if grid.is_global:
        axes.set(xticks=np.arange(grid.west_deg, grid.east_deg + 1, 60), yticks=np.arange(-60, 61, 30))
    axes.set(xlim=(grid.west_deg, grid.east_deg), ylim=(grid.south_deg, grid.north_deg))
    axes.set_title(title, loc="left")
    axes.xaxis.set_major_formatter("{x:g}°")
    axes.yaxis.set_major_formatter("{x:g}°")


def _east_of(grid: Grid, lon_deg: Floats) -> Floats:
    """Longitudes within half a turn of the grid's middle."""
    west_deg = (grid.west_deg + grid.east_deg) / 2 - 180
    return (lon_deg - west_deg) % 360 + west_deg


def _coasts_deg(grid: Grid) -> tuple[Floats, Floats]:
    """As one line, broken by NaN between coasts and at the map's edge."""
    lon_deg, lat_deg = np.concatenate([[*line, [np.nan, np.nan]] for line in coastlines_deg()]).T
    lon_deg = _east_of(grid, lon_deg)
    edges = np.flatnonzero(np.abs(np.diff(lon_deg)) > 180) + 1
    return np.insert(lon_deg, edges, np.nan), np.insert(lat_deg, edges, np.nan)


def _hatch_only_iri(axes: "Axes", map: IonosphereMap) -> None:
    area = axes.contourf(
        map.grid.lon_deg, map.grid.lat_deg, map.iri_share, [ONLY_IRI_SHARE, 2], colors="none", hatches=["//"]
    )
    area.set(edgecolor="0.6", linewidth=0)
    axes.fill([], [], facecolor="none", edgecolor="0.6", hatch="///", label="only IRI: no measurement nearby")


def _save(figure: "Figure", labelled: "Axes", path: Path) -> None:
    handles, labels = labelled.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, format="png")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
