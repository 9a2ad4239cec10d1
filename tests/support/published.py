"""The real filter with its shells, and what a subscriber has of each epoch."""

import numpy as np

from streamion.filter.coefficients import one_shell_coefficients
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.gnss.published import PublishedModel
from streamion.iri.background import open_background
from streamion.payloads import SIGMA_GRID
from streamion.scores.dstec import MARK_MS


def at_marks(epochs, interval_ms, held_out):
    """Every five minutes: the epoch, its estimate, the assimilated stations, and the subscribers' model."""
    ionosphere = IonosphereFilter(FilterSettings(), open_background("pyiri"), interval_ms=interval_ms)
    for epoch in epochs:
        assimilate = np.array([station.station not in held_out for station in epoch.stations], bool)
        estimate = ionosphere.update(epoch, assimilate)
        if epoch.time_ms % MARK_MS == 0:
            world = estimate.map
            one_shell = one_shell_coefficients(estimate)
            sigma_tecu = world.grid.sample(world.sigma_tecu, *SIGMA_GRID.nodes_rad)
            local_tecu = world.grid.sample(estimate.local_sigma_tecu, *SIGMA_GRID.nodes_rad)
            yield (
                epoch,
                estimate,
                assimilate,
                PublishedModel(one_shell, estimate.shells, SIGMA_GRID, sigma_tecu, local_tecu),
            )
