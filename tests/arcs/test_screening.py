"""Wrong orbits, places, codes and phases in real data get the same verdict on every path."""

import gzip
import warnings
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import pytest

import streamion
from streamion.archive.checks import checked_links
from streamion.archive.inputs import Reading
from streamion.archive.playback import Archive
from streamion.arcs.links import (
    BAD_ORBIT,
    BAD_PHASE,
    BAD_POSITION,
    BAD_RANGE,
    CODE_OFFSET,
    DRIFTING_PHASE,
    MIXED_SIGNALS,
    UNUSABLE,
)
from streamion.arcs.sky import Sky
from streamion.arcs.station_side import StationSide
from streamion.arcs.whole_arcs import whole_arcs
from streamion.base.arrays import runs
from streamion.base.errors import InputError
from streamion.formats.files import read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observations import read_observations
from streamion.formats.sp3 import read_sp3
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, satellite_name
from streamion.gnss.time import DAY_MS, MINUTE_MS
from streamion.gnss.tracks import track_states
from tests.support.orbits import orbits_of

MARKS = {problem.text: mark for mark, problem in UNUSABLE.items() if mark <= BAD_PHASE}


class Outcome:
    """`rays` counts each satellite's. `named` has the satellites, and `minutes` the times, of each mark."""

    def __init__(self, epochs):
        self.epochs = epochs = list(epochs)
        self.rays = Counter(
            satellite_name(each) for epoch in epochs for each in epoch.rays.satellite.tolist()
        )
        self.named, self.minutes = defaultdict(set), defaultdict(list)
        for epoch in epochs:
            for problem in epoch.problems:
                if mark := MARKS.get(problem.text):
                    self.named[mark].update(problem.satellites)
                    self.minutes[mark].append((epoch.time_ms - epochs[0].time_ms) / MINUTE_MS)


def live(cells, position_m, orbits, *, restart_at=None):
    def started():
        side = StationSide(orbits)
        side.locate("A", position_m)
        return side

    side, epochs = started(), []
    for time_ms, rows in runs(cells.time_ms):
        if len(epochs) == restart_at:
            saved, side = side.snapshot(), started()
            side.restore(saved)
        epochs += side.observe(time_ms, {"A": cells.take(rows)})
    return Outcome(epochs)


def whole(cells, position_m, orbits):
    """The marked links and the rays, as `calibrated_tec` gets them."""
    links = checked_links(cells, Counter())
    states = track_states(orbits, links.satellite, links.time_ms)
    links, _, rays = whole_arcs(
        links, Sky.of(links, np.array([position_m]), np.zeros(len(links), int), states), 30_000
    )
    return links, rays


def replayed(*paths):
    """As `replay` and `solve` get them."""
    with Archive(Reading()) as archive:
        archive.read(list(paths))
        return Outcome(each for epoch in archive.epochs(StationSide(Orbits())) for each in epoch.split())


