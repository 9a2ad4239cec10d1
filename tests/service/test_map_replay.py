"""`streamion replay --maps`."""

import json
import shutil

import numpy as np
import pytest

import streamion as package
from streamion.formats.files import read_file
from streamion.formats.ionex import read_ionex
from streamion.formats.sinex import read_positions
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import DAY_MS, parse_utc
from streamion.store.folder import RunFolder
from tests.support.processes import streamion
from tests.support.rtklib import spp_rms_m

pytestmark = pytest.mark.slow
QUIET_DAYS = [f"2000-12-{day}" for day in (*range(11, 23), *range(25, 32))]


@pytest.fixture(scope="module")
def jpl(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("jpl")
    yield out, streamion("replay", "--maps", data / "jpl-2000", "--out", out)
    shutil.rmtree(out)


def test_the_storms_of_2000_alert_and_its_quiet_days_seldom_do(jpl):
    steps = [json.loads(line) for line in (jpl[0] / "alerts.jsonl").read_text().splitlines()]
    steps = [step for step in steps if step["kind"] == "tec_departure"]
    active = {}
    for time_ms in RunFolder(jpl[0]).marks():
        last = {step["id"]: step for step in steps if parse_utc(step["time"]) <= time_ms}
        active[time_ms] = {step["severity"] for step in last.values() if step["state"] != "clear"}

    def on(*days):
        return [
            each
            for day in days
            for ms, each in active.items()
            if 0 <= ms - parse_utc(f"{day}T00:00") < DAY_MS
        ]

    assert len(on(*QUIET_DAYS)) == 19 * 12
    assert sum(step["state"] == "start" and step["time"][:10] in QUIET_DAYS for step in steps) <= 6
    assert np.mean([bool(each) for each in on(*QUIET_DAYS)]) <= 0.08
    assert not any("severe" in each for each in on(*QUIET_DAYS))
    assert all(any(on(day)) for day in ("2000-11-27", "2000-11-29", "2000-12-23"))
    assert any("severe" in each for each in on("2000-11-27", "2000-11-29"))


def test_the_output_says_whose_maps_they_are_and_which_rules_could_not_work(jpl):
    out, printed = jpl
    results = package.open(out)
    maps = results.maps()
    assert "Maps from:  JPL - GNISD" in printed and maps.attrs["maps_from"] == "JPL - GNISD"
    assert maps.sizes["time"] == 492 and not (out / "maps").exists()
    for text in (printed, " ".join(results.summary["alerts"]["notices"])):
        assert "blind to storms until 2000-11-21T23:00:00Z" in text and "roti: off" in text
    assert RunFolder(out).layers_at(parse_utc("2000-11-29T12:59")).time_ms == parse_utc("2000-11-29T11:00")


def test_the_stored_forecasts_beat_yesterday_and_their_sigma_holds(jpl):
    results, paths = package.open(jpl[0]), sorted(jpl[0].glob("forecast/*.INX"))
    assert len(paths) == 41 * 4
    maps = {each.time_ms: each.values["vtec_tecu"] for each in RunFolder(jpl[0]).layers()}
    forecasts = [read_ionex(path.read_bytes()).maps for path in paths[27 * 4 : 40 * 4 : 3]]
    for lead_h, share in [(2, 0.6), (6, 0.85), (24, 0.92)]:
        rows = []
        for each in forecasts:
            came, yesterday = (maps[each.time_ms[lead_h] - days * DAY_MS] for days in (0, 1))
            error = each.vtec_tecu[lead_h] - came
            rows.append([error**2, (yesterday - came) ** 2, abs(error) <= each.sigma_tecu[lead_h]])
        ours, other, within = np.tensordot(rows, IONEX_GRID.area_weights).mean(axis=0)
        assert ours < share**2 * other and 0.55 <= within <= 0.85
    scores = results.summary["last_epoch"]["status"]["forecast"]["scores"]
    assert [each["lead_h"] for each in scores] == [2, 6, 12, 24]
    assert all(each["rms_tecu"] < each["yesterday_rms_tecu"] for each in scores)


def test_rtklib_positions_better_with_a_forecast_than_with_klobuchar(data, program, tmp_path):
    program("rnx2rtkp")
    day = data / "2020-001"
    streamion("replay", "--maps", day / "reference/codg0010.20i.Z", "--out", tmp_path / "out")
    first = min(tmp_path.glob("out/forecast/*.INX"))
    assert read_ionex(first.read_bytes()).maps.time_ms[0] == parse_utc("2020-01-01T00:00")
    positions = read_positions(read_file(data / "stations/igs20P2131_wocov.snx.gz"))
    inputs = list(day.glob("obs/BRUX*")), day / "orbits/brdc0010.20n.gz", positions
    ours_m, klobuchar_m = (
        spp_rms_m(each, *inputs, parse_utc("2020-01-01T01:00"), tmp_path) for each in (first, None)
    )
    assert ours_m < klobuchar_m


def test_bad_inputs_are_named_and_another_runs_folder_is_left_alone(data, tmp_path):
    maps, flags = tmp_path / "maps", ("--background", "none", "--out", tmp_path / "out")
    maps.mkdir()
    (maps / "notes.txt").write_text("hello")
    assert "no IONEX maps among the inputs" in streamion("replay", "--maps", maps, *flags, status=1)
    both = (data / "2020-001/reference" / name for name in ("codg0010.20i.Z", "bsrg0010.20i.gz"))
    assert "give one centre's maps" in streamion("replay", "--maps", *both, *flags, status=1)

    shutil.copy(data / "jpl-2000/jplg3260.00i.Z", maps)
    (maps / "cut.00i").write_bytes(read_file(data / "jpl-2000/jplg3270.00i.Z")[:20_000])
    assert "cut.00i" in streamion("replay", "--maps", maps, *flags, status=3)
    assert "already holds" in streamion("replay", "--maps", maps, *flags, status=3)
    other = data / "jpl-2000/jplg3280.00i.Z"
    assert "give another --out" in streamion("replay", "--maps", other, *flags, status=1)
    forecasts = package.open(tmp_path / "out").forecasts()
    assert forecasts.issued.dt.hour.values.tolist() == [1, 7, 13, 19, 23]
    assert forecasts.vtec_tecu.shape == (5, 25, 71, 73) and forecasts.time[-1, -1].dt.day == 22


def test_a_storm_on_the_first_day_alerts_with_27_days_as_history(data, tmp_path):
    *history, storm = (data / f"jpl-2000/jplg{day}0.00i.Z" for day in range(331, 359))
    (tmp_path / "c.toml").write_text(f"history = {list(map(str, history))}\nbackground = 'none'")
    streamion("replay", "--maps", storm, "--config", tmp_path / "c.toml", "--out", tmp_path / "out")
    alerts = package.open(tmp_path / "out").alerts().query("kind == 'tec_departure'")
    assert len(alerts) and alerts.time.dt.day.eq(23).all()
