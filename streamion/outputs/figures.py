"""Maps as pictures. Matplotlib is imported on first use, through its object API, which needs no display."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.gnss.geodesy import Position, lat_lon_rad
from streamion.gnss.maps import ONLY_IRI_SHARE, Grid, IonosphereMap
from streamion.gnss.regions import Region
from streamion.gnss.time import iso_utc
from streamion.outputs.coastlines import coastlines_deg
from streamion.scores.maps import MapDifferences

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

UNKNOWN_COLOUR = "0.88"
ONLY_IRI = "only a model: no measurement nearby"

_LEAST_RANGE = 0.1
_REGIONAL_DEG = 50, 80  # a network within this height and width gets a map of its own area
_FINE_COASTS_DEG = 100


@dataclass(frozen=True, slots=True)
class Scale:
    """How a quantity is shown. Without `limits`, `fitted` finds them."""

    title: str
    unit: str
    colours: str = "viridis"
    limits: tuple[float, float] | None = None
    signed: bool = False
    by_cell: bool = False
    """It is measured in scattered cells, and so is not interpolated."""

    def fitted(self, values: Floats) -> Self:
        """The scale with limits for these values: from zero, unless all are far from it."""
        known = np.abs(values[np.isfinite(values)])
        top = float(known.max(initial=1.0 if self.by_cell else _LEAST_RANGE))
        bottom = 0.0 if self.by_cell else float(known.min(initial=top))
        low = -top if self.signed else bottom if top / 3 < bottom < top - _LEAST_RANGE else 0.0
        return replace(self, limits=self.limits or (low, top))

    def options(self) -> dict[str, Any]:
        """The options for `imshow` and `pcolormesh`."""
        low, high = self.limits or (None, None)
        return {"cmap": self.colours, "vmin": low, "vmax": high}


VTEC = Scale("Vertical TEC", "TECU")
SIGMA = Scale("Standard deviation of vertical TEC", "TECU", "magma")


def draw_map(
    map: IonosphereMap, stations: Sequence[Position], path: Path, *, simulated: bool, source: str = ""
) -> None:
    """Draw VTEC and its sigma, over a regional network or the world. `source` names another's map."""
    title = f"{'SIMULATED ionosphere' if simulated else 'Ionosphere'} at {iso_utc(map.time_ms)}"
    view = area_of_network(stations) if map.grid.is_global else None
    figure = new_figure(f"{title}, from {source}" if source else title, *((12, 6) if view else (10, 9.8)))
    panels = figure.subplots(1, 2) if view else figure.subplots(2)
    for axes, values, scale in zip(panels, (map.vtec_tecu, map.sigma_tecu), (VTEC, SIGMA), strict=True):
        draw_layer(axes, *cropped(map.grid, values, view), scale, stations)
        hatch_only_iri(axes, *cropped(map.grid, map.iri_share, view))
    add_legend(figure)
    save(figure, path)


def draw_differences(
    differences: MapDifferences, stations: Sequence[Position], path: Path, *, title: str
) -> None:
    """Draw each node's mean and RMS over time."""
    first_ms, last_ms = differences.time_ms[[0, -1]].tolist()
    figure = new_figure(
        f"{title}\n{len(differences.time_ms)} maps, {iso_utc(first_ms)} to {iso_utc(last_ms)}", 10, 9.8
    )
    known_tecu = np.ma.masked_invalid(differences.difference_tecu)
    panels = {
        Scale("Mean difference", "TECU", "RdBu_r", signed=True): known_tecu.mean(axis=0),
        Scale("RMS difference", "TECU", "magma"): np.sqrt((known_tecu**2).mean(axis=0)),
    }
    for axes, (scale, values_tecu) in zip(figure.subplots(2), panels.items(), strict=True):
        draw_layer(axes, differences.grid, values_tecu.filled(np.nan), scale, stations)
    add_legend(figure)
    save(figure, path)


