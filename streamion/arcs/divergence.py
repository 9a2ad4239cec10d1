"""Code and phase that part slowly, found in each link's two-minute means of the last hour.

Code minus phase is constant along an arc, but for multipath and the receiver's temperature. A *rise* is how
far a straight line through the newest means climbs. It is taken over several windows at once, so a fast drift
shows in a short one and a slow drift in a long one. The limits lie above what IGS and EUREF stations reach.
"""

import numpy as np
from numpy.typing import NDArray

from streamion.arcs.links import CODE_OFFSET, DRIFTING_PHASE, MIXED_SIGNALS, Links
from streamion.base.arrays import Bools, Floats, Ints, group_median, run_starts
from streamion.gnss.signals import SYSTEMS, system_of
from streamion.gnss.time import MINUTE_MS

BLOCK_MS = 2 * MINUTE_MS
_WINDOWS = np.array([5, 6, 8, 12, 16, 24, 32])  # in blocks
_BLOCKS = int(_WINDOWS[-1])
LONGEST_WINDOW_MS = _BLOCKS * BLOCK_MS
_CALM_MS = 30 * MINUTE_MS  # without a drift, to be trusted again

FIELDS = [  # their names are part of the checkpoint's format. A pair is code minus phase, then phase
    ("sums_tecu", "<f8", 2),
    ("samples", "<i2"),
    ("means_tecu", "<f8", 2),
    ("blocks", "i1"),  # how many means in a row there have been
    ("steps_tecu", "<f2", (2, _BLOCKS)),  # from each mean to the next, newest last
    ("receiver_drifts", "?"),
    ("link_drifts", "?"),
    ("votes", "<f4"),
    ("mixed", "?"),
    ("code_offset", "?"),
]

_LOWEST_SINE, _LINK_SINE, _HIGH_SINE = np.sin(np.radians([15, 25, 30]))
_LINKS_TO_JUDGE = 4
_LINKS_FOR_SCATTER = 6  # fewer may agree by chance, so they must rise by more sigmas
_USUAL_NOISE_TECU = 2.0  # of a step at the zenith
_LARGEST_STEP_TECU = 1000.0
_RECEIVER_RISE_TECU = 2.0
_WILDEST_ERROR_TECU = 2.0  # of a system's mean rise. Beyond it, the code is too poor to judge by
_WILDEST_SCATTER_TECU = 5.0  # the same, of its links' rises
_LINK_RISE_TECU = np.array([5.0, 22.0, 5.0, 22.0, 5.0])  # by system, at the zenith
_SIGMAS = 3.0
_JUMP_SHARE = 0.5  # if two steps in a row make up more of a rise, a bias has jumped
_VOTE_SHARES = (_WINDOWS >= 8) / _WINDOWS  # each window votes once in its own length
_VOTING_TECU, _BENEFIT_OF_DOUBT, _VOTES_AGAINST = 1.5, 0.3, 10.0
_FROZEN_TECU = 0.005
_OFFSET_TECU = np.array([140.0, 140.0, 140.0, 220.0, 140.0])  # by system: more than its satellites' biases


def _rise_weights(blocks: int) -> Floats:
    """What each step adds to the rise of the least-squares line through the last `blocks` steps."""
    place = np.arange(1, blocks + 1)
    weight = place * (blocks + 1 - place)
    return np.pad(blocks * weight / weight.sum(), (_BLOCKS - blocks, 0))


_RISE_WEIGHTS = np.column_stack([_rise_weights(blocks) for blocks in _WINDOWS]).astype(np.float32)


