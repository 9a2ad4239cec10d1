"""What the figures and the report take from a run's folder: a span of time, an area and a layer."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamion.alerts.coverage import SIGHT_KM
from streamion.base.arrays import Floats
from streamion.base.errors import InputError, UsageError
from streamion.gnss.geodesy import Position, distance_km, lat_lon_rad
from streamion.gnss.maps import IONEX_GRID, Grid
from streamion.gnss.regions import WORLD_BANDS, Region
from streamion.gnss.time import DAY_MS, SECOND_MS, from_utc, iso_utc, parse_utc, to_utc
from streamion.outputs.figures import SIGMA, VTEC, Scale, area_of_network, cropped
from streamion.store.folder import RunFolder
from streamion.store.layers import UPPER_SHELL, Layers

LAYERS = {
    "vtec": ("vtec_tecu", VTEC),
    "sigma": ("sigma_tecu", SIGMA),
    "departure": (
        "departure_percent",
        Scale("Departure of vertical TEC from normal", "%", "RdBu_r", (-100, 100), signed=True),
    ),
    "roti": ("roti_tecu_min", Scale("ROTI", "TECU/min", "plasma", by_cell=True)),
    "gradient": (
        "gradient_mm_km",
        Scale("Gradient of the L1 delay", "mm/km", "plasma", (0, 10), by_cell=True),
    ),
    "iri": ("iri_share", Scale("Share of the IRI model in the map", "0 to 1", "cividis", (0, 1))),
    "background": ("background_tecu", Scale("The IRI model, rescaled", "TECU")),
    "upper-shell": (UPPER_SHELL, Scale("Vertical TEC of the upper shell", "TECU")),
}
"""Each layer's stored name and colour scale, by the name that a user gives."""


class TimeSpan(NamedTuple):
    """A span of time, with both ends."""

    start_ms: int
    end_ms: int

    def __str__(self) -> str:
        """Both ends to the nearest minute, as a day of GPS time begins some seconds before that of UTC."""
        return " to ".join(minute_text(each + 30 * SECOND_MS) for each in self) + " UTC"

    def holds(self, time_ms: int) -> bool:
        return self.start_ms <= time_ms <= self.end_ms


class MapLayer(NamedTuple):
    """One layer at one time over one area, and the share of IRI on the same grid."""

    time_ms: int
    grid: Grid
    values: Floats
    iri_share: Floats
    state: str | None


def minute_text(time_ms: int) -> str:
    """A time without its seconds, as the page and the notifications write it."""
    return f"{to_utc(time_ms):%Y-%m-%d %H:%M}"


def as_datetimes(times_ms: list[int]) -> np.ndarray:
    return np.array([to_utc(each).replace(tzinfo=None) for each in times_ms], "datetime64[s]")


