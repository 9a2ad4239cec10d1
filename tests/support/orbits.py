"""Made-up orbits, the files that would hold them, and real ones read once."""

from dataclasses import replace
from datetime import datetime
from functools import cache

import numpy as np
from hypothesis import strategies as st

from streamion.formats.files import read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import gps_ms

NOON_MS = gps_ms(datetime(2021, 3, 3, 12))
KEPLER = KeplerEphemeris(
    satellite=5, toe_ms=NOON_MS, toc_ms=NOON_MS, iode=17, healthy=True,
    sqrt_a=5153.6, e=0.01, i0=0.96, omega0=-1.2, omega=0.7, m0=0.3,
    delta_n=4e-9, omega_dot=-8e-9, i_dot=1e-10, cuc=1e-6, cus=2e-6, crc=250.0, crs=-20.0, cic=3e-8, cis=-4e-8,
    af0=-2e-4, af1=-1e-11, af2=0.0, tgd_s=5e-9,
)  # fmt: skip
GLONASS = GlonassEphemeris(
    satellite=103, toe_ms=NOON_MS + 18_000, channel=-4, healthy=True,
    position_m=(18e6, 2e6, -18e6), velocity_m_s=(2000.0, 1250.0, 2250.0),
    acceleration_m_s2=(1e-6, 0.0, -2e-6), tau_s=1e-4, gamma=1e-12,
)  # fmt: skip

RESAVED = {
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "bom": lambda data: b"\xef\xbb\xbf" + data,
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "lower case": bytes.lower,
    "blank lines": lambda data: b"\n" + data.replace(b"\n", b"\n  \n"),
    "latin-1": lambda data: data.replace(b"made up", "Straße°".encode("latin-1")),
    "stripped": lambda data: b"\n".join(line.rstrip() for line in data.split(b"\n")),
    "padded": lambda data: b"\n".join(line.ljust(80) for line in data.split(b"\n")),
    "no last newline": bytes.rstrip,
}


def orbits_of(*ephemerides):
    orbits = Orbits()
    for ephemeris in ephemerides:
        orbits.add(ephemeris)
    return orbits


def constellation():
    """Six planes of five GPS satellites."""
    return orbits_of(
        *(
            replace(KEPLER, satellite=1 + place, omega0=place // 5 * np.pi / 3, m0=place * 1.29 % (2 * np.pi))
            for place in range(30)
        )
    )


@cache
def navigation_file(path):
    return read_navigation(read_file(path))


@st.composite
def damaged(draw, data):
    """`data` with a few stretches overwritten, dropped or added."""
    junk = st.binary(max_size=4) | st.sampled_from(
        [b"\n", b"nan", b"9e999", b"-", b">", b"*", b"99999999", b" "]
    )
    for _ in range(draw(st.integers(1, 4))):
        start, new = draw(st.integers(0, len(data))), draw(junk)
        data = data[:start] + new + data[start + draw(st.sampled_from([0, 1, len(new), len(new), 90])) :]
    return data