def follow(
    state: NDArray[np.void], links: Links, station: Ints, sine: Floats, unbroken: Bools, time_ms: int
) -> None:
    """Take in one epoch, and judge the links whose block it ends. `sine` is of the elevation, or NaN."""
    unbroken, system = unbroken & ~(sine < _LOWEST_SINE), system_of(links.satellite)
    _spread_verdicts(state, station, system)
    ended = state["last_ms"] // BLOCK_MS != time_ms // BLOCK_MS
    if len(rows := np.flatnonzero(unbroken & ended)):
        closed = state.take(rows)
        _end_block(closed)
        block_ms = np.maximum(time_ms - closed["last_ms"], BLOCK_MS)
        _judge(closed, station[rows], system[rows], sine[rows], block_ms)
        state.put(rows, closed)
        _spread_verdicts(state, station, system, by=unbroken & ended)
    going_on, sums_tecu = unbroken & ~ended, state["sums_tecu"]
    sums_tecu[:, 0] = sums_tecu[:, 0] * going_on + links.code_tecu - links.phase_tecu
    sums_tecu[:, 1] = sums_tecu[:, 1] * going_on + links.phase_tecu
    state["samples"] = state["samples"] * going_on + 1
    state["blocks"] *= unbroken
    state["votes"] *= state["mixed"] | (time_ms - state["last_ms"] < _CALM_MS)


def marks(state: NDArray[np.void]) -> Ints:
    """Each link's key in `UNUSABLE`, or zero."""
    mark = np.zeros(len(state), np.int32)
    mark[state["code_offset"]] = CODE_OFFSET
    mark[state["mixed"]] = MIXED_SIGNALS
    mark[state["link_drifts"] | state["receiver_drifts"]] = DRIFTING_PHASE
    return mark


def _spread_verdicts(state: NDArray[np.void], station: Ints, system: Ints, by: Bools | None = None) -> None:
    """Gives all links of a receiver, or of its system, the verdict of most of the links `by`."""
    for name, group in (("receiver_drifts", station), ("mixed", station * len(SYSTEMS) + system)):
        if state[name].any():
            votes = np.bincount(group, np.where(state[name], 1, -1) * (True if by is None else by))[group]
            state[name] = np.where(votes == 0, state[name], votes > 0)


def _end_block(state: NDArray[np.void]) -> None:
    means_tecu, steps_tecu = state["sums_tecu"] / state["samples"][:, None], state["steps_tecu"]
    steps_tecu[..., :-1] = steps_tecu[..., 1:]
    steps_tecu[..., -1] = np.clip(means_tecu - state["means_tecu"], -_LARGEST_STEP_TECU, _LARGEST_STEP_TECU)
    steps_tecu[state["blocks"] == 0] = 0
    state["means_tecu"], state["blocks"] = means_tecu, np.minimum(state["blocks"], _BLOCKS) + 1


def _judge(state: NDArray[np.void], station: Ints, system: Ints, sine: Floats, block_ms: Ints) -> None:
    windows = _Windows(state, station, system, sine, block_ms)
    drifts, calm = windows.receiver_drift()
    trusted = (np.bincount(station, windows.has_long) >= _LINKS_TO_JUDGE) & (np.bincount(station, ~calm) == 0)
    state["receiver_drifts"] &= ~trusted[station]
    state["receiver_drifts"] |= np.bincount(station, drifts)[station] > 0
    drifts, calm = windows.link_drift(_LINK_RISE_TECU[system])
    state["link_drifts"] = drifts | (state["link_drifts"] & ~calm)
    votes = windows.votes(state["votes"]) * ~state["receiver_drifts"]
    state["votes"] = np.where(windows.frozen(), -_VOTES_AGAINST, votes)
    state["mixed"] = (state["votes"] <= -_VOTES_AGAINST) | (state["mixed"] & (state["votes"] < 0))
    _judge_code_offsets(state, station, system, sine)


