"""The filter's part of a checkpoint. Stored names are spelt out here, in the order of each class's fields."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import State, Table
from streamion.base.stored import Stored
from streamion.filter.bias_states import BiasStates
from streamion.filter.observations import UsableRays
from streamion.filter.receivers import Receiver, ReceiverRegistry
from streamion.filter.shells.bias_corrections import BiasCorrections
from streamion.filter.shells.covariance import Gaussian
from streamion.filter.shells.layers import LayerFit
from streamion.filter.shells.solution import ShellSolution
from streamion.filter.shells.update import ShellRays, ShellState
from streamion.filter.state import FilterState, PhaseReferences
from streamion.gnss.biases import Biases
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.shells import Shells

T = TypeVar("T", bound=Table)

_COLUMNS: dict[type[Table], str] = {
    Biases: "owner receiver system pair dcb_ns sigma_ns",
    BiasStates: "key tecu joint variance_tecu2 used_ms missed_tecu refusals",
    ShellRays: "key pair arc phase_tecu lat_rad lon_rad elevation_rad azimuth_rad",
    PhaseReferences: "residual_tecu sigma_tecu weight refused",
    UsableRays: "key ray pair arc phase_tecu offset_tecu offset_variance_tecu2 roti_tecu_min "
    "slant lat_rad lon_rad",
}
_RECEIVER = Stored(Receiver, "number generation seen_ms misfits trusted misfitting jumped_ms")
_CORRECTIONS = Stored(BiasCorrections, "weight weighted_tecu")
_STATE = Stored(
    FilterState,
    "time_ms states biases information links anchors f107_sfu sigma_tecu iri_share activity weather_variance"
    " caught_up_ms",
)


def stored_table(table: Table) -> NDArray[np.void]:
    names = _COLUMNS[type(table)].split()
    return table.to_records().view(list(zip(names, table.DTYPES.values(), strict=True)))


def restored_table(kind: type[T], records: Any) -> T:
    return kind(*(np.array(records[name]) for name in _COLUMNS[kind].split()))


def stored_state(state: FilterState) -> State:
    biases, rays, references = map(stored_table, (state.biases, state.rays, state.references))
    return _STATE.pack(state, information=state.information, biases=biases, links=rays, anchors=references)


def restored_state(stored: State) -> FilterState:
    tables: dict[str, type[Table]] = {"biases": BiasStates, "links": UsableRays, "anchors": PhaseReferences}
    return _STATE.unpack(
        {"caught_up_ms": 0} | stored,
        **{name: restored_table(kind, stored[name]) for name, kind in tables.items()},
    )


def stored_shells(solution: ShellSolution) -> State:
    state = solution.state
    return {
        "time_ms": state.time_ms,
        "mean": state.states.mean,
        "covariance": state.states.covariance.T[np.triu_indices(len(state.states.mean))],
        "rays": stored_table(state.rays),
        "misfit": state.misfit,
        "site_weights": solution.fit.weights,
        "f107_sfu": solution.f107_sfu,
        "layers": solution.layers.snapshot(),
        "one_shell": [solution.one_shell.c_tecu, solution.one_shell.s_tecu],
        "corrections": stored_corrections(solution.corrections),
    }


def restored_shells(stored: State) -> ShellSolution:
    time_ms, size = stored["time_ms"], len(stored["mean"])
    upper = np.zeros((size, size), np.float32)
    upper[np.triu_indices(size)] = stored["covariance"]
    rays = restored_table(ShellRays, stored["rays"])
    return ShellSolution(
        ShellState(time_ms, Gaussian(stored["mean"], upper.T), rays, stored["misfit"]),
        LayerFit(stored["site_weights"]),
        Shells.restored(stored["layers"]),
        Coefficients(time_ms, *stored["one_shell"]),
        stored["f107_sfu"],
        restored_corrections(stored["corrections"]),
    )


def stored_corrections(corrections: BiasCorrections) -> State:
    return _CORRECTIONS.pack(corrections)


def restored_corrections(stored: State | None) -> BiasCorrections:
    return _CORRECTIONS.unpack(stored) if stored else BiasCorrections.empty()


def stored_receivers(receivers: ReceiverRegistry) -> State:
    stations = [[name, _RECEIVER.pack(each)] for name, each in receivers.by_station.items()]
    return {"count": receivers.count, "stations": stations}


def restored_receivers(stored: State) -> ReceiverRegistry:
    return ReceiverRegistry(
        {name: _RECEIVER.unpack(each) for name, each in stored["stations"]}, stored["count"]
    )
