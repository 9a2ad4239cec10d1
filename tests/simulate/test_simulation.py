import subprocess
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from streamion.arcs.station_side import MISPLACED
from streamion.base.errors import InputError
from streamion.formats.rtcm.encode import encode_ephemeris, encode_msm7, encode_station
from streamion.gnss.geodesy import slant_factor
from streamion.gnss.signals import bias_tecu_per_ns, satellite_name, signal_id
from streamion.gnss.time import HOUR_MS, MINUTE_MS, gps_ms
from streamion.simulate.ionosphere import SyntheticIonosphere
from streamion.simulate.receivers import PERFECT, Imperfections
from tests.support.simulation import BiasJump, NonsenseCode, Outage, Simulation, WrongClock, WrongPosition

START_MS = gps_ms(datetime(2025, 3, 22, 23))  # an hour before a week ends


def same(first, second):
    return first.to_records().tobytes() == second.to_records().tobytes()


def levelling_errors_tecu(simulation, epoch):
    """Levelled TEC, less the true slant TEC and the true biases."""
    biases, rays = simulation.true_biases(), epoch.rays
    dcb_ns = dict(zip(zip(biases.owner, biases.pair, strict=True), biases.dcb_ns, strict=True))
    bias_tecu = [
        (dcb_ns[satellite_name(satellite), pair] + dcb_ns[epoch.stations[station].station, pair])
        * bias_tecu_per_ns(satellite // 100, pair)
        for station, satellite, pair in zip(epoch.ray_station, rays.satellite, rays.pair, strict=True)
    ]
    vtec_tecu = simulation.truth.vtec_tecu(epoch.time_ms, rays.pierce_lat_rad, rays.pierce_lon_rad)
    return rays.levelled_tecu - bias_tecu - vtec_tecu * slant_factor(rays.elevation_rad)


def test_an_observation_depends_on_nothing_but_seed_station_and_time():
    network = Simulation(12, START_MS)
    alone = Simulation({"SIM007": network.sites["SIM007"]}, START_MS, systems="G", interval_ms=1000)
    network.observe(START_MS + 9 * HOUR_MS)
    cells = network.observe(START_MS)["SIM007"]
    expected, found = cells.take(cells.satellite < 100), alone.observe(START_MS)["SIM007"]
    np.testing.assert_allclose(found.code_m, expected.code_m, rtol=0, atol=1e-5)
    np.testing.assert_allclose(found.phase_m, expected.phase_m, rtol=0, atol=1e-5)
    assert (found.lock_s == expected.lock_s).all()
    assert same(Simulation(12, START_MS).observe(START_MS)["SIM007"], cells)
    assert not same(Simulation(12, START_MS, seed=2).observe(START_MS)["SIM007"], cells)


def test_without_noise_the_station_side_finds_the_true_slant_tec_plus_the_true_biases():
    simulation = Simulation(12, START_MS + 55 * MINUTE_MS, imperfections=PERFECT)
    *_, epoch = simulation.network_epochs(10 * MINUTE_MS)
    assert len(np.unique(epoch.rays.pair)) == 4
    assert not any(station.problems for station in epoch.stations)
    assert np.abs(levelling_errors_tecu(simulation, epoch)).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("system", "navsys"), [("G", 1), ("E", 8), ("C", 32)])
def test_rtklib_finds_the_station_from_the_stream(system, navsys, program, tmp_path):
    """With no ionosphere to speak of: orbits, clocks, group delays, relativity and troposphere are right."""
    simulation = Simulation(
        1, START_MS, quiet=SyntheticIonosphere(0), systems=system, interval_ms=300_000, imperfections=PERFECT
    )
    stream = encode_station(simulation.info("SIM001"))
    for time_ms in simulation.times_ms(4 * HOUR_MS):
        stream += encode_msm7(simulation.observe(time_ms)["SIM001"])
        stream += b"".join(map(encode_ephemeris, simulation.ephemerides(time_ms)))
    (tmp_path / "sim.rtcm3").write_bytes(stream)
    (tmp_path / "conf").write_text(
        f"pos1-posmode=single\npos1-navsys={navsys}\npos1-elmask=10\npos1-ionoopt=off\npos1-tropopt=saas\n"
        "out-solformat=xyz\nout-outhead=off\n"
    )
    convert = [
        "-r",
        "rtcm3",
        "-tr",
        "2025/03/22",
        "23:00:00",
        "-v",
        "3.04",
        "-o",
        "o",
        "-n",
        "n",
        "sim.rtcm3",
    ]
    subprocess.run([program("convbin"), *convert], cwd=tmp_path, check=True, capture_output=True)
    solved = subprocess.check_output([program("rnx2rtkp"), "-k", "conf", "o", "n"], cwd=tmp_path, text=True)
    fixes_m = np.array([line.split()[2:5] for line in solved.splitlines() if line[0] != "%"], float)
    errors_m = np.linalg.norm(fixes_m - simulation.sites["SIM001"], axis=1)
    assert len(errors_m) >= 44
    assert np.sqrt(np.mean(errors_m**2)) < 0.6


