"""Slant TEC without code biases, for every ray.

Where the filter holds a ray's biases they are taken off its levelled phase. Where it holds none
(GLONASS, monitor stations, a pair's first minutes) the phase is tied to the map, arc by arc.
"""

import numpy as np

from streamion.estimator.solution import CalibratedRays
from streamion.filter.estimate import Estimate
from streamion.gnss.arrays import Floats, Ints, State
from streamion.gnss.epochs import NetworkEpoch, Rays
from streamion.gnss.geodesy import slant_factor
from streamion.gnss.maps import IonosphereMap
from streamion.gnss.signals import SATELLITE_SLOTS

_SMALLEST_SIGMA_TECU = 0.1
_ARC, _WEIGHT, _OFFSET, _SIGMA = range(4)  # the last two are sums, weighted


class Calibrator:
    def __init__(self) -> None:
        self._stations: dict[str, int] = {}
        self._ties = np.zeros((0, SATELLITE_SLOTS, 4))

    def calibrate(self, epoch: NetworkEpoch, estimate: Estimate) -> CalibratedRays:
        rays = epoch.rays
        stec_tecu = rays.levelled_tecu - estimate.bias_tecu
        sigma_tecu = np.sqrt(rays.offset_variance_tecu2 + estimate.bias_sigma_tecu**2)
        loose = np.flatnonzero(np.isnan(stec_tecu))
        station = self._rows(epoch)[epoch.ray_station[loose]]
        stec_tecu[loose], sigma_tecu[loose] = self._tie(station, rays.take(loose), estimate.map)
        vtec_tecu = stec_tecu / slant_factor(rays.elevation_rad)
        return CalibratedRays(stec_tecu, sigma_tecu, rays.levelled_tecu - stec_tecu, vtec_tecu)

    def snapshot(self) -> State:
        where = np.flatnonzero(self._ties[..., _ARC])
        return {"stations": list(self._stations), "where": where, "ties": self._ties.reshape(-1, 4)[where]}

    def restore(self, state: State) -> None:
        self._stations = {name: row for row, name in enumerate(state["stations"])}
        self._ties = np.zeros((len(self._stations), SATELLITE_SLOTS, 4))
        self._ties.reshape(-1, 4)[state["where"]] = state["ties"]

    def _rows(self, epoch: NetworkEpoch) -> Ints:
        rows = [self._stations.setdefault(station.station, len(self._stations)) for station in epoch.stations]
        if len(self._stations) > len(self._ties):
            self._ties = np.pad(self._ties, ((0, len(self._stations) - len(self._ties)), (0, 0), (0, 0)))
        return np.array(rows, np.intp)

    def _tie(self, station: Ints, rays: Rays, ionosphere: IonosphereMap) -> tuple[Floats, Floats]:
        """The map's errors last as long as an arc, so averaging along it does not shrink the sigma."""
        layers = np.stack([ionosphere.vtec_tecu, ionosphere.sigma_tecu])
        vertical = ionosphere.grid.sample(layers, rays.pierce_lat_rad, rays.pierce_lon_rad)
        mapped_tecu, sigma_tecu = vertical * slant_factor(rays.elevation_rad)
        weight = (np.sin(rays.elevation_rad) / np.maximum(sigma_tecu, _SMALLEST_SIGMA_TECU)) ** 2
        ties = self._ties[station, rays.satellite]
        ties[ties[:, _ARC] != rays.arc] = 0
        ties[:, _ARC] = rays.arc
        ties[:, _WEIGHT] += weight
        ties[:, _OFFSET] += weight * (mapped_tecu - rays.phase_tecu)
        ties[:, _SIGMA] += weight * sigma_tecu
        self._ties[station, rays.satellite] = ties
        return rays.phase_tecu + ties[:, _OFFSET] / ties[:, _WEIGHT], ties[:, _SIGMA] / ties[:, _WEIGHT]
