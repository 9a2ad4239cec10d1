"""The `regional` messages that go with each stored `coefficients` message: a gzip file for each mark."""

import gzip
import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.estimator.solution import Solution
from streamion.gnss.published import DAMAGE, PublishedModel, RegionLayer
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import gps_calendar
from streamion.payloads import regional_payload
from streamion.scores.dstec import MARK_MS
from streamion.store.disk import replace_file
from streamion.store.lines import json_lines
from streamion.store.writer import Writer


class RegionLayerWriter(Writer):
    """The writer of the regions' messages."""

    def add(self, solution: Solution) -> None:
        output, early_ms = self._output, -solution.time_ms % MARK_MS
        if solution.regional and early_ms < output.interval_ms:
            lines = json_lines(regional_payload(solution, region) for region in solution.regional)
            path = output.names.region_layers.path(output.out, gps_calendar(solution.time_ms + early_ms))
            replace_file(path, gzip.compress(lines, compresslevel=6, mtime=0))


def read_region_layers(path: Path) -> dict[str, RegionLayer]:
    """The layers by the region's name."""
    try:
        messages = map(json.loads, gzip.decompress(path.read_bytes()).splitlines())
        return {message["region"]: RegionLayer.read(message) for message in messages}
    except (*DAMAGE, OSError, EOFError, zlib.error) as error:
        raise InputError(f"it holds no regional messages ({error})") from None


@dataclass(frozen=True, slots=True)
class WithRegions:
    """A published model and the layers of all regions, of which each ray takes one.

    That is the smallest region around the ray's place, or else the smallest around its pierce point.
    """

    model: PublishedModel
    layers: dict[str, RegionLayer]

    def slant_tec(self, rays: Sightlines) -> Floats:
        return self._by_region(PublishedModel.slant_tec, rays)

    def slant_sigma(self, rays: Sightlines) -> Floats:
        return self._by_region(PublishedModel.slant_sigma, rays)

    def _by_region(
        self, evaluate: Callable[[PublishedModel, Sightlines], Floats], rays: Sightlines
    ) -> Floats:
        choice = np.full(len(rays.elevation_rad), -1)
        layers = sorted(self.layers.values(), key=_area_deg2)
        for lat_rad, lon_rad in [(rays.lat_rad, rays.lon_rad), rays.pierce_rad()]:
            for number, layer in enumerate(layers):
                inside = np.isfinite(layer.grid.sample(layer.correction_tecu, lat_rad, lon_rad))
                choice[inside & (choice < 0)] = number
        values = np.empty(len(choice))
        for number in np.unique(choice).tolist():
            rows = np.flatnonzero(choice == number)
            model = self.model if number < 0 else replace(self.model, region=layers[number])
            values[rows] = evaluate(model, rays.take(rows))
        return values


def _area_deg2(layer: RegionLayer) -> float:
    return (layer.grid.north_deg - layer.grid.south_deg) * (layer.grid.east_deg - layer.grid.west_deg)
