"""One `streamion run` on copies of one station's stream, each damaged in its own way."""

from dataclasses import replace

import numpy as np
import pytest

from streamion.formats.rtcm.encode import encode_msm7, encode_station
from streamion.formats.rtcm.frames import frame
from streamion.gnss.signals import L1_HZ, SPEED_OF_LIGHT_M_S, satellite_name, signal_id
from streamion.gnss.time import WEEK_MS, iso_utc
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.receivers import PERFECT
from streamion.simulate.simulation import Simulation
from tests.support.msm_by_hand import msm4_payload
from tests.support.rtcm_streams import MS_M
from tests.support.watched import greeting, levelled_tecu, links, relayed

pytestmark = pytest.mark.slow

SIMULATION = Simulation(1, DEMO_START_MS, systems="G", imperfections=replace(PERFECT, c1w_share=0))
INFO = SIMULATION.info("SIM001")
TIMES_MS = SIMULATION.times_ms(32 * 30_000)
AT = 15
"""The epoch at which the damage begins."""
FLAGGED = range(AT, AT + 5)
PLACES = {"none": 1, "1C": 2, "2W": 10, "2L": 16, "5Q": 23}  # in the signal mask of GPS
SIGNALS = ["2W", "2L", "5Q", "2W", "2W 5Q", "2L 5Q", "2W 2L", "2W 5Q"]  # besides 1C: 20 cells in all
L5_OVER_L2 = ((1575.42 / 1176.45) ** 2 - 1) / ((1575.42 / 1227.6) ** 2 - 1)  # of the delay relative to L1

# Each of these takes an epoch's number and its cells, and gives the bytes to send.


def after_an_outage(before_s, after_s):
    """The lock times of the epochs on either side of 60 s of silence. The phase shows no slip."""

    def damage(step, cells):
        lock_s = before_s + 30 * (step - AT + 1) if step < AT else after_s + 30 * (step - AT - 1)
        locks_s = np.full(len(cells), lock_s if lock_s > 0 else 999, np.float32)
        return b"" if step == AT else encode_msm7(cells.with_columns(lock_s=locks_s))

    return damage


def half_cycle(step, cells):
    off = (cells.signal == signal_id("1C")) & (step in FLAGGED)
    phase_m = cells.phase_m + off * 0.5 * SPEED_OF_LIGHT_M_S / L1_HZ
    return encode_msm7(cells.with_columns(phase_m=phase_m, half_cycle=off))


def clock_jump(step, cells):
    jump_m = MS_M * (step >= AT)
    return encode_msm7(cells.with_columns(code_m=cells.code_m + jump_m, phase_m=cells.phase_m + jump_m))


def swapped(step, cells):
    """Another receiver, 500 m away, whose second code is 10 ns longer."""
    longer_m = (step >= AT) * (cells.signal == signal_id("2W")) * 10e-9 * SPEED_OF_LIGHT_M_S
    other = replace(INFO, receiver="OTHER", position_m=tuple(np.add(INFO.position_m, (300, 400, 0))))
    return encode_station(other) * (step == AT) + encode_msm7(
        cells.with_columns(code_m=cells.code_m + longer_m)
    )


def eight_satellites():
    first, last = (SIMULATION.observe(TIMES_MS[step])["SIM001"].satellite for step in (0, -1))
    return dict(zip(np.intersect1d(first, last)[:8].tolist(), SIGNALS, strict=True))


def sparse_msm4(cells, satellites, *, more=""):
    """Every pair of a satellite gives the same slant TEC."""
    sent = {}
    for satellite, signals in satellites.items():
        first, second = np.column_stack([cells.code_m, cells.phase_m])[cells.satellite == satellite]
        ranges_m = {"1C": first, "2W": second, "2L": second, "5Q": first + (second - first) * L5_OVER_L2}
        for signal in f"1C {signals} {more}".split():
            sent[satellite, PLACES[signal]] = ranges_m.get(signal, first + 100)
    return msm4_payload(1074, int(cells.time_ms[0]) % WEEK_MS, sent)


@pytest.fixture(scope="module")
def sight(tmp_path_factory):
    eight = eight_satellites()
    streams = {
        "CLEAN": lambda step, cells: encode_msm7(cells),
        "RELOCKED": after_an_outage(16, 32),
        "LOCKED": after_an_outage(2000, 2060),
        "HALF": half_cycle,
        "CLOCK": clock_jump,
        "SWAPPED": swapped,
        "SPARSE": lambda step, cells: frame(sparse_msm4(cells, eight)),
        "SHORT": lambda step, cells: frame(sparse_msm4(cells, eight)[: -20 if step == AT else None]),
        "UNKNOWN": lambda step, cells: frame(sparse_msm4(cells, eight, more="none")),
    }
    epochs = [SIMULATION.observe(time_ms)["SIM001"] for time_ms in TIMES_MS]
    folder = tmp_path_factory.mktemp("damaged")
    with relayed(folder, streams, DEMO_START_MS, "--background", "none") as (service, relays):
        for name, damage in streams.items():
            relays[name].put(greeting(INFO, SIMULATION.ephemerides(DEMO_START_MS)))
            relays[name].put(b"".join(damage(step, cells) for step, cells in enumerate(epochs)))
        service.reached(TIMES_MS[-1])
        sight = service.look_until(  # discards are shown once a second
            lambda sight: (
                sum(sum(row["discarded"].values()) for row in sight.streams.values()) > 8 * len(epochs)
            )
        )
        service.stop()
    return sight


