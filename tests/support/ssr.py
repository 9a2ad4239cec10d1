"""A reader of the SSR VTEC messages that the product only writes."""

from dataclasses import replace

import numpy as np

from streamion.base.errors import InputError
from streamion.formats.rtcm.fields import BitReader
from streamion.gnss.geodesy import SSR_SHELL
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.time import SECOND_MS, WEEK_MS, nearest


def decode_vtec(payload, reference_ms):
    """A message with one layer, dated in the week nearest `reference_ms`. Raises InputError for any other."""
    bits = BitReader(payload)
    number = bits.unsigned(12)
    if number != 1264 and (number != 4076 or bits.unsigned(11) & 0xFF != 201):
        raise InputError(f"this message {number} is neither 4076_201 nor 1264")
    time_ms = nearest(bits.unsigned(20) * SECOND_MS, WEEK_MS, reference_ms)
    bits.unsigned(38)  # interval, more to follow, issue, provider, solution, quality
    if (layers := bits.unsigned(2) + 1) > 1:
        raise InputError(
            f"a VTEC message with {layers} layers is not supported, only one with a single layer"
        )
    height_km = float(bits.unsigned(8) * 10)
    degree, order = bits.unsigned(4) + 1, bits.unsigned(4) + 1
    if order > degree:
        raise InputError(f"a VTEC message has order {order}, above its degree {degree}")
    parts = np.zeros((2, degree + 1, degree + 1))
    for first_order, part in enumerate(parts):
        for m in range(first_order, order + 1):
            part[m:, m] = [(bits.unsigned(16) ^ 0x8000) - 0x8000 for _ in range(m, degree + 1)]
    if parts.min() < -32_767:
        raise InputError("a VTEC message marks one of its coefficients as unavailable")
    shell = replace(SSR_SHELL, height_km=height_km, mapping_height_km=height_km)
    return Coefficients(time_ms, parts[0] * 0.005, parts[1] * 0.005, shell)
