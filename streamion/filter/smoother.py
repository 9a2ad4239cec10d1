"""The smoother: estimates that use later data too.

The filter runs backwards from the last epoch to the first, turns, and runs forwards again. The two estimates
of each epoch are averaged by their sigmas. The backward ones wait in a temporary file.
"""

import pickle
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamion.base.arrays import Floats
from streamion.filter.constants import CONSTANTS
from streamion.filter.detail import Detail, lattice
from streamion.filter.estimate import Estimate
from streamion.filter.filter import IonosphereFilter
from streamion.filter.sky import Sky, one_shell_map
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.maps import IONEX_GRID


def smoothed(
    ionosphere: IonosphereFilter,
    epochs: Sequence[NetworkEpoch],
    monitor: Collection[str] = (),
    progress: Callable[[float], None] = lambda share: None,
) -> Iterator[tuple[NetworkEpoch, Estimate]]:
    """Each epoch with its final estimate, in order of time. `ionosphere` is a new filter.

    `epochs` is read twice, one at a time, so it may lie on disk. Five minutes between them will do.
    """

    def update(epoch: NetworkEpoch) -> Estimate:
        return ionosphere.update(
            epoch, np.array([each.station not in monitor for each in epoch.stations], bool)
        )

    with tempfile.TemporaryFile() as spool:
        starts = []
        ionosphere.turn_back()
        for epoch in reversed(epochs):
            starts.append(spool.tell())
            pickle.dump(replace(update(epoch), shells=None), spool)
            progress(len(starts) / len(epochs) / 2)
        ionosphere.turn_back()
        for epoch in epochs:
            spool.seek(starts.pop())
            yield epoch, _combined(update(epoch), pickle.load(spool))
            progress(1 - len(starts) / len(epochs) / 2)


def _combined(forward: Estimate, backward: Estimate) -> Estimate:
    """The passes share their slow states' data, so averaging them is taken to lower only the local sigma."""
    assert forward.sky and backward.sky and forward.local_sigma_tecu is not None
    assert backward.local_sigma_tecu is not None
    share, sigma_tecu = _share_and_sigma(forward.map.sigma_tecu, backward.map.sigma_tecu)
    sky = _mixed(forward.sky, backward.sky, share)
    bias_share, bias_sigma_tecu = _share_and_sigma(forward.bias_sigma_tecu, backward.bias_sigma_tecu)
    bias_tecu = bias_share * np.nan_to_num(forward.bias_tecu) + (1 - bias_share) * np.nan_to_num(
        backward.bias_tecu
    )
    shells, iri_share = sky.shells(), np.minimum(forward.map.iri_share, backward.map.iri_share)
    return replace(
        forward,
        map=one_shell_map(shells, sigma_tecu, sky.background_tecu, iri_share),
        used=forward.used | backward.used,
        rejected=forward.rejected & ~backward.used,
        bias_tecu=bias_tecu,
        bias_sigma_tecu=bias_sigma_tecu,
        shells=shells,
        catching_up=forward.catching_up and backward.catching_up,
        sky=sky,
        local_sigma_tecu=_local_sigma(
            share * forward.local_sigma_tecu, (1 - share) * backward.local_sigma_tecu
        ),
    )


def _local_sigma(forward: Floats, backward: Floats) -> Floats:
    """The sigma of a weighted mean, from each pass's sigma times its weight."""
    return np.asarray(np.sqrt(forward**2 + backward**2 + 2 * CONSTANTS.pass_correlation * forward * backward))


def _share_and_sigma(forward: Floats, backward: Floats) -> tuple[Floats, Floats]:
    """From two sigmas, the first estimate's weight and the mean's sigma. NaN is no estimate."""
    weights = np.nan_to_num(np.array([forward, backward]) ** -2.0)
    with np.errstate(invalid="ignore"):
        shares = weights / weights.sum(axis=0)
    return shares[0], np.sum(shares * np.nan_to_num([forward, backward]), axis=0)


def _mixed(forward: Sky, backward: Sky, share: Floats) -> Sky:
    """`share` is the forward sky's, at each node."""
    bumps = np.union1d(forward.detail.bumps, backward.detail.bumps)
    tecu = np.zeros(len(bumps))
    for detail, weight in [(forward.detail, share), (backward.detail, 1 - share)]:
        at_bumps = IONEX_GRID.sample(weight, *lat_lon_rad(lattice().centres[detail.bumps]))
        tecu[np.searchsorted(bumps, detail.bumps)] += at_bumps * detail.tecu
    return Sky(
        forward.time_ms,
        share.ravel() * forward.content_tecu + (1 - share.ravel()) * backward.content_tecu,
        share * forward.background_tecu + (1 - share) * backward.background_tecu,
        Detail(bumps, tecu),
    )
