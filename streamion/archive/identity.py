"""Whether two files are of one receiver."""

import math
from itertools import product, starmap

import numpy as np

from streamion.arcs.links import Links
from streamion.gnss.observations import StationInfo
from streamion.gnss.signals import SATELLITE_SLOTS

_SAME_CODE_TECU = 1.0  # RTCM rounds code TEC by 0.1 TECU; the noise of two receivers differs by several
_LINKS_TO_JUDGE = 10


def distance_m(first: list[StationInfo], second: list[StationInfo]) -> float:
    """The least between the positions that two files give; 0 if either gives none."""
    places = ({info.position_m for info in infos if info.position_m} for infos in (first, second))
    return min(starmap(math.dist, product(*places)), default=0.0)


def models_differ(first: list[StationInfo], second: list[StationInfo]) -> bool:
    one, other = ({info.receiver.upper() for info in infos if info.receiver} for infos in (first, second))
    return bool(one and other) and not one & other


def codes_differ(first: Links, second: Links) -> bool:
    """Whether they measured other values of the same signals at the same epochs."""
    keys, others = (links.time_ms * SATELLITE_SLOTS + links.satellite for links in (first, second))
    _, here, there = np.intersect1d(keys, others, return_indices=True)
    same = (first.pair[here] == second.pair[there]) & (first.pair[here] >= 0)
    difference_tecu = (first.code_tecu[here] - second.code_tecu[there])[same]
    return len(difference_tecu) >= _LINKS_TO_JUDGE and bool(
        np.median(np.abs(difference_tecu)) > _SAME_CODE_TECU
    )
