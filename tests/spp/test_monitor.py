import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from streamion.arcs.ranges import broadcast_ranges
from streamion.base.errors import InputError
from streamion.formats.files import read_file
from streamion.formats.ionex import read_ionex
from streamion.formats.rinex.observations import read_observations
from streamion.formats.sinex import read_positions
from streamion.gnss.delays import troposphere_delay_m
from streamion.gnss.ephemeris import Klobuchar
from streamion.gnss.epochs import NetworkEpoch, Ranges, StationEpoch
from streamion.gnss.geodesy import (
    EARTH_ROTATION_RAD_S,
    SSR_SHELL,
    distance_km,
    from_geodetic,
    lat_lon_rad,
    local_axes,
    look_angles,
    slant_factor,
    to_geodetic,
)
from streamion.gnss.harmonics import Coefficients, fit_coefficients
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, delay_m_per_tecu, signal_id
from streamion.gnss.time import HOUR_MS, MINUTE_MS, gps_ms
from streamion.spp import monitor as spp
from streamion.spp.monitor import SppMonitor, SppSettings
from streamion.spp.statistics import ErrorStatistics, samples
from tests.support import rtklib
from tests.support.orbits import NOON_MS, constellation, navigation_file, orbits_of

SKY = constellation()
KLOBUCHAR = Klobuchar((1e-8, 2e-8, -6e-8, -1e-7), (9e4, 1e5, -6e4, -5e5))
VTEC_TECU = 20.0
STEP_MS = 5 * MINUTE_MS
START_MS = NOON_MS - 2 * HOUR_MS + STEP_MS


def flat_map(time_ms, vtec_tecu=VTEC_TECU, **shell):
    return Coefficients(time_ms - 30_000, np.diag([vtec_tecu, 0]), np.zeros((2, 2)), **shell)


def station(
    name="SITE",
    time_ms=NOON_MS,
    lat_deg=10,
    lon_deg=20,
    *,
    source="sinex",
    off_m=(0, 0, 0),
    vtec_tecu=VTEC_TECU,
):
    """Exact ranges, highest satellite first, with a clock 1 ms off. It states its position `off_m` off."""
    true_m = from_geodetic(np.radians(lat_deg), np.radians(lon_deg), 100.0)
    sent_m = SKY.positions_m(np.arange(1, 31), time_ms)
    turn_rad = EARTH_ROTATION_RAD_S * np.linalg.norm(sent_m - true_m, axis=1) / SPEED_OF_LIGHT_M_S
    turned = (sent_m[:, 0] + 1j * sent_m[:, 1]) * np.exp(-1j * turn_rad)
    seen_m = np.column_stack([turned.real, turned.imag, sent_m[:, 2]])
    elevation_rad, _ = look_angles(true_m, seen_m)
    range_m = np.linalg.norm(seen_m - true_m, axis=1) + 299_792.458
    range_m += troposphere_delay_m(np.radians(lat_deg), 100.0, elevation_rad)
    range_m += vtec_tecu * slant_factor(elevation_rad) * delay_m_per_tecu()
    ranges = Ranges(np.arange(1, 31), range_m, *sent_m.T).take(
        np.argsort(-elevation_rad)[: np.sum(elevation_rad > 0.1)]
    )
    return StationEpoch(name, time_ms, tuple((true_m + off_m).tolist()), source, ranges=ranges)


def spoiled(epoch, *errors_m):
    range_m = epoch.ranges.range_m.copy()
    range_m[1 : 1 + len(errors_m)] += errors_m
    return replace(epoch, ranges=epoch.ranges.with_columns(range_m=range_m))


def update(monitor, *stations, monitored=(), published=flat_map):
    epoch = NetworkEpoch.of(stations[0].time_ms, stations)
    held_out = np.array([each.station in monitored for each in epoch.stations])
    return monitor.update(epoch, held_out, published(epoch.time_ms))


def fixes_of(epoch, **options):
    return update(SppMonitor(SppSettings(), KLOBUCHAR), epoch, **options)[0].fixes


def error_m(fix):
    return np.array([fix.east_m, fix.north_m, fix.up_m])


def follow(monitor, published=flat_map, **options):
    times_ms = range(START_MS, NOON_MS + 2 * HOUR_MS, STEP_MS)
    return [
        fixes
        for ms in times_ms
        for fixes in update(monitor, station(time_ms=ms, **options), published=published)
    ]


def network(time_ms, count=40):
    """Half of them crowd into one country."""
    places = np.random.default_rng(1).uniform(-1, 1, (40, 2)) * np.repeat([[3, 3], [60, 180]], 20, axis=0)
    return [station(f"S{number:03}", time_ms, *place) for number, place in enumerate(places[:count])]


