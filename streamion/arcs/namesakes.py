"""Whether a listed position is the station's own, or that of another with the same name."""

import math

import numpy as np

from streamion.arcs.links import Links
from streamion.arcs.range_test import ranges_fit
from streamion.arcs.sites import Site
from streamion.base.arrays import Floats
from streamion.gnss.geodesy import Position

NAMESAKE = "the listed position is another station's, so neither that nor its published biases are used"
_ELSEWHERE_M = 1000.0


def is_listed_elsewhere(site: Site) -> bool:
    """Whether a SINEX file or station list puts the site far from where its header or stream does."""
    places_m = site.positions_m
    return (
        site.position_source == "sinex"
        and "stream" in places_m
        and math.dist(places_m["sinex"], places_m["stream"]) > _ELSEWHERE_M
    )


def drop_namesake(site: Site, links: Links, states: Floats) -> bool:
    """Forget the listed position if one epoch's ranges fit only the site's own. Returns whether they do.

    `states` are the satellites', from `Orbits.states`. Published biases are only for generation zero.
    """

    def fits(position_m: Position) -> bool:
        return ranges_fit(links, np.linalg.norm(states[:, :3] - position_m, axis=1), states[:, 3])

    if not fits(site.positions_m["stream"]) or fits(site.positions_m["sinex"]):
        return False
    del site.positions_m["sinex"]
    site.generation = max(site.generation, 1)
    return True