def calibrated(folder, obs="obs", orbits="orbits"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = streamion.calibrated_tec(folder / obs, folder / orbits, folder / "biases")
    return table, [str(each.message) for each in caught]


def observed(path, systems="GRECJ", hours=(0, 24)):
    file = read_observations(read_file(path), systems=systems)
    hour = file.observations.time_ms % DAY_MS / (60 * MINUTE_MS)
    return file.observations.take((hour >= hours[0]) & (hour < hours[1])), file.infos[0].position_m


def broadcast(path):
    return read_navigation(read_file(path)).ephemerides


def precise(path, *, clocks=True):
    orbits, table = Orbits(), read_sp3(read_file(path))
    orbits.add_precise(table if clocks else table.with_columns(clock_s=table.clock_s * np.nan))
    return orbits


def minutes_of(cells):
    return (cells.time_ms - cells.time_ms[0]) / MINUTE_MS


def second_band(cells):
    return cells.signal >= 64


@pytest.fixture(scope="module")
def bele(data):
    """GPS and GLONASS from 12:00 to 12:30 at solar maximum: cells, position and broadcast sets."""
    cells, position_m = observed(data / "cases/antipodes/obs/bele.rnx.gz", hours=(12, 12.5))
    return cells, position_m, broadcast(data / "cases/antipodes/right/orbits/nav.rnx.gz")


@pytest.mark.slow
@pytest.mark.parametrize(("case", "wrong"), [("other-orbit", "G26"), ("antipodes", "R04 R05 R20")])
def test_wrong_sets_cost_only_their_satellites_which_are_named(data, case, wrong):
    folder = data / "cases" / case
    (table, told), (right, none) = calibrated(folder), calibrated(folder, orbits="right/orbits")
    kept = right[~right.satellite.isin(wrong.split())]
    assert table.stec_tecu.to_numpy() == pytest.approx(kept.stec_tecu.to_numpy())
    assert [wrong in each and "orbit does not fit" in each for each in told] == [True] and not none
    replay = replayed(folder / "obs", folder / "orbits")
    assert replay.rays == Counter(table.satellite) and replay.named[BAD_ORBIT] == set(wrong.split())


@pytest.mark.parametrize("wrong", [["G26"], [f"R{number:02d}" for number in range(1, 25)] + ["G10", "G26"]])
def test_a_live_station_blames_shifted_orbits_even_if_they_are_most(bele, wrong):
    cells, position_m, sets = bele

    def shifted(each):
        if satellite_name(each.satellite) not in wrong:
            return each
        if each.satellite < 100:
            return replace(each, m0=each.m0 + 0.35)
        return replace(each, toe_ms=each.toe_ms + 5 * MINUTE_MS)

    cells = cells.take(minutes_of(cells) < 5)
    sound, found = (live(cells, position_m, orbits_of(*each)) for each in (sets, map(shifted, sets)))
    assert found.rays == {name: count for name, count in sound.rays.items() if name not in wrong}
    assert found.named.keys() == {BAD_RANGE} and not sound.named


@pytest.mark.parametrize("clocks", [True, False])
def test_precise_orbits_show_a_wrong_place_with_or_without_clocks(data, clocks):
    folder = data / "cases/position-sp3"
    orbits = precise(folder / "orbits/cod.sp3.gz", clocks=clocks)
    cells, wrong_m = observed(folder / "obs/brux.rnx.gz", hours=(11, 11.2))
    _, right_m = observed(folder / "right/obs/brux.rnx.gz")
    misplaced, sound = live(cells, wrong_m, orbits), live(cells, right_m, orbits)
    assert misplaced.named.keys() == {BAD_POSITION} and sound.rays and not sound.named
    assert not any(len(epoch.rays) for epoch in misplaced.epochs[0 if clocks else 1 :])
    links, rays = whole(cells, wrong_m, orbits)
    assert not len(rays) and set(links.pair[links.pair <= BAD_PHASE]) == {BAD_POSITION}


def test_precise_orbits_without_clocks_show_another_satellites_track(data):
    folder = data / "cases/position-sp3"
    cells, position_m = observed(folder / "right/obs/brux.rnx.gz", hours=(11, 11.2))
    table, orbits = read_sp3(read_file(folder / "orbits/cod.sp3.gz")), Orbits()
    first, second = np.unique(cells.satellite)[:2].tolist()
    satellite = np.select(
        [table.satellite == first, table.satellite == second], [second, first], table.satellite
    )
    orbits.add_precise(table.with_columns(satellite=satellite, clock_s=table.clock_s * np.nan))
    assert live(cells, position_m, orbits).named == {
        BAD_RANGE: {satellite_name(first), satellite_name(second)}
    }


def test_galileo_alone_shows_a_wrong_place(data):
    folder = data / "cases/nav-212-galileo"
    cells, (x_m, y_m, z_m) = observed(folder / "obs/bele.rnx.gz", "E", (12, 12.1))
    found = live(cells, (x_m, y_m, z_m + 600e3), orbits_of(*broadcast(folder / "right/orbits/nav.rnx.gz")))
    assert not found.rays and found.named.keys() == {BAD_POSITION}


@pytest.mark.slow
def test_a_receiver_that_takes_off_loses_the_same_epochs_in_a_table_and_a_replay(data):
    folder = data / "cases/moving"
    (table, told), replay = calibrated(folder), replayed(folder / "obs", folder / "orbits")
    assert table.time.max().strftime("%H:%M") == "12:33" and replay.rays == Counter(table.satellite)
    assert ["do not fit its position" in each and "12:33" in each for each in told] == [True]
    with pytest.raises(InputError, match="BRUX: its ranges do not fit its position"):
        calibrated(data / "cases/position-sp3")


def test_whole_milliseconds_in_both_codes_of_a_satellite_blame_nothing(bele):
    cells, position_m, sets = bele
    cells = cells.take(minutes_of(cells) < 2)
    slipped = cells.with_columns(code_m=cells.code_m + (cells.satellite == 10) * SPEED_OF_LIGHT_M_S / 1000)
    assert not live(slipped, position_m, orbits_of(*sets)).named


def test_moved_time_tags_give_rays_but_no_ranges_for_positioning(bele):
    cells, position_m, sets = bele
    side, now = StationSide(orbits_of(*sets)), cells.take(minutes_of(cells) == 0)
    for name in "AB":
        side.locate(name, position_m)
    moved, unaware = side.observe(int(now.time_ms[0]) + 15_000, {"A": now, "B": now}, moved={"A"})
    assert len(moved.rays) > 10 and not len(moved.ranges) and len(unaware.ranges)


def test_a_code_30_m_off_is_not_taken_for_a_bias(bele):
    cells, position_m, sets = bele
    cells = cells.with_columns(code_m=cells.code_m + 30.0 * ((cells.satellite == 25) & second_band(cells)))
    found = live(cells, position_m, orbits_of(*sets))
    assert found.named == {CODE_OFFSET: {"G25"}}
    assert all(epoch.rays.young[epoch.rays.satellite == 25].all() for epoch in found.epochs)
    assert 25 not in whole(cells, position_m, orbits_of(*sets))[1].satellite


def test_one_phase_copied_onto_both_bands_gives_no_tec(bele):
    cells, position_m, sets = bele
    rows = np.flatnonzero(second_band(cells) & (np.diff(cells.satellite, prepend=0) == 0))
    phase_m = cells.phase_m.copy()
    phase_m[rows] = phase_m[rows - 1]
    cells = cells.with_columns(phase_m=phase_m)
    found = live(cells, position_m, orbits_of(*sets))
    assert found.minutes[MIXED_SIGNALS][0] <= 6 and not len(found.epochs[-1].rays)
    assert not len(whole(cells, position_m, orbits_of(*sets))[1])


@pytest.mark.parametrize("wrong", ["G10", "G", ""])
def test_a_phase_of_the_wrong_sign_is_refused_at_its_fifth_steady_step(bele, wrong):
    cells, position_m, sets = bele
    cells = cells.take(
        (minutes_of(cells) < 5) & (cells.satellite < 100) & (cells.satellite != 24)
    )  # it has gaps
    negated = {"G10": cells.satellite == 10, "G": cells.satellite > 0, "": cells.satellite < 0}[wrong]
    cells = cells.with_columns(
        phase_m=np.where(negated, -cells.phase_m, cells.phase_m),
        code_m=cells.code_m + (not wrong) * minutes_of(cells) * 5400,  # a clock of its own is no fault
    )
    found = live(cells, position_m, orbits_of(*sets))
    assert found.named[BAD_PHASE] == set(map(satellite_name, cells.satellite[negated].tolist()))
    assert found.minutes[BAD_PHASE][:1] == {"G10": [3.0], "G": [2.5], "": []}[wrong]


@pytest.fixture(scope="module")
def alic(data):
    """GPS from 01:30 to 03:00 at a station with the usual code noise."""
    (path,) = (data / "2020-001/obs").glob("ALIC*")
    return *observed(path, "G", (1.5, 3)), precise(data / "2020-001/orbits/COD20863.EPH.Z")


def drifting(cells, m_s, satellites=True):
    """L2 leaves its code after the first half hour."""
    drift_m = m_s * 60 * np.maximum(minutes_of(cells) - 30, 0)
    return cells.with_columns(phase_m=cells.phase_m + drift_m * (second_band(cells) & satellites))


@pytest.mark.slow
@pytest.mark.parametrize(("m_s", "within_min"), [(1e-3, 20), (1 / 3600, 45)])
def test_a_receiver_whose_phase_drifts_is_distrusted_from_then_on_across_a_restart(alic, m_s, within_min):
    cells, position_m, orbits = alic
    found = live(drifting(cells, m_s), position_m, orbits, restart_at=80)
    first = found.minutes[DRIFTING_PHASE][0]
    assert 30 < first <= 30 + within_min
    assert not any(len(epoch.rays) for epoch in found.epochs[round(2 * first) :])
    links, _ = whole(drifting(cells, m_s), position_m, orbits)
    assert np.mean(links.pair[minutes_of(links) > 40] >= 0) < 0.05


@pytest.mark.slow
def test_one_satellites_drift_costs_only_its_rays_and_a_jump_of_the_bias_none(alic):
    cells, position_m, orbits = alic
    jumped = live(
        cells.with_columns(code_m=cells.code_m + 3.0 * (minutes_of(cells) > 31) * second_band(cells)),
        *alic[1:],
    )
    assert not jumped.named
    rays = jumped.epochs[120].rays
    highest = int(rays.satellite[rays.elevation_rad.argmax()])
    found = live(drifting(cells, 1e-3, cells.satellite == highest), position_m, orbits)
    assert found.named == {DRIFTING_PHASE: {satellite_name(highest)}}


@pytest.mark.slow
def test_a_file_whose_phase_runs_away_is_refused_for_that_reason(data, tmp_path):
    folder, lines, epoch = data / "cases/other-orbit", [], 0
    for line in gzip.decompress((folder / "obs/bele.rnx.gz").read_bytes()).decode().splitlines():
        epoch += line.startswith(">")
        if epoch and line[0] == "G" and line[51:65].strip():
            line = f"{line[:51]}{float(line[51:65]) + 4 * epoch:14.3f}{line[65:]}"
        lines.append(line + "\n")
    (tmp_path / "bele.rnx").write_text("".join(lines))
    with pytest.raises(InputError, match="the phase drifts away from the code"):
        streamion.calibrated_tec(tmp_path / "bele.rnx", folder / "right/orbits")


@pytest.mark.slow
def test_plasma_bubbles_under_orbits_without_clocks_raise_nothing(data):
    (path,) = (data / "2025-290/obs").glob("IZAN*")
    orbits = precise(data / "2025-290/orbits/fitted-2025-290.sp3.gz")
    found = live(*observed(path, "GE", (20, 22)), orbits)
    assert found.rays.total() > 3000 and not found.named


@pytest.mark.slow
def test_satellites_without_an_orbit_are_no_witnesses_of_a_drift(data):
    """Two of BOGT's four BeiDou links have none, and the other two happen to rise together."""
    (path,) = (data / "2020-002/obs").glob("BOGT*")
    (orbits,) = (data / "2020-002/orbits").glob("WUM*")
    found = live(*observed(path, "C", (2, 3.5)), precise(orbits))
    assert found.rays.total() > 300 and not found.named
