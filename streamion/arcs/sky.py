"""Where each link's satellite stands, as seen from its station."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamion.arcs.links import Links
from streamion.base.arrays import Float64, Floats, Ints, Table
from streamion.gnss.geodesy import lat_lon_rad, local_axes, look_angles_along


@dataclass(frozen=True, slots=True, eq=False)
class Sky(Table):
    """A row for each link. NaN without an orbit or a position. `lat_rad` and `lon_rad` are the station's."""

    lat_rad: Float64
    lon_rad: Float64
    elevation_rad: Float64
    azimuth_rad: Float64
    distance_m: Float64
    clock_s: Float64

    @classmethod
    def of(cls, links: Links, station_m: Floats, owner: Ints, states: Floats) -> Self:
        """From the stations, each link's place among them, and its row of `Orbits.states`.

        A table's links bring their angles.
        """
        lat_rad, lon_rad = lat_lon_rad(station_m)
        sight_m = states[:, :3] - station_m.take(owner, axis=0)
        axes = local_axes(lat_rad, lon_rad).take(owner, axis=0)
        elevation_rad, azimuth_rad = look_angles_along(sight_m, axes)
        lat_rad, lon_rad = lat_rad[owner], lon_rad[owner]
        if (given := links.levelled & np.isfinite(lat_rad)).any():
            elevation_rad[given], azimuth_rad[given] = links.elevation_rad[given], links.azimuth_rad[given]
        distance_m = np.sqrt(np.einsum("ij,ij->i", sight_m, sight_m))
        return cls(lat_rad, lon_rad, elevation_rad, azimuth_rad, distance_m, states[:, 3].copy())
