import json
from dataclasses import replace

import numpy as np
import pytest

from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.maps import IONEX_GRID, IonosphereMap
from streamion.gnss.observations import Observations
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import signal_id
from streamion.gnss.time import HOUR_MS, MINUTE_MS
from streamion.scores.dstec import MARK_MS, RunningDstec, arcs_at_marks, whole_arcs
from streamion.scores.samples import PhaseSamples, joined_samples, observed_samples
from streamion.simulate.demo import DEMO_START_MS as START_MS
from streamion.simulate.ionosphere import SyntheticIonosphere, as_maps
from streamion.simulate.receivers import PERFECT
from tests.support.simulation import Simulation

pytestmark = pytest.mark.slow

DURATION_MS = 100 * MINUTE_MS
TRUTH = as_maps(SyntheticIonosphere(), START_MS, START_MS + 2 * HOUR_MS)
WRONG = replace(TRUTH, vtec_tecu=TRUTH.vtec_tecu * 0.7)


def network(interval_ms=30_000):
    return Simulation(2, START_MS, quiet=TRUTH, systems="GE", interval_ms=interval_ms, imperfections=PERFECT)


@pytest.fixture(scope="module")
def stations():
    simulation = network()
    epochs = [simulation.observe(time_ms) for time_ms in simulation.times_ms(DURATION_MS)]
    return {
        name: (site, Observations.concat([epoch[name] for epoch in epochs]))
        for name, site in simulation.sites.items()
    }


@pytest.fixture(scope="module")
def orbits():
    orbits = Orbits()
    for ephemeris in network().ephemerides(START_MS) + network().ephemerides(START_MS + HOUR_MS):
        orbits.add(ephemeris)
    return orbits


@pytest.fixture(scope="module")
def epochs():
    return list(network().network_epochs(DURATION_MS))


def flat_map(vtec_tecu):
    return IonosphereMap(START_MS, IONEX_GRID, *[np.full(IONEX_GRID.shape, vtec_tecu)] * 4)


def run(score, epochs, map, monitored=(True, True)):
    return [score.update(epoch, np.array(monitored), map) for epoch in epochs]


def test_the_true_map_scores_nothing_and_no_map_scores_the_signal(stations, orbits):
    arcs = whole_arcs(observed_samples(stations, orbits))
    true, wrong = arcs.score_maps(TRUTH), arcs.score_maps(WRONG)
    assert true.rms_tecu < 0.002 and true.signal_rms_tecu > 2
    assert wrong.rms_tecu == pytest.approx(0.3 * true.signal_rms_tecu, rel=0.001)
    assert arcs.score(np.full(len(arcs.time_ms), np.nan)) is None


def test_slant_dstec_takes_each_mark_with_its_own_message(stations, orbits):
    marks_ms = range(START_MS, START_MS + DURATION_MS, MARK_MS)
    arcs = arcs_at_marks(observed_samples(stations, orbits), marks_ms)
    true = dict.fromkeys(marks_ms, TRUTH)
    assert set(arcs.time_ms.tolist()) == set(marks_ms) and arcs.score_messages(true).rms_tecu < 0.002
    assert arcs.score_messages(true | {marks_ms[9]: WRONG}).rms_tecu > 0.5


def test_an_arc_needs_12_marks_and_is_cut_by_a_slip_between_two(stations, orbits):
    marks_ms = range(START_MS, START_MS + DURATION_MS, MARK_MS)
    samples = observed_samples(stations, orbits)
    assert len(arcs_at_marks(samples, marks_ms[:12]).time_ms) > 0
    assert len(arcs_at_marks(samples, marks_ms[:11]).time_ms) == 0
    site, phases = samples["SIM001"]
    slipped_tecu = phases.phase_tecu + 1.5 * (phases.time_ms > marks_ms[9] + MINUTE_MS)
    assert (
        len(arcs_at_marks({"A": (site, phases.with_columns(phase_tecu=slipped_tecu))}, marks_ms).time_ms) == 0
    )