def test_the_true_map_gives_the_true_position_and_no_correction_lifts_it():
    fixes = fixes_of(station())
    assert list(fixes) == ["none", "klobuchar", "map"]
    assert np.abs(error_m(fixes["map"])).max() < 0.05
    assert np.abs(fixes["map"].residual_m).max() < 0.05
    assert fixes["none"].up_m > 3


def test_the_map_is_applied_with_the_shell_that_it_names():
    assert fixes_of(station(), published=lambda ms: flat_map(ms, shell=SSR_SHELL))["map"].up_m < -0.2


@pytest.mark.parametrize("age_ms", [None, 16 * MINUTE_MS, 0, -30_000])
def test_a_map_that_no_subscriber_would_use_gives_no_fix(age_ms):
    published = None if age_ms is None else replace(flat_map(0), time_ms=NOON_MS - age_ms)
    assert list(fixes_of(station(), published=lambda _: published)) == ["none", "klobuchar"]


def test_klobuchar_comes_from_the_settings_or_is_left_out():
    assert list(update(SppMonitor(SppSettings(), None), station())[0].fixes) == ["none", "map"]
    configured = SppMonitor(SppSettings(klobuchar=KLOBUCHAR.alpha + KLOBUCHAR.beta), None)
    assert update(configured, station())[0].fixes["klobuchar"].up_m == fixes_of(station())["klobuchar"].up_m


@pytest.mark.parametrize("settings", [{"spread": -1}, {"klobuchar": (1e-8,) * 7}, {"klobuchar": (1e5,) * 8}])
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        SppSettings(**settings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "errors_m", [(15,), (-200,), (299_792,), (-2e7,), (1e30,), (np.nan,), (5e4, -3e6), (30, 1e4)]
)
def test_wrong_ranges_are_excluded(errors_m):
    epoch = station()
    fixes, clean = fixes_of(spoiled(epoch, *errors_m)), fixes_of(epoch)
    wrong = epoch.ranges.satellite[1 : 1 + len(errors_m)]
    assert set(fixes["none"].satellite) == set(clean["none"].satellite) - set(wrong)
    assert np.abs(error_m(fixes["map"])).max() < 0.05


def test_an_uncorrected_storm_excludes_nothing():
    stormy = fixes_of(station(vtec_tecu=150), published=lambda _: None)
    assert len(stormy["none"].satellite) == len(fixes_of(station())["none"].satellite)


@pytest.mark.filterwarnings("error")
def test_stations_that_cannot_be_solved_give_nothing_and_leave_the_others_alone():
    good = station("GOOD")
    count = len(good.ranges)
    others = [
        replace(good, station="FOUR", ranges=good.ranges.take(slice(4))),
        spoiled(replace(good, station="FIVE", ranges=good.ranges.take(slice(5))), 5000),
        replace(good, station="SAME", ranges=good.ranges.take(np.zeros(8, int))),
        replace(good, station="NANS", ranges=good.ranges.with_columns(x_m=np.full(count, np.nan))),
        spoiled(replace(good, station="JUNK"), *np.random.default_rng(2).normal(0, 1e6, count - 1)),
        replace(good, station="LOST", position_m=None),
        replace(good, station="AWAY", position_m=tuple(-np.array(good.position_m))),
    ]
    monitor = SppMonitor(SppSettings(stations=("good", *(each.station for each in others))), KLOBUCHAR)
    (only,) = update(monitor, good, *others)
    assert error_m(only.fixes["none"]) == pytest.approx(error_m(fixes_of(good)["none"]))
    assert monitor.summary()["without_fix"] == sorted(each.station for each in others)


@pytest.mark.parametrize("off_m", [5, 900, 300_000])
def test_the_fix_does_not_depend_on_the_known_position(off_m):
    epoch = spoiled(station(lat_deg=0, lon_deg=0, off_m=(0, 0, off_m)), 1e6)
    assert np.linalg.norm(error_m(fixes_of(epoch)["map"])) == pytest.approx(off_m, abs=0.05)
    assert fixes_of(epoch)["map"].north_m == pytest.approx(-off_m, rel=0.01)


@pytest.mark.parametrize(
    ("source", "off_m", "rough"),
    [
        ("sourcetable", 0, True),
        ("stream", 1, False),
        ("stream", 6, True),
        ("user", 6, False),
        ("sinex", 60, True),
    ],
)
def test_a_rough_position_is_flagged_and_enters_no_statistic(source, off_m, rough):
    monitor = SppMonitor(SppSettings(), KLOBUCHAR)
    assert follow(monitor, source=source, off_m=(0, 0, off_m))[-1].rough_position is rough
    summary = monitor.summary()
    assert summary["stations"]["SITE"]["rough_position"] is rough
    assert (
        bool(summary["stations"]["SITE"]["errors"])
        is bool(summary["regions"]["low_east"]["errors"])
        is not rough
    )


