"""Each region's state in a few numbers."""

from collections.abc import Sequence

import numpy as np

from streamion.alerts.gradient import Gradient, index
from streamion.alerts.network import Network, Samples
from streamion.alerts.results import RegionIndices
from streamion.gnss.arrays import Floats
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.maps import IONEX_GRID, IonosphereMap
from streamion.gnss.regions import Region


class Indices:
    def __init__(self, regions: Sequence[Region]) -> None:
        self._regions = regions
        self._weights = np.array([region.area_weights(IONEX_GRID).ravel() for region in regions])
        self._cells = [np.flatnonzero(weights) for weights in self._weights]

    def of(
        self, network: Network, ionosphere: IonosphereMap, percent: Floats, roti: Samples, gradient: Gradient
    ) -> dict[str, RegionIndices]:
        """Means are by area. ROTI and the gradient are 95th percentiles."""
        vtec_tecu, known = ionosphere.vtec_tecu.ravel(), np.isfinite(percent).ravel()
        layers = np.array(
            [vtec_tecu, ionosphere.iri_share.ravel(), np.where(known, percent.ravel(), 0), known]
        )
        station_deg = np.degrees(lat_lon_rad(network.up))
        result = {}
        for region, cells, means in zip(self._regions, self._cells, self._weights @ layers.T, strict=True):
            mean_tecu, iri_share, known_percent, known_share = means.tolist()
            result[region.name] = RegionIndices(
                mean_tecu,
                float(vtec_tecu[cells].max()),
                iri_share,
                known_percent / known_share if known_share else np.nan,
                index(roti.value[region.contains(roti.lat_deg, roti.lon_deg)], at_least=1),
                index(gradient.within(region.contains(*station_deg))),
            )
        return result