def whole_passes(sight, station):
    """For each satellite that is up throughout: its name, its rows, and the clean stream's at those times."""
    clean, found = links(sight.out, "CLEAN"), []
    for satellite, rows in links(sight.out, station).items():
        if len(clean[satellite]) == len(TIMES_MS):
            times = {row["time"] for row in rows}
            found.append((satellite, rows, [row for row in clean[satellite] if row["time"] in times]))
    assert len(found) >= 8
    return found


def arcs_begin(rows):
    """The numbers of the epochs at which they do."""
    times, firsts = list(map(iso_utc, TIMES_MS)), {row["arc"]: row["time"] for row in reversed(rows)}
    return sorted(map(times.index, firsts.values()))


def test_a_lock_time_shorter_than_an_outage_starts_a_new_arc(sight):
    assert all(arcs_begin(rows) == [0, AT - 1, AT + 1] for _, rows, _ in whole_passes(sight, "RELOCKED"))
    assert (
        sight.stations["RELOCKED"]["slips"] == sight.metric("station_slips_total", station="RELOCKED") >= 16
    )


def test_a_lock_time_that_spans_an_outage_keeps_the_arc(sight):
    for _, rows, _ in whole_passes(sight, "LOCKED"):
        assert arcs_begin(rows) == [0] and len(rows) == len(TIMES_MS) - 1


def test_a_flagged_half_cycle_leaves_no_step(sight):
    for _, rows, clean in whole_passes(sight, "HALF"):
        assert arcs_begin(rows) == [0, FLAGGED.stop] and len(rows) == len(TIMES_MS) - len(FLAGGED)
        assert levelled_tecu(rows) == pytest.approx(levelled_tecu(clean), abs=0.05)


def test_a_millisecond_jump_of_the_clock_changes_nothing(sight):
    for _, rows, clean in whole_passes(sight, "CLOCK"):
        assert arcs_begin(rows) == [0] and len(rows) == len(TIMES_MS)
        stec_tecu = [[float(row["stec_tecu"]) for row in each] for each in (rows, clean)]
        assert stec_tecu[0] == pytest.approx(stec_tecu[1], abs=0.02)


def test_another_receiver_starts_its_arcs_and_biases_again_and_is_logged(sight):
    assert all(arcs_begin(rows) == [0, AT] for _, rows, _ in whole_passes(sight, "SWAPPED"))
    [mine], [clean] = (sight.stations[name]["biases"] for name in ("SWAPPED", "CLEAN"))
    assert mine["dcb_ns"] - clean["dcb_ns"] == pytest.approx(-10, abs=0.1)
    assert sight.logged("WARNING SWAPPED: receiver changed", "to 'OTHER'")
    assert sight.logged("WARNING SWAPPED: position moved by 0.5 km") and not sight.logged("bias jumped")


@pytest.mark.parametrize("station", ["SPARSE", "SHORT", "UNKNOWN"])
def test_twenty_cells_among_eight_satellites_and_four_signals_are_rightly_labelled(sight, station):
    pairs = {satellite_name(key): f"C1C-C{signals[:2]}" for key, signals in eight_satellites().items()}
    for satellite, rows, clean in whole_passes(sight, station):
        assert {row["signals"] for row in rows} == {pairs[satellite]}
        assert len(rows) == len(TIMES_MS) - (station == "SHORT")
        assert levelled_tecu(rows) == pytest.approx(levelled_tecu(clean), abs=0.2)  # MSM4's step of code


@pytest.mark.parametrize(
    ("station", "reason", "cause", "count"),
    [
        ("SHORT", "message 1074 is cut short", "cut_short", 1),
        ("UNKNOWN", "GPS cell of an unknown signal", "unknown_signal", 8 * len(TIMES_MS)),
    ],
)
def test_what_cannot_be_used_is_counted_and_named(sight, station, reason, cause, count):
    assert sight.streams[station]["discarded"] == {reason: count} and not sight.streams["SPARSE"]["discarded"]
    assert sight.metric("discarded_total", cause=cause) == count
    assert len(sight.logged(station, reason)) == 1


def test_every_stream_ends_in_the_map(sight):
    assert [row["state"] for row in sight.stations.values()] == ["used"] * len(sight.streams)