def test_a_strong_uncorrected_ionosphere_is_not_blamed_on_the_position():
    results = follow(SppMonitor(SppSettings(), None), lambda _: None, source="stream", vtec_tecu=80)
    assert results[-1].fixes["none"].up_m > 10
    assert not any(each.rough_position for each in results)


def test_a_corrected_position_is_trusted_at_once():
    monitor = SppMonitor(SppSettings(), None)
    assert update(monitor, station(source="stream", off_m=(500, 0, 0)))[0].rough_position
    assert not update(monitor, station(time_ms=NOON_MS + 30_000, source="stream"))[0].rough_position
    assert monitor.summary()["stations"]["SITE"]["errors"]["map"]["fixes"] == 1


def test_by_default_the_monitor_stations_and_a_wide_spread_are_positioned():
    stations = network(NOON_MS)
    results = update(SppMonitor(SppSettings(spread=6), None), *stations, monitored={"S001", "S002"})
    assert [each.station for each in results if not each.assimilated] == ["S001", "S002"]
    spread = {each.station for each in results if each.assimilated}
    lat_rad, lon_rad = lat_lon_rad([each.position_m for each in stations if each.station in spread])
    apart_km = distance_km(lat_rad[:, None], lon_rad[:, None], lat_rad, lon_rad)
    assert len(spread) == 6
    assert apart_km[np.triu_indices(6, 1)].min() > 5000


def test_the_spread_follows_a_growing_network_then_changes_only_after_an_hours_silence():
    monitor = SppMonitor(SppSettings(spread=4), None)

    def names(minutes, count=40, silent=None):
        stations = [each for each in network(NOON_MS + minutes * MINUTE_MS, count) if each.station != silent]
        return {each.station for each in update(monitor, *stations)}

    early, settled = names(0, count=10), names(1)
    gone = max(settled)
    assert early != settled
    assert names(30, silent=gone) == settled - {gone}
    assert names(31) == settled
    assert names(80, silent=gone) == settled - {gone}
    replaced = names(100, silent=gone)
    assert len(replaced) == 4
    assert replaced > settled - {gone}
    assert names(101) == replaced


def test_the_summary_has_stations_regions_and_the_monitor_stations_pooled():
    places = {
        "NW": (50, -100),
        "NE": (50, 10),
        "LW": (-10, -60),
        "LE": (29, 100),
        "SW": (-35, -60),
        "SE": (-35, 149),
    }
    monitor = SppMonitor(SppSettings(), KLOBUCHAR)
    results = update(
        monitor, *(station(name, NOON_MS, *place) for name, place in places.items()), monitored={"NE", "SW"}
    )
    summary = json.loads(json.dumps(monitor.summary(), allow_nan=False))
    assert {region: each["stations"] for region, each in summary["regions"].items()} == {
        "north_west": ["NW"], "north_east": ["NE"], "low_west": ["LW"],
        "low_east": ["LE"], "south_west": ["SW"], "south_east": ["SE"],
    }  # fmt: skip
    up_m = np.array([each.fixes["none"].up_m for each in results if not each.assimilated])
    assert summary["monitor"]["stations"] == ["NE", "SW"]
    assert summary["monitor"]["errors"]["none"]["rms_m"]["up"] == pytest.approx(
        np.mean(up_m**2) ** 0.5, abs=1e-3
    )


def test_the_histograms_give_numpys_percentiles():
    errors_m = np.random.default_rng(3).standard_t(4, (5000, 1, 3)) * [0.2, 1, 30]
    statistics = ErrorStatistics()
    for sample in zip(*samples(errors_m, ["map"]), strict=True):
        statistics.add(*sample)
    sizes_m = np.column_stack([np.abs(errors_m[:, 0]), np.linalg.norm(errors_m[:, 0], axis=1)])
    ((name, summary),) = statistics.summary().items()
    assert (name, summary["fixes"]) == ("map", 5000)
    assert list(summary["p95_m"].values()) == pytest.approx(np.percentile(sizes_m, 95, axis=0), rel=0.01)
    assert list(summary["rms_m"].values()) == pytest.approx(np.mean(sizes_m**2, axis=0) ** 0.5, abs=1e-3)


def test_past_the_limit_the_longest_silent_station_is_dropped_and_counted(monkeypatch):
    monitor = SppMonitor(SppSettings(), None)
    monkeypatch.setattr(spp, "MAX_STATIONS", 2)
    for step, name in enumerate("ABAC"):
        update(monitor, station(name, NOON_MS + step * 30_000), monitored={name})
    assert (list(monitor.summary()["stations"]), monitor.summary()["dropped_stations"]) == (["A", "C"], 1)