def area_of_network(stations: Sequence[Position]) -> Region | None:
    """A box around the stations and their pierce points, or None if they are spread over the world."""
    if not stations:
        return None
    lat_deg, lon_deg = np.degrees(lat_lon_rad(np.array(stations)))
    lon_deg = (lon_deg - lon_deg[0] + 180) % 360 - 180 + lon_deg[0]
    if np.ptp(lat_deg) > _REGIONAL_DEG[0] or np.ptp(lon_deg) > _REGIONAL_DEG[1]:
        return None
    south_deg, north_deg = max(lat_deg.min() - 12, -90), min(lat_deg.max() + 12, 90)
    west_deg, east_deg = ((edge + 180) % 360 - 180 for edge in (lon_deg.min() - 20, lon_deg.max() + 20))
    return Region("network", south_deg, north_deg, west_deg, east_deg)


def cropped(grid: Grid, values: Floats, view: Region | None) -> tuple[Grid, Floats]:
    """The nodes of a global grid that cover `view`, which may cross the date line."""
    if view is None or not grid.is_global:
        return grid, values
    south_deg, north_deg = min(view.south_deg, grid.lat_deg[1]), max(view.north_deg, grid.lat_deg[-2])
    rows = np.flatnonzero(
        (grid.lat_deg > south_deg - grid.lat_step_deg) & (grid.lat_deg < north_deg + grid.lat_step_deg)
    )
    first, last = (np.array([0, view.width_deg]) + view.west_deg - grid.west_deg) / grid.lon_step_deg
    columns = np.arange(int(np.floor(first)), int(np.ceil(last)) + 1)
    west_deg, east_deg = (grid.west_deg + grid.lon_step_deg * columns[[0, -1]]).tolist()
    north_deg, south_deg = grid.lat_deg[rows[[0, -1]]].tolist()
    part = replace(grid, north_deg=north_deg, south_deg=south_deg, west_deg=west_deg, east_deg=east_deg)
    return part, values[..., rows[:, None], columns % (grid.shape[1] - 1)]


def new_figure(title: str, width_in: float, height_in: float) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width_in, height_in), dpi=110, layout="compressed")
    figure.suptitle(title, parse_math=False)
    return figure


def draw_layer(
    axes: "Axes", grid: Grid, values: Floats, scale: Scale, stations: Sequence[Position]
) -> "AxesImage":
    """Draw a layer with its colour bar, the coasts and the stations."""
    lat_margin_deg, lon_margin_deg = grid.lat_step_deg / 2, grid.lon_step_deg / 2
    scale = scale.fitted(values)
    image = axes.imshow(
        values,
        **scale.options(),
        interpolation="nearest" if scale.by_cell else "bilinear",
        interpolation_stage="data",
        aspect=1 / stretch(grid),
        extent=(
            grid.west_deg - lon_margin_deg,
            grid.east_deg + lon_margin_deg,
            grid.south_deg - lat_margin_deg,
            grid.north_deg + lat_margin_deg,
        ),
    )
    add_colour_bar(axes, image, values, scale)
    coasts = "0.25" if scale.signed else "0.6" if scale.by_cell else "white"
    axes.plot(*_coasts_deg(grid), color=coasts, linewidth=0.5, alpha=0.8)
    if stations:
        _mark_stations(axes, grid, stations)
    if grid.is_global:
        axes.set(xticks=np.arange(-180, 361, 60), yticks=np.arange(-60, 61, 30))
    axes.set(
        xlim=(grid.west_deg, grid.east_deg), ylim=(grid.south_deg, grid.north_deg), facecolor=UNKNOWN_COLOUR
    )
    axes.set_title(scale.title, loc="left", parse_math=False)
    axes.xaxis.set_major_formatter(lambda lon_deg, _: longitude_text(lon_deg))
    axes.yaxis.set_major_formatter(lambda lat_deg, _: latitude_text(lat_deg))
    return image


