"""What a receiver gets from a run's SSR mountpoint, read with pyrtcm and evaluated here."""

import socket

import numpy as np
import pytest
from pyrtcm import RTCMReader
from scipy.special import factorial, lpmv

from streamion.formats.rtcm.encode import encode_msm7
from streamion.gnss.time import DAY_MS, HOUR_MS, WEEK_MS
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.receivers import PERFECT
from streamion.simulate.simulation import Simulation
from tests.support.processes import PATIENCE_S
from tests.support.watched import greeting, relayed

pytestmark = pytest.mark.slow

STEP_MS = 300_000
PLAIN_SHELL = 0.956
"""SSR coefficients are scaled by this, because a receiver's slant factor is larger than ours."""


def vtec_tecu(terms, time_s, lat_rad, lon_rad):
    """By the IGS SSR format. `terms` has the cosine's and the sine's coefficient, by degree and order."""
    turned_rad, total = lon_rad + (time_s % 86_400 - 50_400) * np.pi / 43_200, 0
    for (n, m), (c, s) in terms.items():
        norm = (-1) ** m * np.sqrt((2 - (m == 0)) * (2 * n + 1) * factorial(n - m) / factorial(n + m))
        total += (
            (c * np.cos(m * turned_rad) + s * np.sin(m * turned_rad)) * norm * lpmv(m, n, np.sin(lat_rad))
        )
    return total


class Bulge:
    """C00 = 20 and C11 = 10."""

    def vtec_tecu(self, time_ms, lat_rad, lon_rad):
        return vtec_tecu({(0, 0): (20, 0), (1, 1): (10, 0)}, time_ms / 1000, lat_rad, lon_rad)


def receive(port):
    """The message that greets a new client, who then hangs up without a word."""
    with (
        socket.create_connection(("127.0.0.1", port), PATIENCE_S) as connection,
        connection.makefile("rb") as reply,
    ):
        connection.sendall(b"GET /VTEC HTTP/1.0\r\nUser-Agent: NTRIP test\r\n\r\n")
        said = vars(RTCMReader(reply).read()[1])
    degree = said["IDF037_01"] + 1
    places = [(n, m) for m in range(degree + 1) for n in range(m, degree + 1)]
    cosines = [value for name, value in said.items() if name.startswith("IDF039")]
    sines = [0] * (degree + 1) + [value for name, value in said.items() if name.startswith("IDF040")]
    return said["IDF003"], dict(zip(places, zip(cosines, sines, strict=True), strict=True))


@pytest.mark.parametrize(("hour", "peak_deg"), [(14, 0), (20, -90)])
def test_the_bulge_is_where_the_sun_puts_it_and_a_client_may_come_and_go(hour, peak_deg, tmp_path):
    end_ms = DEMO_START_MS // DAY_MS * DAY_MS + hour * HOUR_MS
    times_ms = range(end_ms - 5 * STEP_MS, end_ms + 1, STEP_MS)
    simulation = Simulation(30, times_ms[0], quiet=Bulge(), systems="G", imperfections=PERFECT)
    options = "--interval", 300, "--background", "none"
    with relayed(tmp_path, simulation.sites, end_ms, *options) as (service, relays):
        port = int(service.says(r"SSR corrections: ntrip://127\.0\.0\.1:(\d+)/VTEC")[1])
        for name, relay in relays.items():
            relay.put(greeting(simulation.info(name), simulation.ephemerides(times_ms[0])))
        for time_ms in times_ms:
            for name, cells in simulation.observe(time_ms).items():
                relays[name].put(encode_msm7(cells))
            service.reached(time_ms)
            time_s, terms = receive(port)
            assert 1000 * time_s == time_ms % WEEK_MS
        service.stop()
    lon_deg = np.arange(-180, 180)
    equator_tecu = vtec_tecu(terms, time_s, 0, np.radians(lon_deg)) / PLAIN_SHELL
    assert np.divide([*terms[0, 0], *terms[1, 1]], PLAIN_SHELL) == pytest.approx([20, 0, 10, 0], abs=1)
    assert lon_deg[equator_tecu.argmax()] == pytest.approx(peak_deg, abs=5)
    assert equator_tecu[[peak_deg + 180, peak_deg % 360]] == pytest.approx([37.32, 2.68], abs=2.5)
