"""The code biases in the filter's state, their keys, and their datum."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.base.arrays import Bool, Bools, Float64, Floats, Int64, Ints, Table, find
from streamion.filter.constants import CONSTANTS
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

    The `joint` rows are, in order, the last states of the covariance. The others belong to receivers for
    which it has no room: each has a scalar filter of its own.
    """

    key: Int64
    tecu: Float64
    joint: Bool
    variance_tecu2: Float64
    """The prior variance of a new bias; afterwards the formal variance, with the datum imposed."""
    used_ms: Int64
    missed_tecu: Float64
    """The sum of a receiver's recent phase residuals: a change of TEC that the field has not followed."""
    rejections: Int64
    """The number of consecutive full updates at which all its rays were outliers."""
    prior_tecu: Float64
    prior_variance_tecu2: Float64
    """The published value that it started from, and that value's variance by now. NaN without one."""

    @classmethod
    def unknown(cls, key: Ints, time_ms: int) -> Self:
        size = len(key)
        sigma_tecu = np.where(
            receiver_of(key), CONSTANTS.unknown_receiver_tecu, CONSTANTS.unknown_satellite_tecu
        )
        return cls(
            key=key,
            tecu=np.zeros(size),
            joint=np.zeros(size, bool),
            variance_tecu2=sigma_tecu**2,
            used_ms=np.full(size, time_ms),
            missed_tecu=np.zeros(size),
            rejections=np.zeros(size, np.int64),
            prior_tecu=np.full(size, np.nan),
            prior_variance_tecu2=np.full(size, np.nan),
        )

    @property
    def in_orbit(self) -> Bools:
        return np.asarray(receiver_of(self.key) == 0)

    @property
    def kind(self) -> Ints:
        """One number for each system and signal pair."""
        satellite, pair = satellite_and_pair(self.key)
        return np.asarray(system_of(satellite) * _PAIR_SLOTS + pair)

    def rows(self, receiver: Ints, satellite: Ints, pair: Ints) -> tuple[Ints, Ints]:
        """The rows of each ray's satellite bias and of its receiver bias; -1 where there is none."""
        keys = np.append(satellite_keys(satellite, pair), receiver_keys(receiver, satellite, pair))
        rows, found = find(self.key, keys)
        rows = np.where(found, rows, -1)
        return rows[: len(pair)], rows[len(pair) :]

    def of_rays(self, satellite: Ints, receiver: Ints) -> tuple[Floats, Floats]:
        """Satellite plus receiver bias, and its sigma, from their `rows`. NaN where either is not held."""
        tecu, variance_tecu2 = np.append(self.tecu, np.nan), np.append(self.variance_tecu2, np.nan)
        return tecu[satellite] + tecu[receiver], np.sqrt(variance_tecu2[satellite] + variance_tecu2[receiver])

    def with_variances(self, covariance: Floats) -> Self:
        """With the variances that the covariance of the joint rows gives under the datum."""
        group, means, sign = self._datum()
        group, means, sign = group[self.joint], means[:, self.joint], sign[self.joint]
        with_means = means @ covariance
        of_means = np.sum(with_means * means, axis=1)
        variance_tecu2 = self.variance_tecu2.copy()
        crossed = 2 * sign * with_means[group, np.arange(len(group))]
        variance_tecu2[self.joint] = np.maximum(covariance.diagonal() + crossed + of_means[group], 0)
        return self.with_columns(variance_tecu2=variance_tecu2)

    def published(self, names: dict[int, str]) -> Biases:
        """The biases in nanoseconds, with the datum imposed. `names` has each receiver's station."""
        group, means, sign = self._datum()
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
            dcb_ns=(self.tecu + sign * (means @ self.tecu)[group]) / tecu_per_ns,
            sigma_ns=np.sqrt(self.variance_tecu2) / np.abs(tecu_per_ns),
        )

    def _datum(self) -> tuple[Ints, Floats, Floats]:
        """Each row's group (system and pair), the matrix that averages each group's satellites, and a sign.

        A group's mean is taken from its satellites and added to its receivers.
        """
        kinds, group = np.unique(self.kind, return_inverse=True)
        members = (group == np.arange(len(kinds))[:, None]) & self.in_orbit
        means = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
        return group, means, np.where(self.in_orbit, -1.0, 1.0)