def test_code_noise_is_two_tecu_white_and_two_correlated_over_the_sine_of_elevation():
    def scaled_noise_tecu(flaws, time_ms):
        noisy, clean = (
            next(Simulation(200, time_ms, systems="G", imperfections=each).network_epochs(1))
            for each in (flaws, PERFECT)
        )
        noise_tecu = (noisy.rays.levelled_tecu - clean.rays.levelled_tecu) * np.sin(clean.rays.elevation_rad)
        links = zip(clean.ray_station, clean.rays.satellite, strict=True)
        return dict(zip(links, noise_tecu, strict=True))

    flaws = Imperfections(outage_every_ms=None)
    now, soon, later = (scaled_noise_tecu(flaws, START_MS + ms) for ms in (0, 30_000, 15 * MINUTE_MS))
    samples = np.array([[now[link], soon[link], later[link]] for link in now.keys() & soon & later.keys()])
    np.testing.assert_allclose(np.cov(samples.T)[0], [8, 4, 0], atol=0.7)


def test_slips_come_flagged_and_silent():
    def jumps_and_lock_losses(**every_ms):
        simulation = Simulation(3, START_MS, systems="E", imperfections=replace(PERFECT, **every_ms))
        jumps = losses = 0
        before = {}
        for time_ms in simulation.times_ms(30 * MINUTE_MS):
            cells = simulation.observe(time_ms)["SIM002"]
            links = zip(cells.phase_m[::2] - cells.phase_m[1::2], cells.lock_s[::2], strict=True)
            now = dict(zip(cells.satellite[::2], links, strict=True))
            for satellite in now.keys() & before.keys():
                jumps += abs(now[satellite][0] - before[satellite][0]) > 0.15
                losses += now[satellite][1] < before[satellite][1]
            before = now
        return jumps, losses

    assert jumps_and_lock_losses() == (0, 0)
    jumps, losses = jumps_and_lock_losses(flagged_slip_every_ms=10 * MINUTE_MS)
    assert losses >= jumps > 10
    jumps, losses = jumps_and_lock_losses(silent_slip_every_ms=10 * MINUTE_MS)
    assert jumps > 10 and losses == 0


def test_a_satellite_that_has_just_risen_has_a_short_lock_time():
    simulation = Simulation(1, START_MS, imperfections=PERFECT)
    before, after = (simulation.observe(START_MS + ms)["SIM001"] for ms in (0, 30 * MINUTE_MS))
    risen = ~np.isin(after.satellite, before.satellite)
    assert risen.any() and after.lock_s[risen].max() < 5400 < after.lock_s.max()


def test_about_one_station_in_two_hundred_is_out_at_any_time():
    simulation = Simulation(300, START_MS, systems="G")
    missing = [300 - len(simulation.observe(START_MS + n * 20 * MINUTE_MS)) for n in range(15)]
    assert 0.5 < np.mean(missing) < 3.5


def test_each_fault_strikes_its_own_station_from_its_start():
    at_ms = START_MS + MINUTE_MS
    faults = [
        WrongClock("SIM001", at_ms, 18_000),
        BiasJump("SIM002", at_ms),
        NonsenseCode("SIM003", at_ms),
        Outage("SIM004", at_ms, at_ms + MINUTE_MS),
    ]
    sound, faulty = (Simulation(5, START_MS, faults=each) for each in ((), faults))
    assert all(map(same, sound.observe(START_MS).values(), faulty.observe(START_MS).values()))

    expected, found = sound.observe(at_ms), faulty.observe(at_ms)
    assert (found["SIM001"].time_ms == at_ms + 18_000).all()
    second = np.isin(found["SIM002"].signal, [signal_id(name) for name in ("2W", "5Q", "6I")])
    np.testing.assert_allclose(found["SIM002"].code_m - expected["SIM002"].code_m, 2.998 * second, atol=1e-3)
    assert np.std(found["SIM003"].code_m - expected["SIM003"].code_m) > 30
    assert "SIM004" not in found and same(found["SIM005"], expected["SIM005"])
    assert (faulty.observe(at_ms + 90_000)["SIM004"].lock_s <= 30).all()


def test_a_wrong_position_or_clock_reaches_the_station_side():
    simulation = Simulation(3, START_MS, faults=[WrongPosition("SIM001"), WrongClock("SIM002")])
    first, third = next(simulation.network_epochs(1)).stations
    assert MISPLACED in first.problems and third.station == "SIM003" and len(third.rays)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sites": 0}, "1 to 10000 stations"),
        ({"sites": {}}, "at least one station"),
        ({"systems": "GR"}, "choose among GEC"),
        ({"interval_ms": 500}, "whole seconds"),
        ({"faults": [BiasJump("ALGO")]}, "ALGO"),
    ],
)
def test_a_simulation_that_cannot_be_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Simulation(**{"sites": 2, "start_ms": START_MS} | arguments)
