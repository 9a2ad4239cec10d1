"""The filter's part of a checkpoint. Stored names are spelt out here, in the order of each class's fields."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamion.filter.bias_states import BiasStates
from streamion.filter.observations import UsableRays
from streamion.filter.receivers import Receiver, ReceiverRegistry
from streamion.filter.state import FilterState, PhaseReferences
from streamion.gnss.arrays import State, Table
from streamion.gnss.biases import Biases
from streamion.gnss.stored import Stored

T = TypeVar("T", bound=Table)

_COLUMNS: dict[type[Table], str] = {
    Biases: "owner receiver system pair dcb_ns sigma_ns",
    BiasStates: "key tecu joint variance_tecu2 used_ms missed_tecu refusals",
    PhaseReferences: "residual_tecu sigma_tecu weight refused",
    UsableRays: "key ray pair arc phase_tecu offset_tecu offset_variance_tecu2 roti_tecu_min "
    "slant lat_rad lon_rad",
}
_RECEIVER = Stored(Receiver, "number generation seen_ms misfits trusted misfitting jumped_ms")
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


def stored_receivers(receivers: ReceiverRegistry) -> State:
    stations = [[name, _RECEIVER.pack(each)] for name, each in receivers.by_station.items()]
    return {"count": receivers.count, "stations": stations}


def restored_receivers(stored: State) -> ReceiverRegistry:
    return ReceiverRegistry(
        {name: _RECEIVER.unpack(each) for name, each in stored["stations"]}, stored["count"]
    )
