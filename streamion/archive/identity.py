"""Whether two files are of one receiver, and whether a listed position is a station's own."""

import math
from collections import Counter
from collections.abc import Mapping
from itertools import product, starmap

import numpy as np

from streamion.arcs.links import Links
from streamion.formats.names import distinct_names, long_name, station_name
from streamion.gnss.geodesy import Position
from streamion.gnss.observations import StationInfo
from streamion.gnss.signals import SATELLITE_SLOTS

_SAME_CODE_TECU = 1.0  # RTCM rounds code TEC by 0.1 TECU; the noise of two receivers differs by several
_LINKS_TO_JUDGE = 10
SAME_SITE_M = 100.0  # a base that surveys itself in wanders less
ELSEWHERE_M = 1000.0  # the headers of one station differ by less


def distance_m(first: list[StationInfo], second: list[StationInfo]) -> float:
    """The least between the positions that two files give; 0 if either gives none."""
    places = ({info.position_m for info in infos if info.position_m} for infos in (first, second))
    return min(starmap(math.dist, product(*places)), default=0.0)


def models_differ(first: list[StationInfo], second: list[StationInfo]) -> bool:
    one, other = ({info.receiver.upper() for info in infos if info.receiver} for infos in (first, second))
    return bool(one and other) and not one & other


def codes_differ(first: Links, second: Links) -> bool | None:
    """Whether they measured other values of the same signals at the same epochs. None if they share none."""
    keys, others = (links.time_ms * SATELLITE_SLOTS + links.satellite for links in (first, second))
    _, here, there = np.intersect1d(keys, others, return_indices=True)
    same = (first.pair[here] == second.pair[there]) & (first.pair[here] >= 0)
    difference_tecu = (first.code_tecu[here] - second.code_tecu[there])[same]
    if len(difference_tecu) < _LINKS_TO_JUDGE:
        return None
    return bool(np.median(np.abs(difference_tecu)) > _SAME_CODE_TECU)


def namesakes(observed: Mapping[str, list[StationInfo]], listed_m: Mapping[str, Position]) -> set[str]:
    """The long names among the `observed` whose first four characters also stand for another station."""
    codes = Counter(map(station_name, observed))
    shared = {name for name in observed if codes[station_name(name)] > 1}
    for other, position_m in listed_m.items():
        if long_name(other) and station_name(other) in codes:
            there = [StationInfo(0, position_m)]
            shared.update(
                name
                for name, infos in observed.items()
                if name != other and name[:4] == other[:4] and distance_m(infos, there) > ELSEWHERE_M
            )
    return shared


def by_station_name(listed_m: Mapping[str, Position]) -> dict[str, Position]:
    """The listed positions by station. Four characters that stand for two long names get neither's."""
    return {name: listed_m[text] for text, name in distinct_names(listed_m).items()}