class _Windows:
    """The rises of some links, a row for each link and a column for each window.

    A group is one system at one station, and its links are neighbours. Each test of a drift returns, for
    each link, whether it finds one and whether it rules one out.
    """

    def __init__(
        self, state: NDArray[np.void], station: Ints, system: Ints, sine: Floats, block_ms: Ints
    ) -> None:
        self._station = station
        self._starts, self._group = run_starts(station * len(SYSTEMS) + system)
        self._steps_tecu, self._phase_steps_tecu = state["steps_tecu"].astype(np.float32).swapaxes(0, 1)
        self._rise_tecu = self._steps_tecu @ _RISE_WEIGHTS
        self._blocks, span_ms = state["blocks"][:, None], block_ms[:, None] * _WINDOWS
        self._full = (self._blocks > _WINDOWS) & (span_ms <= LONGEST_WINDOW_MS)
        self._long = self._full & (span_ms >= _CALM_MS)
        self.has_long = self._long.any(axis=1)
        self._count = self._sum(self._full.astype(float))

        # A steady drift is no noise: second differences have three times the variance of a step.
        squares_tecu2 = np.sum(np.diff(self._steps_tecu) ** 2, axis=1, keepdims=True) / 3
        self._noise_tecu = np.sqrt((squares_tecu2 + _USUAL_NOISE_TECU**2) / self._blocks)
        self._sine = np.fmax(sine, 0)[:, None]
        self._weight = self._full * self._sine**2
        self._total = self._sum(self._weight) + 1e-9
        self._weighed = self._sum(1.0 * (self._weight > 0))  # a satellite without an orbit is no witness
        self._mean_tecu = self._sum(self._weight * self._rise_tecu) / self._total
        self._squares_tecu2 = self._weight * (self._rise_tecu - self._mean_tecu) ** 2

    def receiver_drift(self) -> tuple[Bools, Bools]:
        """A system's links rise together, by far more than they differ."""
        size_tecu, judged = np.abs(self._mean_tecu), self._weighed >= _LINKS_TO_JUDGE
        variance_tecu2 = self._sum(self._squares_tecu2) / self._total / np.maximum(self._weighed - 1, 1)
        error_tecu = np.sqrt(np.max(variance_tecu2 * judged, axis=1, keepdims=True))
        noise_tecu = np.sqrt(self._sum((self._weight * self._noise_tecu) ** 2)) / self._total
        sigmas = _SIGMAS * np.maximum(_LINKS_FOR_SCATTER / np.maximum(self._weighed, 1), 1) ** 2
        drifts = judged & (size_tecu > _RECEIVER_RISE_TECU + sigmas * error_tecu + noise_tecu)
        if drifts.any():
            wild = np.where(error_tecu[:, 0] > _WILDEST_ERROR_TECU, 1, -1) * judged[:, 0]
            drifts &= (np.bincount(self._station, wild) < 0)[self._station, None]
            weight = (self._blocks > np.arange(_BLOCKS, 0, -1)) * self._sine**2
            mean_steps_tecu = self._sum(weight * self._steps_tecu) / (self._sum(weight) + 1e-9)
            drifts &= _largest_jump_tecu(mean_steps_tecu) < _JUMP_SHARE * size_tecu
        calm = ~judged | (size_tecu < _RECEIVER_RISE_TECU + 2 * error_tecu)
        return drifts.any(axis=1), np.all(calm, axis=1, where=self._long)

    def link_drift(self, floor_tecu: Floats) -> tuple[Bools, Bools]:
        """One link rises far more than the others of its system scatter."""
        size_tecu = np.abs(self._rise_tecu)
        beyond_noise_tecu = (size_tecu - _SIGMAS * self._noise_tecu) * self._sine
        drifts = self._full & (beyond_noise_tecu > floor_tecu[:, None]) & (self._sine > _LINK_SINE)
        if drifts.any():
            own_tecu2 = self._squares_tecu2 * self._total / np.maximum(self._total - self._weight, 1e-6)
            others_tecu2 = (self._sum(self._squares_tecu2) - own_tecu2) / np.maximum(self._weighed - 2, 1)
            scatter_tecu = np.sqrt(others_tecu2.max(axis=1, keepdims=True, initial=0))
            drifts &= beyond_noise_tecu > floor_tecu[:, None] + _SIGMAS * scatter_tecu
            drifts &= scatter_tecu < _WILDEST_SCATTER_TECU
            drifts &= _largest_jump_tecu(self._steps_tecu) < _JUMP_SHARE**2 * size_tecu
        return drifts.any(axis=1), self.has_long & np.all(beyond_noise_tecu < 0, axis=1, where=self._long)

    def votes(self, so_far: Floats) -> Floats:
        """Each group's running total of votes on whether code moves at least half as far as phase.

        The votes count with and without what the links share, whichever is kinder: neither a jump of the
        receiver's bias nor one drifting link must decide.
        """
        rises_tecu = np.array([self._phase_steps_tecu @ _RISE_WEIGHTS, self._rise_tecu]) * self._full
        shared_tecu = np.array([self._sum(each) for each in rises_tecu]) / np.maximum(self._count, 1)
        votes = np.maximum(
            *(
                self._sum(_vote(*each) @ _VOTE_SHARES)
                for each in (rises_tecu, (rises_tecu - shared_tecu) * self._full)
            )
        )
        total = np.minimum.reduceat(so_far, self._starts)[self._group] + votes
        return np.asarray(np.clip(total, -1.5 * _VOTES_AGAINST, 0))

    def frozen(self) -> Bools:
        """Whether the phase of most of a group stands still while its code does not: one phase is a copy."""
        frozen = np.all(np.abs(self._phase_steps_tecu[:, -2:]) < _FROZEN_TECU, axis=1)
        frozen &= np.abs(self._steps_tecu[:, -2]) > _FROZEN_TECU
        count = self._sum(frozen.astype(float))
        return (count >= _LINKS_TO_JUDGE - 1) & (count > 2 / 3 * self._sum(1.0 * (self._blocks[:, 0] > 2)))

    def _sum(self, values: Floats) -> Floats:
        """For each link, the sum over its group."""
        return np.asarray(np.add.reduceat(values, self._starts).take(self._group, axis=0))


