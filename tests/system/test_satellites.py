"""Satellites that are unhealthy or geostationary, through the real commands."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from streamion.formats.rtcm.encode import encode_date, encode_ephemeris, encode_msm7
from streamion.gnss.geodesy import from_geodetic
from streamion.gnss.observations import Observations
from streamion.gnss.signals import satellite_id
from streamion.gnss.time import BEIDOU_OFFSET_MS, MINUTE_MS, WEEK_MS, iso_utc
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.receivers import PERFECT
from streamion.simulate.simulation import Simulation
from streamion.simulate.sites import regional_sites
from tests.support import products
from tests.support.processes import streamion
from tests.support.rtcm_streams import make_cells
from tests.support.watched import greeting, links, relayed

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def illness(tmp_path_factory):
    """Seven minutes each: well; flagged in its current set; and healthy in the next, which comes at 18:00."""
    start_ms = DEMO_START_MS + 46 * MINUTE_MS
    simulation = Simulation(regional_sites(48, 11, 2), start_ms, systems="G", imperfections=PERFECT)
    times_ms, sights = simulation.times_ms(21 * MINUTE_MS), []
    cells = simulation.observe(times_ms[21])["SIM001"]
    patient = int(cells.satellite[np.nanargmin(cells.code_m)])
    folder = tmp_path_factory.mktemp("unhealthy")
    with (
        relayed(folder, simulation.sites, start_ms, "--background", "none") as (service, relays),
        service.subscriber() as heard,
    ):
        for phase in range(3):
            span_ms = times_ms[14 * phase : 14 * phase + 14]
            sets = simulation.ephemerides(span_ms[0])
            sets = [replace(each, healthy=phase != 1 or each.satellite != patient) for each in sets]
            for name, relay in relays.items():
                relay.put(greeting(simulation.info(name), sets))
                relay.put(b"".join(encode_msm7(simulation.observe(time_ms)[name]) for time_ms in span_ms))
            service.reached(span_ms[-1])
            sights.append(service.look())
            service.until(
                lambda: any(each.get("time") == sights[-1].status["time"] for each in heard.on("status"))
            )
        service.stop()
    return SimpleNamespace(
        name=f"G{patient:02d}", times_ms=times_ms, sights=sights, statuses=heard.on("status")
    )


def test_an_unhealthy_satellite_is_left_out_until_it_is_healthy_and_the_rest_carry_on(illness):
    times, out = list(map(iso_utc, illness.times_ms)), illness.sights[0].out
    for station in ("SIM001", "SIM002"):
        assert [row["time"] for row in links(out, station)[illness.name]] == times[:14] + times[28:]
        assert sum(len(rows) == len(times) for rows in links(out, station).values()) >= 6
    assert all(sight.status["stations"]["used"] == 2 for sight in illness.sights)


def test_log_metric_page_and_status_topic_name_it_for_just_that_long(illness):
    (before, during, after), name = illness.sights, illness.name
    listed = [{"name": name, "reason": "flagged unhealthy"}]
    assert [sight.status["satellites_left_out"] for sight in illness.sights] == [[], listed, []]
    published = {each.get("time"): each.get("satellites_left_out") for each in illness.statuses}
    assert [published[sight.status["time"]] for sight in illness.sights] == [[], listed, []]
    assert during.causes("satellite_left_out", satellite=name) == {"unhealthy_satellite"}
    assert not before.causes("satellite_left_out") and not after.causes("satellite_left_out")
    assert [line.split(" INFO ")[1] for line in after.logged(name)] == [
        f"{name} at {iso_utc(illness.times_ms[14])}: flagged unhealthy, so left out",
        f"{name} at {iso_utc(illness.times_ms[28])}: healthy again",
    ]


def test_one_geostationary_orbit_gives_one_position_under_either_number_and_in_any_order(tmp_path):
    """BeiDou's frame for these is tilted by 5 degrees. Read as another orbit, this would miss the zenith."""
    below = {"BELOW": tuple(from_geodetic(0.0, -np.pi / 2).tolist())}
    simulation = Simulation(below, DEMO_START_MS, systems="C", imperfections=PERFECT)
    sets, names = simulation.ephemerides(DEMO_START_MS), ("C01", "C59")
    turned_rad = 7.292115e-5 * ((sets[0].toe_ms - BEIDOU_OFFSET_MS) % WEEK_MS) / 1000
    orbit = replace(
        sets[0], sqrt_a=6493.39, e=0.0, i0=np.radians(5), omega0=turned_rad % (2 * np.pi) - np.pi,
        omega=0.0, m0=np.pi / 2, omega_dot=0.0, af0=0.0, af1=0.0,
    )  # fmt: skip
    sets += [replace(orbit, satellite=satellite_id(name)) for name in names]
    still = [f"{name} {signal}" for name in names for signal in ("2I", "6I")]
    range_m = orbit.sqrt_a**2 - np.linalg.norm(below["BELOW"])
    epochs = b"".join(
        encode_msm7(
            Observations.concat([simulation.observe(at)["BELOW"], make_cells(at, still, range_m, range_m)])
        )
        for at in simulation.times_ms(7 * MINUTE_MS)
    )
    for folder, ordered in [(tmp_path / "forward", sets), (tmp_path / "reverse", sets[::-1])]:
        folder.mkdir()
        (folder / "below").write_bytes(
            encode_date(DEMO_START_MS) + greeting(simulation.info("BELOW"), []) + epochs
        )
        (folder / "orbits").write_bytes(b"".join(map(encode_ephemeris, ordered)))
        streamion("replay", folder, "--background", "none", "--out", folder / "out")
    assert products.slant_tec(tmp_path / "forward/out") == products.slant_tec(tmp_path / "reverse/out")
    found = links(tmp_path / "forward/out", "BELOW")
    first, second = ([(row["elevation_deg"], row["azimuth_deg"]) for row in found[name]] for name in names)
    assert first == second and len(first) == 14 and all(float(elevation) > 89.9 for elevation, _ in first)
