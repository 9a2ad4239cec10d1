"""Which code biases the filter holds, and how they are published."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from streamion.gnss.arrays import Bools, Floats, Ints, Table
from streamion.gnss.biases import Biases
from streamion.gnss.signals import SATELLITE_SLOTS, SIGNAL_SLOTS, bias_tecu_per_ns, satellite_name, system_of

_PAIR_SLOTS = SIGNAL_SLOTS**2


def satellite_keys(satellite: Ints, pair: Ints) -> Ints:
    return satellite.astype(np.int64) * _PAIR_SLOTS + pair


def receiver_keys(receiver: Ints | int, satellite: Ints, pair: Ints) -> Ints:
    """Receivers are numbered from 1, so these keys sort after every satellite's."""
    return satellite_keys(receiver * SATELLITE_SLOTS + system_of(satellite).astype(np.int64) * 100, pair)


def receiver_of(key: Ints) -> Ints:
    """Zero for a satellite's key."""
    return key // (_PAIR_SLOTS * SATELLITE_SLOTS)


def satellite_and_pair(key: Ints) -> tuple[Ints, Ints]:
    """A receiver's key gives its system's satellite number zero."""
    return key // _PAIR_SLOTS % SATELLITE_SLOTS, key % _PAIR_SLOTS


@dataclass(frozen=True, slots=True, eq=False)
class BiasStates(Table):
    """A row for each satellite or receiver and signal pair, in order of `key`.

    The `joint` rows are, in order, the first states of the information matrix. The others belong
    to receivers for which the matrix has no room, and follow the map one by one.
    """

    key: Ints
    tecu: Floats
    joint: Bools
    variance_tecu2: Floats
    """With the datum imposed."""
    used_ms: Ints
    residual_tecu: Floats
    """A receiver's median residual when it was last used."""
    refusals: Ints
    """The steps in a row at which all its rays were outliers."""

    DTYPES: ClassVar[dict[str, str]] = {
        "key": "<i8",
        "tecu": "<f8",
        "joint": "?",
        "variance_tecu2": "<f8",
        "used_ms": "<i8",
        "residual_tecu": "<f8",
        "refusals": "<i8",
    }

    def datum(self) -> tuple[Ints, Floats, Floats]:
        """Each row's group (system and pair); the groups' means over satellites, as weights; each row's sign.

        The published bias is `tecu + sign * (weights @ tecu)[group]`.
        """
        satellite, pair = satellite_and_pair(self.key)
        kinds, group = np.unique(system_of(satellite) * _PAIR_SLOTS + pair, return_inverse=True)
        in_orbit = receiver_of(self.key) == 0
        members = (group == np.arange(len(kinds))[:, None]) & in_orbit
        return (
            group,
            members / np.maximum(members.sum(axis=1, keepdims=True), 1),
            np.where(in_orbit, -1.0, 1.0),
        )

    def published(self, names: dict[int, str]) -> Biases:
        """`names` has each receiver's station."""
        group, weights, sign = self.datum()
        satellite, pair = satellite_and_pair(self.key)
        system, receiver = system_of(satellite), receiver_of(self.key)
        _, first = np.unique(group, return_index=True)
        tecu_per_ns = np.array([bias_tecu_per_ns(int(system[row]), int(pair[row])) for row in first])[group]
        owners = [
            names[number] if number else satellite_name(vehicle)
            for number, vehicle in zip(receiver.tolist(), satellite.tolist(), strict=True)
        ]
        return Biases(
            owner=np.array(owners, Biases.DTYPES["owner"]),
            receiver=receiver > 0,
            system=system.astype(Biases.DTYPES["system"]),
            pair=pair.astype(Biases.DTYPES["pair"]),
            dcb_ns=(self.tecu + sign * (weights @ self.tecu)[group]) / tecu_per_ns,
            sigma_ns=np.sqrt(self.variance_tecu2) / np.abs(tecu_per_ns),
        )
