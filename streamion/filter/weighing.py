"""How far to believe each ray at a step. Rays are judged against the map that has followed the phase."""

from dataclasses import dataclass

import numpy as np

from streamion.filter.belief import Belief
from streamion.filter.bias_states import BiasStates, receiver_of
from streamion.filter.follower import Followed
from streamion.filter.links import Noise, change_growth
from streamion.filter.receivers import Receivers
from streamion.filter.screening import Levels, jumps, screen, with_phase_moves
from streamion.gnss.arrays import Bools, Floats
from streamion.gnss.time import DAY_MS, MINUTE_MS

_BIAS_KEPT_MS = 7 * DAY_MS
_MOST_REFUSALS = 4
_HEAVY_TAIL_SIGMAS = 8.0
_USUAL_CHANGE_MISFIT = 2.0
_ROUGHEST = 16.0  # beyond it the map would lose the station, and the misfit would feed itself
_LEVEL_EXCUSE, _CHANGE_EXCUSE = (0.12, 40.0), (0.015, 20.0)  # a share of slant TEC, and minutes of ROTI
_POOR_CODE_TECU = 10.0  # levelling this poor is a misfit in itself, however honestly it is declared
_LEVEL_LASTS_MS = 10 * MINUTE_MS  # a level's error does, so levels in quicker succession count for less
_NEW_ARC_SHARE, _MOST_SHARE = 0.5, 2.0


@dataclass(frozen=True, slots=True)
class Verdict:
    """Weights are inverse variances. All but `lost` has a row for each link."""

    lost: Bools
    """The belief's biases that are given up."""
    levels: Levels
    trust: Floats
    crowd: Floats
    level_weight: Floats
    change_weight: Floats
    change_sigma_tecu: Floats
    """Before `change_growth`."""


def weigh(belief: Belief, seen: Followed, receivers: Receivers, priors: BiasStates) -> Verdict:
    links, time_ms = seen.links, seen.frame.time_ms
    elapsed_ms = time_ms - belief.time_ms
    noise = Noise.of(links, seen.frame.roughness)
    phase_tecu = links.phase_tecu - seen.reader @ seen.vtec_tecu
    level_tecu = phase_tecu + links.offset_tecu
    change_tecu = np.full(len(links), np.nan)
    change_tecu[seen.now] = phase_tecu[seen.now] - belief.anchors.residual_tecu[seen.then]
    change_sigmas = change_tecu / (noise.change_tecu * change_growth(elapsed_ms))
    change_tecu[seen.now[seen.outlier]] = np.nan
    credit = np.zeros(len(links))
    credit[seen.now] = seen.credit

    biases = with_phase_moves(belief.biases, links, change_tecu, elapsed_ms)
    jumped, certain = jumps(biases, links, level_tecu, noise.level_tecu, time_ms)
    receivers.note_jumps(receiver_of(biases.key[certain]), time_ms)
    lost = jumped | _abandoned(biases, receivers, time_ms)
    untried = priors.take(~np.isin(priors.key, biases.key))
    levels = screen(biases.take(~lost), untried, links, level_tecu, noise.level_tecu, time_ms)

    sigmas = np.array(
        [levels.scatter, change_sigmas, _inexcusable(seen, noise, levels.scatter, change_sigmas)]
    )
    (level_misfit, change_misfit, _), trust = receivers.judge(links.receiver, sigmas, elapsed_ms)
    level_tecu2 = noise.level_tecu**2 * np.maximum(level_misfit, 1)
    rougher = np.sqrt(np.clip(change_misfit / _USUAL_CHANGE_MISFIT, 1, _ROUGHEST))
    change_tecu2 = (rougher * noise.change_tecu * change_growth(elapsed_ms)) ** 2
    share = np.where(np.isnan(change_sigmas), _NEW_ARC_SHARE, min(elapsed_ms / _LEVEL_LASTS_MS, _MOST_SHARE))
    counts = trust / noise.crowd
    return Verdict(
        lost,
        levels,
        trust,
        noise.crowd,
        level_weight=np.where(levels.outlier, 0, counts * share * _tempered(levels.scatter) / level_tecu2),
        change_weight=np.where(
            np.isnan(change_tecu), 0, credit * counts * _tempered(change_sigmas / rougher) / change_tecu2
        ),
        change_sigma_tecu=rougher * noise.change_tecu,
    )


def _inexcusable(seen: Followed, noise: Noise, level_sigmas: Floats, change_sigmas: Floats) -> Floats:
    """Each ray's worst residual, over a sigma that allows for a thick or disturbed ionosphere."""
    links, slant_tecu = seen.links, seen.reader @ seen.vtec_tecu

    def excused(sigmas: Floats, sigma_tecu: Floats, share: float, roti_min: float) -> Floats:
        excuse_tecu = np.hypot(share * slant_tecu, roti_min * links.roti_tecu_min)
        return np.asarray(np.abs(sigmas) * sigma_tecu / np.hypot(sigma_tecu, excuse_tecu))

    level = excused(level_sigmas, noise.level_tecu, *_LEVEL_EXCUSE)
    change = excused(change_sigmas, noise.change_tecu, *_CHANGE_EXCUSE)
    return np.fmax(np.maximum(level, np.sqrt(links.offset_variance_tecu2) / _POOR_CODE_TECU), change)


def _abandoned(biases: BiasStates, receivers: Receivers, time_ms: int) -> Bools:
    """Of a receiver that is gone, long unused, or so wrong that all its rays are refused step after step."""
    gone = ~np.isin(receiver_of(biases.key), [0, *receivers.names()])
    return np.asarray(gone | (time_ms - biases.used_ms > _BIAS_KEPT_MS) | (biases.refusals >= _MOST_REFUSALS))


def _tempered(sigmas: Floats) -> Floats:
    """The weight that Student's distribution gives a residual."""
    return np.asarray(1 / (1 + (sigmas / _HEAVY_TAIL_SIGMAS) ** 2))
