"""The published method against plain least squares, and against a known ionosphere."""

from dataclasses import replace

import numpy as np
import pytest

from streamion.batch import solver as batch
from streamion.batch.arcs import ArcCollector
from streamion.batch.cells import CellGrid
from streamion.batch.normals import normal_equations
from streamion.gnss.epochs import NetworkEpoch, Rays, StationEpoch
from streamion.gnss.harmonics import basis, sun_fixed_lon_rad
from streamion.gnss.maps import IONEX_GRID, sun_turn_rad
from streamion.gnss.signals import pair_id
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, iso_utc, parse_utc
from streamion.iri.background import HIGH_SFU, LOW_SFU, Background
from streamion.iri.cache import GridCache

START_MS = parse_utc("2020-01-01T12:00") // DAY_MS * DAY_MS
TECU_PER_NS = -9.52437 * 0.299792458  # the paper's k, times c
SATELLITE_NS = np.array([3.0, -1.0, -4.5, 2.5])


def truth_tecu(time_ms, lat_rad, lon_rad):
    return 20 + 8 * np.cos(lat_rad) * np.cos(sun_fixed_lon_rad(lon_rad, time_ms)) + 3 * np.sin(lat_rad)


def paper_factor(elevation_rad):
    return 1 / np.cos(np.arcsin(6371 / (6371 + 450) * np.sin(0.9782 * (np.pi / 2 - elevation_rad))))


class Scaled(Background):
    """The truth at 120 sfu, and in proportion at other levels."""

    def levels_tecu(self, time_ms):
        return np.array(
            [truth_tecu(time_ms, *IONEX_GRID.nodes_rad) * sfu / 120 for sfu in (LOW_SFU, HIGH_SFU)]
        )


IRI = Scaled(GridCache())


def station(name, time_ms, stec_tecu, *, pair="C1W-C2W", generation=0, **columns):
    count = len(stec_tecu)
    records = np.zeros(count, Rays.record_dtype())
    usual = {"satellite": np.arange(1, count + 1), "arc": 1, "elevation_rad": 1.0, "pair": pair_id(pair)}
    for column, values in (usual | {"phase_tecu": stec_tecu} | columns).items():
        records[column] = values
    return StationEpoch(name, time_ms, None, generation=generation, rays=Rays.from_records(records))


def network(hours, *, noise_tecu=0.0, reach_deg=90.0, step_ms=2 * MINUTE_MS):
    """Ten receivers, whose biases in ns are their numbers. The odd ones have no P1. Rays fall anywhere."""
    chance = np.random.default_rng(1)
    for time_ms in (START_MS + hour * HOUR_MS + ms for hour in hours for ms in range(0, HOUR_MS, step_ms)):
        stations = []
        for number in range(10):
            lat = np.arcsin(chance.uniform(np.cos(np.radians(2 * reach_deg)), 1, 4))
            lon, elevation = chance.uniform(-np.pi, np.pi, 4), chance.uniform(0.3, 1.5, 4)
            stec_tecu = truth_tecu(time_ms, lat, lon) * paper_factor(elevation)
            stec_tecu += TECU_PER_NS * (SATELLITE_NS + number) + noise_tecu * chance.normal(size=4)
            stations.append(
                station(
                    f"S{number}", time_ms, stec_tecu * 40.28 / 40.3, pair=["C1W-C2W", "C1C-C2W"][number % 2],
                    elevation_rad=elevation, pierce_lat_rad=lat, pierce_lon_rad=lon,
                )
            )  # fmt: skip
        yield NetworkEpoch.of(time_ms, stations)


def collected(epochs, leave_out=()):
    collector = ArcCollector(START_MS, leave_out)
    for epoch in epochs:
        collector.add(epoch)
    return collector.finish()


def test_cells_equal_the_sums_over_every_point():
    chance = np.random.default_rng(0)
    lat_rad, lon_rad = chance.uniform(-1.5, 1.5, 9), chance.uniform(-4, 4, 14)
    cells, design = CellGrid(lat_rad, lon_rad), basis(lat_rad[:, None], lon_rad)
    coefficients, root = chance.normal(size=256), chance.normal(size=(256, 256))
    weights, values = chance.uniform(size=(2, 9, 14))
    matrix, vector = cells.normals(weights, values)
    assert cells.values(coefficients).ravel() == pytest.approx(coefficients @ design)
    assert cells.sigmas(root.T @ root).ravel() == pytest.approx(np.linalg.norm(root @ design, axis=0))
    assert np.allclose(matrix, design * weights.ravel() @ design.T)
    assert vector == pytest.approx(design @ (weights * values).ravel())