def test_a_restored_monitor_goes_on_as_the_unbroken_one_does():
    unbroken, restored = (SppMonitor(SppSettings(spread=3), KLOBUCHAR) for _ in range(2))
    for step in range(40):
        time_ms = START_MS + step * STEP_MS
        stations = [
            *network(time_ms, 22 + step // 20 * 5),
            station("OFF", time_ms, source="stream", off_m=(0, 0, 6)),
        ]
        if step == 12:
            restored.restore(unbroken.snapshot())
        expected = update(unbroken, *stations, monitored={"OFF"})
        if step >= 12:
            results = update(restored, *stations, monitored={"OFF"})
            assert [each.rough_position for each in results] == [each.rough_position for each in expected]
    assert restored.summary() == unbroken.summary()
    assert unbroken.summary()["stations"]["OFF"]["rough_position"]


HELD_OUT = ("ALGO", "BOAV", "BOR1", "BRAZ", "BREW", "BRUX", "BSHM")
SIX_MS = gps_ms(datetime(2020, 1, 1, 6))


@pytest.fixture(scope="module")
def real_day(data):
    """The monitor after a day from 06:00 with CODE's map, its results, and the true positions."""
    navigation = navigation_file(data / "2020-001/orbits/brdc0010.20n.gz")
    orbits, monitor = orbits_of(*navigation.ephemerides), SppMonitor(SppSettings(), navigation.klobuchar)
    maps = read_ionex(read_file(data / "2020-001/reference/codg0010.20i.Z")).maps
    positions = read_positions(read_file(data / "stations/igs20P2131_wocov.snx.gz"))
    paths = {name: next(data.glob(f"2020-001/obs/{name}*")) for name in HELD_OUT}
    cells = {
        name: read_observations(read_file(path), systems="G", interval_ms=STEP_MS).observations
        for name, path in paths.items()
    }

    def observed(name, time_ms):
        codes = cells[name].take((cells[name].time_ms == time_ms) & (cells[name].signal == signal_id("1C")))
        ranges = broadcast_ranges(orbits, time_ms, codes.satellite, codes.code_m)
        return StationEpoch(name, time_ms, positions[name], "sinex", ranges=ranges)

    def published(time_ms):
        earlier_ms = time_ms - 30_000
        return fit_coefficients(IONEX_GRID, maps.vtec_at(earlier_ms, *IONEX_GRID.nodes_rad), earlier_ms)

    results = []
    for time_ms in range(SIX_MS, SIX_MS + 18 * HOUR_MS, STEP_MS):
        results += update(
            monitor, *(observed(name, time_ms) for name in HELD_OUT), monitored=HELD_OUT, published=published
        )
    return monitor, results, positions


@pytest.mark.slow
def test_on_a_real_day_klobuchar_scores_as_in_rtklib_and_codes_map_beats_it(real_day):
    pooled = real_day[0].summary()["monitor"]
    klobuchar_m, map_m = (pooled["errors"][name]["rms_m"]["3d"] for name in ("klobuchar", "map"))
    assert pooled["stations"] == list(HELD_OUT)
    assert pooled["errors"]["map"]["fixes"] > 0.99 * 7 * 216
    assert klobuchar_m == pytest.approx(2.77, rel=0.1)
    assert map_m < 0.78 * klobuchar_m


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "correction", "limit_m"),
    [("BRAZ", "klobuchar", 0.4), ("BRUX", "klobuchar", 0.4), ("BRUX", "map", 0.6)],
)
def test_each_fix_is_near_rtklibs(data, real_day, program, tmp_path, name, correction, limit_m):
    program("rnx2rtkp")
    _, results, positions = real_day
    day = data / "2020-001"
    ionex = day / "reference/codg0010.20i.Z" if correction == "map" else None
    times_ms, theirs_m = rtklib.solve(
        ionex, next(day.glob(f"obs/{name}*")), day / "orbits/brdc0010.20n.gz", SIX_MS, tmp_path
    )
    theirs_m = (theirs_m - positions[name]) @ local_axes(*to_geodetic(positions[name])[:2]).T
    ours_m = {each.time_ms: error_m(each.fixes[correction]) for each in results if each.station == name}
    apart_m = [
        np.linalg.norm(ours_m[ms] - each) for ms, each in zip(times_ms, theirs_m, strict=True) if ms in ours_m
    ]
    assert len(apart_m) > 210
    assert np.mean(np.square(apart_m)) ** 0.5 < limit_m
    assert max(apart_m) < 2
