"""The migration of format 1's two filters to the present one.

Their states stood for other functions, so the filter goes on from what they last published: the shells or
else the one-shell map, with its sigma, and the biases.
"""

from dataclasses import replace

import numpy as np

from streamion.base.arrays import State
from streamion.base.stored import encode
from streamion.filter.bias_states import BiasStates, receiver_of
from streamion.filter.divergence import Divergences
from streamion.filter.priors import Seed
from streamion.filter.receivers import Receiver, ReceiverRegistry
from streamion.gnss.geodesy import thin_shell
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.shells import Shells

_INFLATION = 1.8  # format 1's published sigmas over its formal ones
_SHARED_TECU = 2.0  # the error of the level, which its receivers' biases took up
_WEIGHT_OF_NO_CORRECTION = 20.0


def upgrade_filter(estimator: State) -> None:
    """Replace the filter's and the published model's parts of an estimator's state."""
    old, model = estimator["filter"], _published(estimator)
    receivers = {name: _receiver(each) for name, each in old["receivers"]["stations"]}
    registry = ReceiverRegistry(receivers, old["receivers"]["count"])
    seed = None
    if model and (belief := old["belief"]):
        grids = (belief[name].reshape(IONEX_GRID.shape) for name in ("sigma_tecu", "iri_share"))
        seed = Seed(model, next(grids), next(grids), belief["f107_sfu"], _biases(old))
    filter_state = {"receivers": registry, "names": registry.names(), "lagged_sfu": old["lagged_sfu"]}
    estimator["filter"] = encode(filter_state | {"divergences": Divergences(), "state": None, "seed": seed})
    estimator["published"] = encode(model)


def _published(estimator: State) -> Shells | None:
    if layers := estimator.get("published_shells"):
        return Shells(
            tuple(Coefficients(s["time_ms"], s["c"], s["s"], thin_shell(s["height_km"])) for s in layers)
        )
    return Shells((Coefficients(*estimator["published"]),)) if estimator["published"] else None


def _receiver(old: State) -> Receiver:
    level_misfit, _, misfit = old["misfits"]
    return replace(Receiver(**old), misfits=[level_misfit, misfit])


def _biases(old: State) -> BiasStates:
    """The second release corrected each receiver's biases by the shells' mean residual."""
    table = old["belief"]["biases"]
    receiver, tecu = receiver_of(table["key"]), table["tecu"].copy()
    if corrections := old.get("corrections"):
        correction_tecu = corrections["weighted_tecu"] / (corrections["weight"] + _WEIGHT_OF_NO_CORRECTION)
        tecu += correction_tecu[np.where(receiver < len(correction_tecu), receiver, 0)]
    return BiasStates.unknown(table["key"].copy(), 0).with_columns(
        tecu=tecu,
        variance_tecu2=_INFLATION**2 * table["variance_tecu2"] + (receiver > 0) * _SHARED_TECU**2,
        used_ms=table["used_ms"].copy(),
    )