def add_colour_bar(axes: "Axes", image: Any, values: Floats, scale: Scale) -> None:
    """Add a colour bar. Its end is pointed where values go beyond it."""
    low, high = image.get_clim()
    extend = ("neither", "min", "max", "both")[bool((values < low).any()) + 2 * bool((values > high).any())]
    axes.figure.colorbar(image, ax=axes, label=scale.unit, pad=0.015, extend=extend)


def stretch(grid: Grid) -> float:
    """The width on the picture of a degree of longitude, where one of latitude has 1."""
    return 1.0 if grid.is_global else max(float(np.cos(np.radians(grid.lat_deg.mean()))), 0.3)


def hatch_only_iri(axes: "Axes", grid: Grid, iri_share: Floats) -> Any:
    return hatch(axes, grid.lon_deg, grid.lat_deg, iri_share)


def hatch(axes: "Axes", x: Any, y: Floats, iri_share: Floats) -> Any:
    """Hatch what is only IRI. Returns that area, or None if all is measured."""
    if not (iri_share >= ONLY_IRI_SHARE).any() or min(iri_share.shape) < 2:
        return None
    area = axes.contourf(x, y, iri_share, [ONLY_IRI_SHARE, 2], colors="none", hatches=["//"])
    area.set(edgecolor="0.6", linewidth=0)
    axes.fill([], [], facecolor="none", edgecolor="0.6", hatch="///", label=ONLY_IRI)
    return area


def add_legend(figure: "Figure") -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if once := dict(zip(labels, handles, strict=True)):
        figure.legend(once.values(), once.keys(), loc="outside lower center", ncols=3, frameon=False)


def save(figure: "Figure", path: Path, **options: Any) -> None:
    """Save a figure in the format of the name's ending."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, **options)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def latitude_text(lat_deg: float) -> str:
    return f"{abs(round(lat_deg, 2)):g}°{'NS'[int(lat_deg < 0)] if lat_deg else ''}"


def longitude_text(lon_deg: float) -> str:
    lon_deg = (lon_deg + 180) % 360 - 180
    return f"{abs(round(lon_deg, 2)):g}°{'EW'[int(lon_deg < 0)] if lon_deg % 180 else ''}"


def _mark_stations(axes: "Axes", grid: Grid, stations: Sequence[Position]) -> None:
    lat_deg, lon_deg = np.degrees(lat_lon_rad(np.array(stations)))
    lon_deg = _east_of(grid, lon_deg)
    inside = (
        (abs(lat_deg - grid.lat_deg.mean()) <= np.ptp(grid.lat_deg) / 2)
        & (lon_deg >= grid.west_deg)
        & (lon_deg <= grid.east_deg)
    )
    if count := int(inside.sum()):
        axes.scatter(
            lon_deg[inside], lat_deg[inside], 30 if count <= 100 else 10, "white", marker="^",
            edgecolors="black", linewidths=0.6, zorder=3, label=f"{count} station{'s' * (count > 1)}",
        )  # fmt: skip


def _east_of(grid: Grid, lon_deg: Floats) -> Floats:
    """Longitudes within half a turn of the grid's middle."""
    west_deg = (grid.west_deg + grid.east_deg) / 2 - 180
    return (lon_deg - west_deg) % 360 + west_deg


def _coasts_deg(grid: Grid) -> tuple[Floats, Floats]:
    """The coasts near the map as one line, broken by NaN between them and at the map's edge."""
    lines = coastlines_deg("50m" if grid.east_deg - grid.west_deg < _FINE_COASTS_DEG else "110m")
    lon_deg, lat_deg = np.concatenate([part for line in lines for part in (line, [[np.nan, np.nan]])]).T
    lon_deg = _east_of(grid, lon_deg)
    lon_deg[(lon_deg < grid.west_deg - 5) | (lon_deg > grid.east_deg + 5)] = np.nan
    edges = np.flatnonzero(np.abs(np.diff(lon_deg)) > 180) + 1
    return np.insert(lon_deg, edges, np.nan), np.insert(lat_deg, edges, np.nan)
