"""Slant TEC without code biases, for every ray.

Where the filter holds a ray's biases they are taken off its levelled phase. Where it holds none
(GLONASS, monitor stations, tables of phase alone) the phase is tied to the model, arc by arc.
"""

import numpy as np

from streamion.arcs.screening import is_impossible
from streamion.base.arrays import Floats, Ints, State
from streamion.base.stored import Stateful
from streamion.estimator.solution import CalibratedRays
from streamion.filter.estimate import Estimate
from streamion.gnss.epochs import NetworkEpoch, Rays
from streamion.gnss.signals import SATELLITE_SLOTS
from streamion.gnss.slant import Sightlines, to_vertical

_SMALLEST_SIGMA_TECU = 0.1
_ARC, _WEIGHT, _OFFSET, _SIGMA = range(4)  # the last two are sums, weighted


def tie_to_model(estimate: Estimate, rays: Sightlines) -> tuple[Floats, Floats, Floats]:
    """The model's slant TEC along each ray, its sigma, and the ray's weight in its arc's mean of both.

    The model's errors last as long as an arc, so averaging along it does not shrink the sigma.
    """
    sigma_tecu = estimate.map.slant_sigma(rays)
    weight = (np.sin(rays.elevation_rad) / np.maximum(sigma_tecu, _SMALLEST_SIGMA_TECU)) ** 2
    return (estimate.sky or estimate.map).slant_tec(rays), sigma_tecu, weight


class Calibrator(Stateful):
    """The real-time calibration of rays, which keeps each arc's tie to the model."""

    def __init__(self) -> None:
        self._stations: dict[str, int] = {}
        self._ties = np.zeros((0, SATELLITE_SLOTS, 4))

    def calibrate(self, epoch: NetworkEpoch, estimate: Estimate) -> CalibratedRays:
        rays = epoch.rays
        stec_tecu = rays.levelled_tecu - estimate.bias_tecu
        sigma_tecu = np.sqrt(rays.offset_variance_tecu2 + estimate.bias_sigma_tecu**2)
        tied = np.flatnonzero(
            np.isnan(stec_tecu) | is_impossible(stec_tecu, sigma_tecu, to_vertical(stec_tecu, rays))
        )
        station = self._rows(epoch)[epoch.ray_station[tied]]
        tie = tie_to_model(estimate, Sightlines.of_epoch(epoch, tied))
        stec_tecu[tied], sigma_tecu[tied] = self._along_arcs(station, rays.take(tied), *tie)
        bias_tecu = rays.levelled_tecu - stec_tecu
        return CalibratedRays(stec_tecu, sigma_tecu, bias_tecu, to_vertical(stec_tecu, rays))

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

    def _along_arcs(
        self, station: Ints, rays: Rays, mapped_tecu: Floats, sigma_tecu: Floats, weight: Floats
    ) -> tuple[Floats, Floats]:
        """Slant TEC and its sigma, from each arc's running mean of the model less the phase."""
        ties = self._ties[station, rays.satellite]
        ties[ties[:, _ARC] != rays.arc] = 0
        ties[:, _ARC] = rays.arc
        ties[:, _WEIGHT] += weight
        ties[:, _OFFSET] += weight * (mapped_tecu - rays.phase_tecu)
        ties[:, _SIGMA] += weight * sigma_tecu
        self._ties[station, rays.satellite] = ties
        return rays.phase_tecu + ties[:, _OFFSET] / ties[:, _WEIGHT], ties[:, _SIGMA] / ties[:, _WEIGHT]
