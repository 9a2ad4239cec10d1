"""The normal equations of a day: harmonics for each set, and one bias for each satellite and receiver.

A ray's equation, in VTEC: levelled / slant factor = harmonics + (satellite + receiver) / slant factor.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from streamion.base.arrays import Floats, Ints, runs
from streamion.batch.arcs import DayArcs, RaySamples
from streamion.gnss.harmonics import MAX_DEGREE, basis
from streamion.gnss.signals import DELAY_M_HZ2_PER_TECU
from streamion.gnss.time import SECOND_MS

TERMS = (MAX_DEGREE + 1) ** 2
SAMPLE_MS = 30 * SECOND_MS
PAPER_TECU = DELAY_M_HZ2_PER_TECU / 40.28e16  # the paper's TECU for one of ours: its constant is 40.28
_CHUNK_RAYS = 2048


@dataclass(frozen=True, slots=True)
class SetNormals:
    """The normal equations of one two-hour set's harmonics."""

    matrix: Floats
    vector: Floats
    cross: Floats
    """By bias and harmonic."""
    rays: int


@dataclass(frozen=True, slots=True)
class DayNormals:
    """A day's normal equations. The biases, in TECU, are those of `satellites` and then of `receivers`."""

    start_ms: int
    sets: dict[int, SetNormals]
    """Only those with rays."""
    satellites: Ints
    receivers: tuple[str, ...]
    bias_matrix: Floats
    bias_vector: Floats
    squares_tecu2: float
    """The weighted sum of the squared observations."""
    ray_weight: float
    """The weight of a ray with P1: 1 at 30 s, and more where it stands for a longer interval."""
    rays: Ints
    """The number of rays of each bias."""
    p1_rays: Ints


def normal_equations(day: DayArcs, c1_weight: float, interval_ms: int = SAMPLE_MS) -> DayNormals | None:
    """A day's normal equations.

    An arc without P1 has `c1_weight` against 1. None if there is no ray to use.
    """
    arcs, ray_weight = day.arcs, interval_ms / SAMPLE_MS
    weight = ray_weight * np.where(arcs.has_p1, 1.0, c1_weight) * ~arcs.young
    rays = np.zeros(len(arcs), np.int64)
    for samples in day.sets.values():
        rays += np.bincount(samples.arc, minlength=len(arcs)) * (weight > 0)
    used = np.flatnonzero(rays)
    if not len(used):
        return None
    satellites, satellite = np.unique(arcs.satellite[used], return_inverse=True)
    receivers, receiver = np.unique(arcs.receiver[used], return_inverse=True)
    owners = sparse.csr_array(
        (np.ones(2 * len(used)), (np.append(satellite, len(satellites) + receiver), np.tile(used, 2))),
        shape=(len(satellites) + len(receivers), len(arcs)),
    )

    sets, sums = {}, np.zeros((3, len(arcs)))
    for place, samples in sorted(day.sets.items()):
        rows = np.flatnonzero(weight[samples.arc])
        if len(rows):
            ordered = samples.take(rows[np.argsort(samples.arc[rows], kind="stable")])
            sets[place], set_sums = _set_normals(ordered, arcs.offset_tecu, weight, owners)
            sums += set_sums
    return DayNormals(
        day.start_ms,
        sets,
        satellites,
        tuple(day.receivers[number] for number in receivers.tolist()),
        bias_matrix=((owners * sums[0]) @ owners.T).toarray(),
        bias_vector=owners @ sums[1],
        squares_tecu2=float(sums[2].sum()),
        ray_weight=ray_weight,
        rays=(owners @ rays).astype(int),
        p1_rays=(owners @ (rays * arcs.has_p1)).astype(int),
    )


def _set_normals(
    samples: RaySamples, offset_tecu: Floats, weight: Floats, owners: sparse.csr_array
) -> tuple[SetNormals, Floats]:
    """The normal equations of one two-hour set.

    From samples in order of arc. Also each arc's sums of bias², bias times observed, and observed².
    """
    root_weight = np.sqrt(weight[samples.arc])
    bias = root_weight / samples.slant_factor
    observed = bias * PAPER_TECU * (samples.phase_tecu + offset_tecu[samples.arc])
    matrix, vector, by_arc = np.zeros((TERMS, TERMS)), np.zeros(TERMS), np.zeros((len(weight), TERMS))
    for start in range(0, len(samples), _CHUNK_RAYS):
        rows = slice(start, start + _CHUNK_RAYS)
        design = basis(samples.lat_rad[rows], samples.lon_rad[rows])
        design *= root_weight[rows]
        matrix += design @ design.T
        vector += design @ observed[rows]
        for arc, span in runs(samples.arc[rows]):
            by_arc[arc] += design[:, span] @ bias[rows][span]
    sums = [np.bincount(samples.arc, each, len(weight)) for each in (bias**2, bias * observed, observed**2)]
    return SetNormals(matrix, vector, owners @ by_arc, len(samples)), np.array(sums)