class StoredRun:
    """A run's folder, as the figures and the report read it. Raises InputError if it holds no run."""

    def __init__(self, path: Path) -> None:
        self.folder = RunFolder.checked(path)
        self.summary = self.folder.summary()
        stations = self.summary.get("stations", {})
        placed = {name: each["position_m"] for name, each in stations.items() if each["position_m"]}
        self.stations: list[Position] = list(placed.values())
        self.only_station: str | None = next(iter(placed)) if len(placed) == 1 else None
        self.regions = {
            each["name"]: Region(**each) for each in self.summary.get("settings", {}).get("regions", ())
        }
        self._mapped_regions = self.folder.regions()
        for name in self._mapped_regions:  # a dense network's own region is not in the settings
            if name not in self.regions and (maps := next(self.folder.ionex_layers(name), None)):
                grid = maps.grid
                self.regions[name] = Region(
                    name, grid.south_deg, grid.north_deg, grid.west_deg, grid.east_deg
                )
        self._marks_ms = list(self.folder.marks())
        # A folder of `solve` has IONEX files only.
        self._ionex = {} if self._marks_ms else {each.time_ms: each for each in self._batch_maps()}
        self.map_times_ms = self._marks_ms or list(self._ionex)
        self.simulated = self.folder.simulated()

    def titled(self, title: str) -> str:
        """The title, with a word on where the data is from, unless it is our own measurement."""
        if whose := self.summary.get("maps_from"):
            title += f" (maps of {whose})"
        elif self._ionex:
            title += " (batch)"
        return f"SIMULATED: {title}" if self.simulated else title

    def span(self, start: str | None, end: str | None, usual_ms: int | None = None) -> TimeSpan:
        """The part of the run within `--from` and `--to`. A missing end is `usual_ms` from the other."""
        times_ms = [parse_utc(self.summary[key]) for key in ("first_time", "last_time") if self.summary]
        if not (times_ms := times_ms + self.map_times_ms[:1] + self.map_times_ms[-1:]):
            raise InputError(f"{self.folder.path} holds no epoch yet")
        whole = TimeSpan(min(times_ms), max(times_ms))
        start_ms, end_ms = parse_time(start, "--from"), parse_time(end, "--to", end_of_day=True)
        if start_ms is not None and end_ms is not None and start_ms >= end_ms:
            raise UsageError(f"--from {start} is not before --to {end}")
        reach_ms = usual_ms or whole.end_ms - whole.start_ms + 100 * 365 * DAY_MS
        if end_ms is None:
            end_ms = whole.end_ms if start_ms is None else max(start_ms, whole.start_ms) + reach_ms
        end_ms = min(end_ms, whole.end_ms)
        start_ms = max(end_ms - reach_ms if start_ms is None else start_ms, whole.start_ms)
        if start_ms > end_ms:
            raise InputError(f"{self.folder.path} has nothing in that span: it covers {whole}")
        return TimeSpan(start_ms, end_ms)

    def area(self, text: str | None) -> Region | None:
        """The area of a region's name or SOUTH,NORTH,WEST,EAST; by default the network's. None: the world."""
        if text is None:
            return area_of_network(self.stations)
        known = {band.name: band for band in WORLD_BANDS} | self.regions
        if text in known:
            return None if text == "world" else known[text]
        try:
            south_deg, north_deg, west_deg, east_deg = map(float, text.split(","))
        except ValueError:
            raise UsageError(
                f"--region {text}: give SOUTH,NORTH,WEST,EAST in degrees, or one of {', '.join(known)}"
            ) from None
        return Region("box", south_deg, north_deg, west_deg, east_deg)

    def times_in(self, span: TimeSpan) -> list[int]:
        """The times of the span's stored maps. Raises InputError if there is none."""
        if found := [each for each in self.map_times_ms if span.holds(each)]:
            return found
        raise InputError(f"no map is stored from {span}: {self._stored()}")

    def nearest_time_ms(self, time_ms: int | None) -> int:
        """The time of the stored map nearest `time_ms`, by default the last. It must be within an hour."""
        if self.map_times_ms:
            wanted_ms = self.map_times_ms[-1] if time_ms is None else time_ms
            nearest_ms = min(self.map_times_ms, key=lambda each: abs(each - wanted_ms))
            if abs(nearest_ms - wanted_ms) <= DAY_MS // 24:
                return nearest_ms
        raise InputError(
            f"no map is stored{f' near {iso_utc(time_ms)}' if time_ms else ''}: {self._stored()}"
        )

    def layers(self, times_ms: list[int]) -> Iterator[Layers]:
        return (self._ionex[each] for each in times_ms) if self._ionex else self.folder.layers_of(times_ms)

    def map_layers(self, layer: str, area: Region | None, times_ms: list[int]) -> list[MapLayer]:
        """The layer at each of the times. A region's finer map serves if it has the layer at all of them."""
        name, coarse, fine = LAYERS[layer][0], [], []
        for world in self.layers(times_ms):
            if name not in world.values:
                raise InputError(
                    f"{self.folder.path} has no layer {layer}: `solve` stores only vtec and sigma"
                )
            iri_share = world.values["iri_share"]
            grid, both = cropped(world.grid, np.array([world.values[name], iri_share]), area)
            coarse.append(MapLayer(world.time_ms, grid, both[0], both[1], world.state))
            finer = (
                area and area.name in self._mapped_regions and self.folder.regional_layers(area.name, world)
            )
            if finer and name in finer.values:
                share = world.grid.sample(iri_share, *finer.grid.nodes_rad)
                fine.append(MapLayer(world.time_ms, finer.grid, finer.values[name], share, world.state))
        if not coarse:
            raise InputError(f"the maps of that time in {self.folder.path} cannot be read")
        return fine if len(fine) == len(coarse) and len({each.grid for each in fine}) == 1 else coarse

    def _batch_maps(self) -> Iterator[Layers]:
        """The maps of `solve`, which stores no IRI share. Cells out of every station's sight get one of 1."""
        stations = self.summary.get("stations", {}).values()
        places_m = np.reshape([each["position_m"] for each in stations if each.get("rays_used")], (-1, 3))
        lat_rad, lon_rad = IONEX_GRID.nodes_rad
        away_km = distance_km(lat_rad[..., None], lon_rad[..., None], *lat_lon_rad(places_m))
        unseen = (away_km > SIGHT_KM).all(axis=-1).astype(float)
        for layers in self.folder.ionex_layers():
            yield replace(layers, values=layers.values | {"iri_share": unseen})

    def _stored(self) -> str:
        times_ms = self.map_times_ms
        return (
            f"the folder has those of {TimeSpan(times_ms[0], times_ms[-1])}"
            if times_ms
            else "the folder has none"
        )


def parse_time(text: str | None, flag: str, *, end_of_day: bool = False) -> int | None:
    """The time given to `flag`. With `end_of_day`, a date alone stands for its last second."""
    if text is None:
        return None
    with suppress(ValueError, OverflowError):
        if end_of_day and (day := date.fromisoformat(text.strip())):
            return from_utc(day) + DAY_MS - SECOND_MS
    try:
        return parse_utc(text)
    except InputError as error:
        raise UsageError(f"{flag}: {error}") from None