@pytest.mark.parametrize(
    ("step_tecu", "gap_epochs", "lock_s", "cut"),
    [(0.7, 0, 1e4, False), (1.3, 0, 1e4, True), (0, 2, 1e4, False), (0, 3, 1e4, True), (0, 0, 15, True)],
)
def test_an_arc_is_cut_at_a_step_a_gap_or_a_loss_of_lock(
    stations, orbits, step_tecu, gap_epochs, lock_s, cut
):
    """In the middle of 200 samples, so that neither half is long enough to count."""
    site, cells = stations["SIM001"]
    middle_ms = START_MS + DURATION_MS // 2
    after = (cells.time_ms >= middle_ms) & (cells.signal == signal_id("1C"))
    cells = cells.with_columns(
        phase_m=cells.phase_m + after * step_tecu / 9.52,
        lock_s=np.where(cells.time_ms == middle_ms, lock_s, cells.lock_s),
    )
    cells = cells.take((cells.time_ms >= middle_ms) | (cells.time_ms < middle_ms - gap_epochs * 30_000))
    assert (whole_arcs(observed_samples({"SIM001": (site, cells)}, orbits)).score_maps(TRUTH) is None) == cut


def test_an_arc_needs_120_samples_within_the_span(stations, orbits):
    samples = observed_samples(stations, orbits)
    assert len(whole_arcs(samples, START_MS + 30_000, START_MS + HOUR_MS).time_ms) > 0
    assert len(whole_arcs(samples, START_MS + 60_000, START_MS + HOUR_MS).time_ms) == 0
    assert len(whole_arcs(samples, START_MS + 9 * HOUR_MS).time_ms) == 0


def test_the_running_score_is_the_same_score(stations, orbits, epochs):
    arcs = whole_arcs(observed_samples(stations, orbits))
    expected = arcs.score_maps(flat_map(9.0))
    scores = run(RunningDstec(), epochs, flat_map(9.0))
    assert scores[118] is None and scores[119] is not None
    assert scores[-1].samples == expected.samples
    assert scores[-1].by_station_tecu == pytest.approx(expected.by_station_tecu, rel=1e-4)
    assert scores[-1].signal_rms_tecu == pytest.approx(expected.signal_rms_tecu, rel=1e-4)


def test_only_monitor_stations_are_scored(epochs):
    assert list(run(RunningDstec(), epochs, flat_map(9.0), (False, True))[-1].by_station_tecu) == ["SIM002"]
    assert run(RunningDstec(), epochs, flat_map(9.0), (False, False))[-1] is None


def test_shorter_and_longer_intervals_give_about_the_same_score(epochs):
    expected = run(RunningDstec(), epochs, flat_map(9.0))[-1]
    doubled = [replace(epoch, time_ms=epoch.time_ms + late_ms) for epoch in epochs for late_ms in (0, 15_000)]
    assert run(RunningDstec(), doubled, flat_map(9.0))[-1] == expected
    assert run(RunningDstec(), epochs[::4], flat_map(9.0))[-1].rms_tecu == pytest.approx(
        expected.rms_tecu, rel=0.1
    )


def test_samples_leave_after_four_hours_and_take_their_memory_along(epochs):
    score = RunningDstec()
    full = run(score, epochs, flat_map(9.0))[-1]
    silence = [NetworkEpoch.of(START_MS + minutes * MINUTE_MS, []) for minutes in (239, 240, 330)]
    whole, part, none = (score.update(epoch, np.zeros(0, bool), flat_map(9.0)) for epoch in silence)
    assert whole == full and 0 < part.samples < full.samples and none is None
    assert len(score.snapshot()["arcs"]["arc"]) == 0


def test_a_restored_score_goes_on_as_the_unbroken_one(epochs):
    unbroken, restored = RunningDstec(), RunningDstec()
    run(unbroken, epochs[:130], flat_map(9.0))
    state = unbroken.snapshot()
    expected = run(unbroken, epochs[130:], flat_map(9.0))
    restored.restore(json.loads(json.dumps(state | {"arcs": None})) | {"arcs": state["arcs"]})
    assert run(restored, epochs[130:], flat_map(9.0)) == expected


def test_tables_fill_the_gaps_of_observations_and_start_new_arcs():
    def samples(epochs, phase_tecu):
        count = len(epochs)
        values = (np.full(count, value) for value in (phase_tecu, np.inf, 1.0, 0.0))
        return PhaseSamples(np.full(count, 5), 30_000 * np.array(epochs), *values)

    joined = joined_samples(samples([2, 3], 7.0), samples([0, 1, 2, 4, 5], 7.5))
    assert joined.phase_tecu.tolist() == [7.5, 7.5, 7, 7, 7.5, 7.5]
    assert np.flatnonzero(joined.lock_s == 0).tolist() == [0, 2, 4]
