import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamion.base.problems import Problem
from streamion.gnss.time import from_unix
from streamion.net.status import StreamStatus
from streamion.outputs.metric_families import MAX_NAMED
from streamion.outputs.metrics import Metrics
from tests.support.monitoring import ROOT, full_metrics, metric_names, panel_queries
from tests.support.solutions import make_alert, make_solution


def samples(metrics):
    """Keyed by the name without its prefix and the label values, in the order of their labels' names."""
    return {
        (
            sample.name.removeprefix("streamion_"),
            *(value for _, value in sorted(sample.labels.items())),
        ): sample.value
        for family in text_string_to_metric_families(metrics.render().decode())
        for sample in family.samples
    }


def test_promtool_finds_no_fault(program):
    for metrics in (Metrics(), full_metrics()):
        command = [program("promtool"), "check", "metrics"]
        result = subprocess.run(command, input=metrics.render(), capture_output=True)
        assert (result.returncode, result.stdout + result.stderr) == (0, b"")


def test_the_values_are_those_of_the_solution_and_the_streams():
    expected = {
        ("simulated",): 1,
        ("map_state", "good"): 1,
        ("map_timestamp_seconds",): 1_710_936_000 - 18,
        ("rays_used_total",): 40,
        ("innovation_rms_tecu",): 1.4,
        ("update_seconds_bucket", "0.1"): 0,
        ("update_seconds_bucket", "0.25"): 1,
        ("dstec_rms_tecu",): 1.9,
        ("spp_rms_meters", "map", "monitor"): 1.5,
        ("spp_error_meters", "north", "none", "S001"): -4,
        ("alerts_active", "high_tec", "moderate"): 1,
        ("alerts_active", "flare", "severe"): 0,
        ("region_alerts_active", "high_tec", "europe"): 1,
        ("region_vtec_tecu", "europe"): 30,
        ("station_state", "none", "used", "S001"): 1,
        ("station_slips_total", "S001"): 2,
        ("streams", "down"): 1,
        ("stream_down", "stalled", "S001"): 1,
        ("stream_latency_seconds", "S000"): 0.6,
        ("stream_bad_frames_total", "S000"): 3,
        ("output_up", "mqtt"): 1,
        ("output_up", "webhook"): 0,
        ("dropped_total", "mqtt"): 7,
    }
    found = samples(full_metrics())
    assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_counters_add_up_while_gauges_follow_the_newest_epoch():
    metrics = Metrics()
    for state, stations in [("start", 6), ("update", 6), ("clear", 2)]:
        metrics.observe(make_solution(stations=stations, alerts=[make_alert(state=state)]), 0.1)
    found = samples(metrics)
    assert (found["epochs_total",], found["rays_used_total",], found["epoch_rays_used",]) == (3, 88, 8)
    assert found["alerts_started_total", "high_tec", "moderate"] == 1
    assert found["alerts_active", "high_tec", "moderate"] == 0
    assert not any("S005" in key for key in found)


def test_what_is_unknown_or_too_rough_to_judge_by_has_no_sample():
    solution, metrics = make_solution(dstec=None), Metrics()
    rough = tuple(replace(fixes, rough_position=True) for fixes in solution.spp)
    estimate = replace(solution.estimate, innovation_rms_tecu=np.nan)
    metrics.observe(replace(solution, spp=rough, estimate=estimate), 0.1)
    assert not [
        key for key in samples(metrics) if key[0].startswith(("spp", "dstec", "innov", "region_grad"))
    ]


@pytest.mark.parametrize(("live", "age_s"), [(True, 1000), (False, 7)])
def test_a_maps_age_counts_from_its_epoch_only_when_live(live, age_s, monkeypatch):
    metrics, solution = Metrics(live=live), make_solution(from_unix(1_700_000_000))
    monkeypatch.setattr(time, "monotonic", lambda: 50.0)
    metrics.observe(solution, 0.1)
    monkeypatch.setattr(time, "monotonic", lambda: 57.0)
    monkeypatch.setattr(time, "time", lambda: 1_700_001_000.0)
    assert samples(metrics)["map_age_seconds",] == age_s


def test_a_service_with_no_map_yet_has_an_age_and_a_shard_has_none():
    assert ("map_age_seconds",) in samples(Metrics())
    assert ("map_age_seconds",) not in samples(Metrics(makes_maps=False))


@pytest.mark.slow
def test_series_stop_growing_at_2000_stations_and_those_in_trouble_are_kept():
    def scrape(count):
        metrics, solution = Metrics(), make_solution(stations=count)
        silent = replace(solution.stations[-1], state="silent", reason="no data", cause="no_data")
        fixes = tuple(replace(solution.spp[1], station=station.name) for station in solution.stations)
        metrics.observe(replace(solution, stations=(*solution.stations[:-1], silent), spp=fixes), 0.1)
        metrics.watch_streams([StreamStatus(f"S{i:03d}", i < count - 1, latency_s=1) for i in range(count)])
        return samples(metrics)

    full, beyond = scrape(MAX_NAMED), scrape(3000)
    assert len(beyond) == len(full) < 28_000
    assert beyond["streams", "up"] == 2999
    assert beyond["stream_up", "S2999"] == 0
    assert beyond["station_state", "no_data", "silent", "S999"] == 1  # the last by name


def test_a_problem_has_a_cause_and_may_have_a_station():
    metrics, late = Metrics(), Problem("late", "it is late", station="ALGO")
    metrics.show_problems([late, late, Problem("shards", "it is not running", part="shard 1/3")])
    assert [key[1:] for key in samples(metrics) if key[0] == "problem"] == [("late", "ALGO"), ("shards", "")]


def test_the_manual_lists_every_metric_and_nothing_names_one_that_does_not_exist():
    served = {family.name for family in full_metrics().registry.collect()}
    served = {name for name in served if not name.startswith("streamion_process_")}
    assert metric_names(" ".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))) == served
    rules = (ROOT / "services/prometheus/rules.yml").read_text()
    assert metric_names(rules + " ".join(query for _, query in panel_queries())) <= served


@pytest.mark.slow
def test_the_alert_rules_pass_their_cases_and_the_configs_load(program):
    services = ROOT / "services"
    for command in [
        [program("promtool"), "test", "rules", services / "prometheus/rules_test.yml"],
        [program("promtool"), "check", "config", services / "prometheus/prometheus.yml"],
        [program("amtool"), "check-config", services / "alertmanager/alertmanager.yml"],
    ]:
        result = subprocess.run(command, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr


def test_an_alert_says_where_until_the_rules_have_stopped_firing(monkeypatch):
    metrics, alert = Metrics(), make_alert()
    where = replace(alert.where, lat_deg=48.2, lon_deg=-11.4, regions=("west",), stations=("WTZR", "BRUX"))
    shown = []
    for now_s, alerts in [(0, [replace(alert, where=where)]), (60, []), (120, [])]:
        monkeypatch.setattr(time, "monotonic", lambda now_s=now_s: now_s)
        metrics.observe(make_solution(alerts=alerts), 0.1)
        shown.append([key[-1] for key in samples(metrics) if key[0] == "alert_info"])
    assert shown == [["48°N 11°W in west, near WTZR"]] * 2 + [[]]
