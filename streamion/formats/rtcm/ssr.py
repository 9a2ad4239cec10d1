"""VTEC as spherical harmonics for receivers: IGS SSR 4076_201 and RTCM 1264."""

from bisect import bisect_left
from dataclasses import replace
from functools import cache
from itertools import pairwise
from math import ceil
from typing import Literal, TypeAlias

import numpy as np

from streamion.base.arrays import Ints
from streamion.base.errors import InputError
from streamion.formats.rtcm.fields import pack
from streamion.formats.rtcm.frames import frame
from streamion.gnss.geodesy import SSR_SHELL, Shell, slant_factor
from streamion.gnss.harmonics import Coefficients, fit_coefficients
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.shells import Shells
from streamion.gnss.time import SECOND_MS, WEEK_MS

VtecMessage: TypeAlias = Literal["4076_201", "1264"]

# IGS SSR format 1.00. The version field is 3 in the streams of BKG and CNES.
_OPENINGS = {"4076_201": [(4076, 12), (3, 3), (201, 8)], "1264": [(1264, 12)]}
_INTERVALS_S = (1, 2, 5, 10, 15, 30, 60, 120, 240, 300, 600, 900, 1800, 3600, 7200, 10800)
_STEP_TECU, _LIMIT_STEPS = 0.005, 32_767
_QUALITY_STEP_TECU, _WORST_QUALITY = 0.05, 511
_HEIGHT_STEP_KM, _MAX_HEIGHT_KM = 10, 2550
_MAX_DEGREE, _MAX_LAYERS, _MAX_BYTES = 16, 4, 1023
_MASK_DEG = 10
_SHELL_DEGREES = (16, 12, 5)  # 494 of the 503 coefficients that a frame of three layers holds


def for_ssr_receivers(coefficients: Coefficients) -> Coefficients:
    """The coefficients, scaled so that a receiver's plain shell gives nearly our own slant TEC."""
    shell = replace(
        SSR_SHELL, height_km=coefficients.shell.height_km, mapping_height_km=coefficients.shell.height_km
    )
    scale = _scale(coefficients.shell, shell)
    c_tecu, s_tecu = scale * coefficients.c_tecu, scale * coefficients.s_tecu
    return Coefficients(coefficients.time_ms, c_tecu, s_tecu, shell, scale * coefficients.fit_rms_tecu)


def shells_for_ssr_receivers(shells: Shells) -> list[Coefficients]:
    """The shells, fitted to the degrees that one frame holds.

    An SSR receiver holds each layer at zero. So what a layer lacks is taken from a neighbour instead.
    """
    sizes = zip(shells.layers, _SHELL_DEGREES, strict=False)
    layers = shells.projected(tuple((layer.shell, min(layer.degree, most)) for layer, most in sizes)).layers
    time_ms, wanted_tecu = shells.time_ms, np.array([layer.on_grid(IONEX_GRID) for layer in layers])
    if wanted_tecu.min() >= 0:
        return list(layers)
    upwards = list(range(len(layers)))
    for one, neighbour in pairwise(upwards[::-1] + upwards[1:]):
        lacking_tecu = np.minimum(wanted_tecu[one], 0)
        wanted_tecu[one] -= lacking_tecu
        wanted_tecu[neighbour] += lacking_tecu
    return [
        fit_coefficients(IONEX_GRID, vtec_tecu, time_ms, layer.degree, layer.shell)
        for layer, vtec_tecu in zip(layers, wanted_tecu, strict=True)
    ]


@cache
def _scale(ours: Shell, theirs: Shell) -> float:
    """The least-squares factor for satellites spread evenly over the sky above the mask."""
    elevation_rad = np.radians(np.arange(_MASK_DEG + 0.5, 90))
    wanted, applied = slant_factor(elevation_rad, ours), slant_factor(elevation_rad, theirs)
    weight = np.cos(elevation_rad)
    return float(np.sum(weight * wanted * applied) / np.sum(weight * applied**2))


@cache
def _sending_order(degree: int, first_order: int) -> tuple[Ints, Ints]:
    n, m = np.array([(n, m) for m in range(first_order, degree + 1) for n in range(m, degree + 1)]).T
    return n, m


def encode_vtec(
    *layers: Coefficients, message: VtecMessage = "4076_201", interval_s: float, quality_tecu: float
) -> bytes:
    """A frame with those layers. The coefficients go as they are: see `for_ssr_receivers`.

    Interval and quality are rounded up to what the message can say; a quality of NaN is sent as unknown.
    Raises InputError for what the message cannot hold, such as a coefficient beyond 163.835 TECU.
    """
    if not 1 <= len(layers) <= _MAX_LAYERS:
        raise InputError(f"an SSR message holds 1 to {_MAX_LAYERS} layers, not {len(layers)}")
    quality = ceil(min(quality_tecu / _QUALITY_STEP_TECU, _WORST_QUALITY) - 1e-9) if quality_tecu > 0 else 0
    header = [
        *_OPENINGS[message],
        (layers[0].time_ms % WEEK_MS // SECOND_MS, 20),
        (bisect_left(_INTERVALS_S[:-1], interval_s), 4),
        (0, 25),  # no more messages; issue, provider and solution 0
        (quality, 9),
        (len(layers) - 1, 2),
    ]
    payload = pack(header + [field for layer in layers for field in _layer_fields(layer)])
    if len(payload) > _MAX_BYTES:
        raise InputError(f"an SSR message holds {_MAX_BYTES} bytes, and these layers need {len(payload)}")
    return frame(payload)


def _layer_fields(layer: Coefficients) -> list[tuple[int, int]]:
    degree, height_km = max(layer.degree, 1), layer.shell.height_km
    if degree > _MAX_DEGREE:
        raise InputError(f"an SSR message holds degree {_MAX_DEGREE} at most, not {degree}")
    if height_km > _MAX_HEIGHT_KM:
        raise InputError(f"an SSR message holds layers up to {_MAX_HEIGHT_KM} km, not {height_km:g}")
    c_tecu, s_tecu = both = np.zeros((2, degree + 1, degree + 1))
    both[:, : layer.degree + 1, : layer.degree + 1] = layer.c_tecu, layer.s_tecu
    values_tecu = np.concatenate([c_tecu[_sending_order(degree, 0)], s_tecu[_sending_order(degree, 1)]])
    steps = np.rint(values_tecu / _STEP_TECU)
    if not np.all(np.abs(steps) <= _LIMIT_STEPS):
        worst_tecu, limit_tecu = np.max(np.abs(values_tecu)), _LIMIT_STEPS * _STEP_TECU
        raise InputError(f"an SSR message holds coefficients up to {limit_tecu:g} TECU, not {worst_tecu:g}")
    head = [(round(height_km / _HEIGHT_STEP_KM), 8), (degree - 1, 4), (degree - 1, 4)]
    return [*head, (int.from_bytes(steps.astype(">i2").tobytes()), 16 * len(steps))]
