"""Each region's state in a few numbers."""

from collections.abc import Sequence

import numpy as np

from streamion.alerts.gradient import Gradient, index
from streamion.alerts.hourly import HourlyGradient
from streamion.alerts.network import Network, Samples
from streamion.alerts.results import RegionIndices
from streamion.base.arrays import Floats
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.maps import IONEX_GRID, ONLY_IRI_SHARE, IonosphereMap
from streamion.gnss.regions import Region
from streamion.gnss.time import HOUR_MS


class Indices:
    """The regions that have indices, and each cell's weight in them."""

    def __init__(self, regions: Sequence[Region], hourly: HourlyGradient) -> None:
        self._regions, self._hourly = regions, hourly
        self._weights = np.array([region.area_weights(IONEX_GRID).ravel() for region in regions])
        self._cells = [np.flatnonzero(weights) for weights in self._weights]

    def of(
        self, network: Network, ionosphere: IonosphereMap, percent: Floats, roti: Samples, gradient: Gradient
    ) -> dict[str, RegionIndices]:
        """Each region's indices. Means are by area; ROTI and the gradient are 95th percentiles."""
        vtec_tecu = ionosphere.vtec_tecu.ravel()
        measured_tecu = np.where(ionosphere.iri_share.ravel() < ONLY_IRI_SHARE, vtec_tecu, np.nan)
        layers = np.array([vtec_tecu, ionosphere.iri_share.ravel(), percent.ravel()])
        known = np.isfinite(layers)
        with np.errstate(invalid="ignore"):
            means = (self._weights @ np.where(known, layers, 0).T) / (self._weights @ known.astype(float).T)
        station_deg = np.degrees(lat_lon_rad(network.up))
        result = {}
        for region, cells, row in zip(self._regions, self._cells, means.tolist(), strict=True):
            mean_tecu, iri_share, mean_percent = row
            samples_mm_km = gradient.within(region.contains(*station_deg))
            result[region.name] = RegionIndices(
                mean_tecu,
                float(np.fmax.reduce(vtec_tecu[cells])),
                iri_share,
                mean_percent,
                index(roti.value[region.contains(roti.lat_deg, roti.lon_deg)], at_least=1),
                index(samples_mm_km),
                self._hourly.add(network.time_ms // HOUR_MS, region.name, samples_mm_km),
                float(np.fmax.reduce(measured_tecu[cells])),
            )
        return result
