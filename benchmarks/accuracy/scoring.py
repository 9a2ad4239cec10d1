"""Scores as the rows of the tables hold them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streamion.base.arrays import Floats
from streamion.formats.ionex import Ionex
from streamion.gnss.geodesy import Position, lat_lon_rad
from streamion.scores.maps import dcb_scores, map_differences, near_nodes

REGIONS = ("north_west", "north_east", "low_west", "low_east", "south_west", "south_east")


def region_of(position_m: Position) -> str:
    lat_deg, lon_deg = np.degrees(lat_lon_rad(position_m))
    band = "north" if lat_deg > 30 else "south" if lat_deg < -30 else "low"
    return f"{band}_{'east' if lon_deg >= 0 else 'west'}"


def map_scores(ionex: Ionex, reference: Ionex, from_ms: int, stations: Iterable[Position]) -> dict[str, Any]:
    """*Near* is near `stations`, whichever of them the map used."""
    differences = map_differences(ionex.maps, reference.maps, from_ms)
    nodes = near_nodes(differences.grid, stations)
    overall, near, far = differences.score(), differences.score(nodes), differences.score(~nodes)
    assert overall and near and far
    squares_tecu2 = np.nansum(differences.difference_tecu**2 * differences.grid.area_weights, axis=(1, 2))
    satellites, receivers = dcb_scores(ionex.biases, reference.biases)
    return {
        "bias": overall.bias_tecu,
        "rms": overall.rms_tecu,
        "std": overall.std_tecu,
        "worst": float(np.sqrt(squares_tecu2.max())),
        "near": near.rms_tecu,
        "sigma": [near.sigma_tecu, far.sigma_tecu],
        "within": [near.within_sigma, far.within_sigma],
        "thirds": [third and third.rms_tecu for third in differences.by_sigma_tercile()],
        "dcb": satellites and satellites.rms_ns,
        "receiver_dcb": receivers and receivers.p90_ns,
    }


def position_scores(errors_m: Mapping[str, Floats], positions_m: Mapping[str, Position]) -> dict[str, Any]:
    """From each station's north, east and up errors: the 3-D RMS, and by region that and each one's 95%."""
    scores: dict[str, Any] = {"spp": _rms_m(np.concatenate(list(errors_m.values())))}
    for region in REGIONS:
        if parts := [each for name, each in errors_m.items() if region_of(positions_m[name]) == region]:
            pooled_m = np.concatenate(parts)
            scores[region] = [_rms_m(pooled_m), *np.quantile(np.abs(pooled_m), 0.95, axis=0).tolist()]
    return scores


def _rms_m(errors_m: Floats) -> float:
    return float(np.sqrt(np.mean(np.sum(errors_m**2, axis=1))))
