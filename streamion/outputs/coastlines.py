"""The land's outline, from Natural Earth as the world-atlas package gives it."""

import json
from functools import cache
from importlib.resources import files

import numpy as np

from streamion.base.arrays import Bools, Floats


@cache
def coastlines_deg(scale_name: str = "110m") -> list[Floats]:
    """Lines of (longitude, latitude) points, at 110m or 50m. A step of near 360° crosses the date line."""
    topology = json.loads(
        files("streamion").joinpath(f"web/static/vendor/land-{scale_name}.json").read_bytes()
    )
    scale, translate = topology["transform"]["scale"], topology["transform"]["translate"]
    return [np.cumsum(steps, axis=0) * scale + translate for steps in topology["arcs"]]


def is_on_land(lat_deg: Floats, lon_deg: Floats) -> Bools:
    """True where the way north to the pole, which is at sea, crosses a coast an odd number of times."""
    crossings = np.zeros(len(lat_deg), int)
    for line in coastlines_deg():
        east_deg = (line[:, :1] - lon_deg + 180) % 360 - 180
        step_deg = np.diff(east_deg, axis=0)
        edge, point = np.nonzero(np.diff(east_deg > 0, axis=0) & (np.abs(step_deg) < 180))
        along = -east_deg[edge, point] / step_deg[edge, point]
        coast_lat_deg = line[edge, 1] + along * (line[edge + 1, 1] - line[edge, 1])
        np.add.at(crossings, point, coast_lat_deg > lat_deg[point])
    return np.asarray(crossings % 2 == 1)