def test_an_arc_is_levelled_by_its_last_offset_even_from_below_the_mask():
    def at(minute, **columns):
        time_ms = START_MS + minute * MINUTE_MS
        return NetworkEpoch.of(time_ms, [station("A", time_ms, [10.0], **columns)])

    day = collected(
        [
            at(119, offset_tecu=5.0, young=True),
            at(121, offset_tecu=3.0),
            at(122, offset_tecu=2.0, elevation_rad=0.2),
            at(123, offset_tecu=9.0, arc=2, young=True),
        ]
    )
    assert day.arcs.offset_tecu.tolist() == [2.0, 9.0]
    assert {place: each.rays for place, each in normal_equations(day, 0.0).sets.items()} == {0: 1, 1: 1}


def test_only_gps_with_p2_enters_and_c1_only_when_it_has_weight():
    stations = [
        station("P1", START_MS, [1.0]),
        station("C1", START_MS, [1.0], pair="C1C-C2W"),
        station("L2C", START_MS, [1.0], pair="C1C-C2L"),
        station("GLONASS", START_MS, [1.0], pair="C1P-C2P", satellite=101),
        station("MONITOR", START_MS, [1.0]),
    ]
    day = collected([NetworkEpoch.of(START_MS, stations)], leave_out=["MONITOR"])
    assert normal_equations(day, 0.0).receivers == ("P1",)
    assert normal_equations(day, 0.5).receivers == ("C1", "P1")
    assert normal_equations(collected([NetworkEpoch.of(START_MS, stations[1:4])]), 0.0) is None


@pytest.mark.slow
def test_the_first_solution_is_plain_weighted_least_squares():
    epochs = list(network([0, 2], noise_tecu=2.0))
    rows, observed = [], []
    for epoch in epochs:
        rays, place = epoch.rays, (epoch.time_ms - START_MS) // (2 * HOUR_MS)
        factor, root = paper_factor(rays.elevation_rad.astype(float)), np.sqrt(1 - epoch.ray_station % 2 / 2)
        design = np.zeros((len(rays), 2 * 256 + 14))
        lon_rad = sun_fixed_lon_rad(rays.pierce_lon_rad, epoch.time_ms)
        design[:, 256 * place : 256 * (place + 1)] = basis(rays.pierce_lat_rad, lon_rad).T
        for column in (511 + rays.satellite, 516 + epoch.ray_station):
            design[np.arange(len(rays)), column] = TECU_PER_NS / factor
        rows.append(design * root[:, None])
        observed.append(rays.levelled_tecu * 40.3 / 40.28 / factor * root)
    design, observed = np.vstack(rows), np.concatenate(observed)
    datum = np.isin(np.arange(526), range(512, 516)) * 1e3
    whole = np.vstack([design, np.eye(512, 526), datum])
    expected = np.linalg.lstsq(whole, np.append(observed, np.zeros(513)))[0]
    cofactor = np.linalg.inv(whole.T @ whole)
    freedom = len(design) - np.sum(design @ cofactor * design)
    sigma_tecu = np.sqrt(np.sum((observed - design @ expected) ** 2) / freedom)

    solution = batch.least_squares(normal_equations(collected(epochs), 0.5))
    assert solution.sets[1].coefficients_tecu == pytest.approx(expected[256:512], abs=1e-3)
    assert solution.biases().dcb_ns == pytest.approx(expected[512:], abs=1e-3)
    assert solution.unit_sigma_tecu == pytest.approx(sigma_tecu, rel=1e-3)
    assert np.allclose(
        solution.sets[1].covariance_tecu2, sigma_tecu**2 * cofactor[256:512, 256:512], atol=1e-4
    )
    assert solution.biases().sigma_ns == pytest.approx(
        sigma_tecu * np.sqrt(np.diag(cofactor)[512:]), rel=0.02
    )


@pytest.fixture(scope="module")
def northern():
    """Rays north of 30 degrees, from 02:00 to 06:00 and from 08:00 to 10:00."""
    epochs = network([2, 3, 4, 5, 8, 9], noise_tecu=1.0, reach_deg=30, step_ms=MINUTE_MS)
    return batch.least_squares(normal_equations(collected(epochs), 0.5))


@pytest.mark.slow
def test_biases_come_back_in_nanoseconds_under_the_code_that_each_had(northern):
    biases = northern.biases()
    assert biases.owner[:5].tolist() == ["G01", "G02", "G03", "G04", "S0"]
    assert biases.dcb_ns[:4] == pytest.approx(SATELLITE_NS, abs=0.03)
    assert abs(biases.dcb_ns[:4].sum()) < 1e-6
    assert biases.dcb_ns[4:] == pytest.approx(np.arange(10), abs=0.15)
    assert (biases.pair == pair_id("C1C-C2W")).tolist() == [False] * 4 + [False, True] * 5


