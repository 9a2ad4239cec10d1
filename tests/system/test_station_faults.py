"""A network through `streamion run`, once sound and then with each fault at one station."""

from functools import cache

import numpy as np
import pytest

from streamion.formats.rtcm.encode import encode_msm7
from streamion.gnss.geodesy import distance_km, lat_lon_rad
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import HOUR_MS, MINUTE_MS
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.receivers import Imperfections
from streamion.simulate.sites import worldwide_sites
from tests.support import products
from tests.support.simulation import BiasJump, NonsenseCode, Simulation, WrongClock, WrongPosition
from tests.support.watched import greeting, relayed

pytestmark = pytest.mark.slow

SITES, BROKEN = worldwide_sites(24), "SIM001"
INTERVAL_S, FAULT_MS, DURATION_MS = 150, DEMO_START_MS + 30 * MINUTE_MS, 62 * MINUTE_MS
ALWAYS_ON = Imperfections(outage_every_ms=None)

# The fault, words of its reason, and the metric's cause.
FAULTS = {
    "position": (WrongPosition(BROKEN, north_km=-1500), "do not fit its position", "position"),
    "clock": (WrongClock(BROKEN, FAULT_MS, 5 * MINUTE_MS), "do not fit its position and time", "position"),
    "bias": (BiasJump(BROKEN, FAULT_MS, delay_ns=200), "its code bias jumped", "bias"),
    "code": (NonsenseCode(BROKEN, FAULT_MS), "nonsense", "nonsense"),
}


@cache
def streams(fault):
    """Only the broken station is simulated anew for each fault."""
    sites, faults = ({BROKEN: SITES[BROKEN]}, [fault]) if fault else (SITES, [])
    simulation = Simulation(
        sites,
        DEMO_START_MS,
        systems="G",
        interval_ms=1000 * INTERVAL_S,
        imperfections=ALWAYS_ON,
        faults=faults,
    )
    epochs = [simulation.observe(time_ms) for time_ms in simulation.times_ms(DURATION_MS)]
    sets = simulation.ephemerides(DEMO_START_MS)
    return (streams(None) if fault else {}) | {
        name: greeting(simulation.info(name), sets) + b"".join(encode_msm7(epoch[name]) for epoch in epochs)
        for name in sites
    }


def run(folder, fault=None):
    with relayed(folder, SITES, DEMO_START_MS, "--interval", INTERVAL_S) as (service, relays):
        for name, data in streams(fault).items():
            relays[name].put(data)
        service.reached(DEMO_START_MS + HOUR_MS)
        sight = service.look()
        service.stop()
    return sight


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    sight = run(tmp_path_factory.mktemp("sound"))
    assert sight.status["stations"]["used"] == len(SITES) and not sight.warnings()
    return sight


@pytest.fixture(scope="module", params=FAULTS)
def faulty(request, tmp_path_factory):
    fault, words, cause = FAULTS[request.param]
    return run(tmp_path_factory.mktemp(request.param), fault), words, cause


def worst_move_tecu(sight, sound, beyond_km):
    """Without the first map, whose level is that of one epoch's code and moves with any station's absence."""
    far = distance_km(*IONEX_GRID.nodes_rad, *lat_lon_rad(SITES[BROKEN])) >= beyond_km
    mine, theirs = products.maps(sight.out), products.maps(sound.out)
    assert list(mine) == list(theirs) and len(mine) == 5
    return max(products.rms((mine[time_ms] - theirs[time_ms])[far]) for time_ms in list(mine)[1:])


def test_log_metric_and_page_name_the_fault(faulty):
    sight, words, cause = faulty
    assert sight.logged(f"WARNING {BROKEN}", words) and words in sight.stations[BROKEN]["reason"]
    assert sight.causes("station_state", station=BROKEN, state="faulty") == {cause}


def test_the_rest_carry_on_unblamed_and_no_alert_is_raised(faulty):
    sight = faulty[0]
    assert [each["name"] for each in sight.status["not_contributing"]] == [BROKEN]
    assert [line for line in sight.warnings() if BROKEN not in line] == [] and not products.alerts(sight.out)


def test_the_map_beyond_3000_km_moves_by_under_half_a_tecu(faulty, sound):
    assert worst_move_tecu(faulty[0], sound, beyond_km=3000) < 0.5


def test_a_delay_of_one_receivers_code_from_the_start_goes_into_its_bias_alone(sound, tmp_path):
    sight = run(tmp_path, BiasJump(BROKEN, delay_ns=10))
    assert worst_move_tecu(sight, sound, beyond_km=0) < 0.1 and not sight.warnings()
    rows = zip(products.slant_tec(sight.out, BROKEN), products.slant_tec(sound.out, BROKEN), strict=True)
    late = [(mine, theirs) for mine, theirs in rows if mine["time"] > "2025-03-20T17:45"]
    for column, moved_tecu in [("bias_tecu", 28.5), ("stec_tecu", 0)]:
        moves_tecu = [float(mine[column]) - float(theirs[column]) for mine, theirs in late]
        assert len(late) > 30 and np.allclose(moves_tecu, moved_tecu, atol=0.1)
    for path in (sight.out / "summary.json", *sight.out.glob("maps/*")):
        assert "code biases removed" in path.read_text()