def _vote(phase_tecu: Floats, parting_tecu: Floats) -> Floats:
    """A link's vote, which nears 1 or -1 as its phase moves more. Noise makes under half of them negative."""
    squares_tecu2 = phase_tecu**2
    lag_tecu2 = np.clip(phase_tecu * parting_tecu, -squares_tecu2, 0)
    vote_tecu2 = (1 + _BENEFIT_OF_DOUBT) * squares_tecu2 + 2 * lag_tecu2
    return np.asarray(vote_tecu2 / (squares_tecu2 + _VOTING_TECU**2))


def _largest_jump_tecu(steps_tecu: Floats) -> Floats:
    """The largest jump in each window. One within a block shows in two steps."""
    newest_first_tecu = np.abs(steps_tecu[:, 1:] + steps_tecu[:, :-1])[:, ::-1]
    return np.asarray(np.maximum.accumulate(newest_first_tecu, axis=1)[:, _WINDOWS - 2])


def _judge_code_offsets(state: NDArray[np.void], station: Ints, system: Ints, sine: Floats) -> None:
    """Flags a high satellite whose code is further from its peers' than biases and the ionosphere explain."""
    code_tecu = state["means_tecu"][:, 0] + state["means_tecu"][:, 1]
    kind = (station * len(SYSTEMS) + system << 32) + state["tracking"]
    _, peers, counts = np.unique(kind, return_inverse=True, return_counts=True)
    apart_tecu = np.abs(code_tecu - group_median(code_tecu, peers, len(counts))[peers])
    limit_tecu, judged = _OFFSET_TECU[system], counts[peers] >= _LINKS_TO_JUDGE
    state["code_offset"] &= ~judged | (apart_tecu > limit_tecu / 2)
    if (far := judged & (sine > _HIGH_SINE) & (apart_tecu > limit_tecu)).any():
        far &= (state["blocks"] > 1) & (np.abs(state["steps_tecu"][:, 0, -1]) < limit_tecu / 10)  # no blunder
        scatter_tecu = group_median(apart_tecu, peers, len(counts))[peers]
        state["code_offset"] |= far & (apart_tecu > limit_tecu + _SIGMAS * scatter_tecu)