@pytest.mark.slow
def test_iri_fills_the_gaps_and_leaves_the_measured_map_and_the_biases(northern):
    second = batch.with_iri(northern, IRI, 132.0)
    time_ms, lat_deg = northern.middle_ms(1), IONEX_GRID.lat_deg
    truth = truth_tecu(time_ms, *IONEX_GRID.nodes_rad)
    (before, sigma_before), (after, sigma_after) = (each.on_grid(1, time_ms) for each in (northern, second))
    south, north = lat_deg < -10, lat_deg > 50
    assert np.abs(before - truth)[south].max() > 10 and sigma_before[south].min() > 3
    assert after[south] == pytest.approx(1.1 * truth[south], abs=0.2)
    assert np.sqrt(np.mean((after - truth)[north] ** 2)) < 0.3
    assert (sigma_after[south] == 3).all() and sigma_after[north].max() < 1
    assert (second.biases().dcb_ns == northern.biases().dcb_ns).all()
    assert second.on_grid(3, time_ms)[0] == pytest.approx(1.1 * truth, abs=0.1)


@pytest.mark.slow
def test_virtual_observations_have_the_papers_grid_and_weight(northern):
    """Against a real observation of the mean that is as heavy as all of them, they get half their way."""
    heavy = np.diag([0.05 * 720 * 720] + [1e12] * 255)
    real = replace(northern.normals.sets[1], matrix=heavy, vector=np.zeros(256), cross=np.zeros((14, 256)))
    unknown = batch.SetSolution(np.zeros(256), np.eye(256))
    first = replace(northern, normals=replace(northern.normals, sets={1: real}), sets={1: unknown})
    assert batch.with_iri(first, IRI, 120.0).sets[1].coefficients_tecu[0] == pytest.approx(10, abs=0.01)


@pytest.mark.slow
def test_the_solar_level_is_fitted_to_the_rays(northern):
    assert batch.fitted_f107_sfu(northern, IRI) == pytest.approx(120, abs=2)


@pytest.mark.slow
def test_maps_keep_a_set_constant_meet_in_the_mean_and_miss_a_set_without_rays(northern):
    maps = northern.maps()
    assert [iso_utc(each)[11:] for each in maps.time_ms[[0, 1, -1]].tolist()] == [
        "02:00:00Z", "02:15:00Z", "10:00:00Z",
    ]  # fmt: skip
    lat_rad, lon_rad, middle_ms = np.radians(50.0), np.radians(np.arange(0, 360, 20)), int(maps.time_ms[4])
    for elapsed_ms in (-40 * MINUTE_MS, 37 * MINUTE_MS):
        moved = maps.vtec_at(middle_ms + elapsed_ms, lat_rad, lon_rad - sun_turn_rad(elapsed_ms))
        assert moved == pytest.approx(maps.vtec_at(middle_ms, lat_rad, lon_rad), abs=0.05)
    sides = [northern.on_grid(place, int(maps.time_ms[8]))[0] for place in (1, 2)]
    assert np.allclose(maps.vtec_tecu[8], np.mean(sides, axis=0))
    assert np.flatnonzero(np.isnan(maps.vtec_tecu).any(axis=(1, 2))).tolist() == list(range(17, 24))


def test_a_swapped_receiver_has_two_biases_and_the_newer_is_published():
    def swapped(epoch):
        if epoch.time_ms < START_MS + HOUR_MS:
            return epoch
        first, *others = epoch.stations
        rays = first.rays.with_columns(phase_tecu=first.rays.phase_tecu + 20 * TECU_PER_NS)
        return NetworkEpoch.of(epoch.time_ms, [replace(first, generation=1, rays=rays), *others])

    biases = batch.least_squares(normal_equations(collected(map(swapped, network([0, 1]))), 0.5)).biases()
    assert biases.dcb_ns[biases.owner == "S0"] == pytest.approx([20], abs=0.2)


def test_a_single_ray_is_solved_and_leaves_the_globe_a_gap():
    day = collected([NetworkEpoch.of(START_MS, [station("A", START_MS, [10.0])])])
    solution = batch.least_squares(normal_equations(day, 0.0))
    assert np.isfinite(solution.maps().vtec_tecu).all() and batch.gap_share(solution) == pytest.approx(1)


def test_a_longer_interval_keeps_the_formal_rms_of_30_s():
    def sigma_tecu(step_ms):
        day = collected(network([0], noise_tecu=2.0, step_ms=step_ms))
        return batch.least_squares(normal_equations(day, 0.5, step_ms)).on_grid(0, START_MS)[1].mean()

    assert sigma_tecu(2 * MINUTE_MS) == pytest.approx(sigma_tecu(MINUTE_MS // 2), rel=0.2)
