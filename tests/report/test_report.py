import re
import shutil

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.gnss.geodesy import from_geodetic
from streamion.gnss.time import MINUTE_MS
from streamion.report.alerts import active_ms, events_in
from streamion.report.document import report_html
from streamion.report.findings import availability, longest_gap
from streamion.report.series import HIGHEST, Series
from streamion.report.stored_run import StoredRun, TimeSpan
from streamion.store.summary import write_summary
from tests.report.conftest import at


def words(html):
    return " ".join(re.sub(r"<[^>]*>", " ", html).split())


@pytest.mark.parametrize(
    ("start", "end", "expected"),
    [
        (0, 180, [(180, True, 35)]),
        (0, 15, [(130, False, 5)]),
        (35, 40, [(140, False, 5)]),
        (50, 180, []),
    ],
)
def test_an_alert_counts_as_it_was_within_the_span(out, start, end, expected):
    span = TimeSpan(at(start), at(end))
    events = events_in(StoredRun(out).folder.alert_steps(), [], span)
    minutes = active_ms(events, span) / MINUTE_MS
    assert [(each.worst.value, each.end_ms is not None, minutes) for each in events] == expected


def test_a_peak_between_two_steps_counts_unless_it_came_before_the_span(out):
    steps = StoredRun(out).folder.alert_steps()
    steps = [step | {"worst": worst} for step, worst in zip(steps, [130, 180, 200, 200], strict=True)]
    worst = [events_in(steps, [], TimeSpan(at(a), at(b)))[0].worst for a, b in [(0, 60), (0, 25), (35, 60)]]
    assert [(each.value, each.earliest_ms, each.time_ms) for each in worst] == [
        (200, at(20), at(30)),
        (180, None, at(20)),
        (140, None, at(30)),
    ]


def test_a_span_for_which_the_run_was_stopped_is_not_called_quiet(out):
    run, whole, running = StoredRun(out), TimeSpan(at(0), at(180)), TimeSpan(at(0), at(55))
    text = words(report_html(run, TimeSpan(at(70), at(140))))
    assert "cannot tell whether the ionosphere was quiet" in text and "no alerts" not in text
    assert longest_gap(Series(run, whole), whole, 0) == (at(55), at(150))
    assert longest_gap(Series(run, running), running, 0) is None


def test_availability_counts_a_silent_station_and_a_stopped_run(out):
    span = TimeSpan(at(0), at(180))
    (silent, other, *_), running = availability(Series(StoredRun(out), span), span)
    assert (silent.station, silent.with_data, other.with_data, running) == ("S000", 13 / 37, 19 / 37, 19 / 37)
    assert silent.longest_gap_ms == other.longest_gap_ms == 90 * MINUTE_MS


def test_an_hour_has_its_mean_or_its_extreme_and_an_empty_one_neither(out):
    series = Series(StoredRun(out), TimeSpan(at(0), at(180)))
    values = np.array([1.0] * 11 + [-13] + [2] * 6 + [np.nan])
    np.testing.assert_array_equal(series.by_period(values, "h")[1], [-13, np.nan, 2, np.nan])
    np.testing.assert_allclose(series.by_period(values, "h", mean=True)[1], [-1 / 6, np.nan, 2, np.nan])


def test_a_span_is_cut_to_the_run_and_a_date_includes_its_day(out):
    run = StoredRun(out)
    assert run.span("2024-03-20", "2024-03-20") == run.span(None, None) == (at(0), at(180))
    assert run.span("2024-03-20T14:00+01:00", None, 30 * MINUTE_MS) == (at(60), at(90))
    for start, end, cause in [
        ("2024-03-21", None, "it covers 2024-03-20 12:00 to"),
        ("2024-03-20T13:00", "2024-03-20T12:00", "is not before"),
        ("noon", None, "--from: 'noon' is not a time"),
    ]:
        with pytest.raises(InputError, match=cause):
            run.span(start, end)


@pytest.mark.slow
def test_the_report_needs_nothing_else_and_names_stay_text(out):
    html = report_html(StoredRun(out), TimeSpan(at(0), at(180)))
    assert "<script" not in html and "&lt;script&gt;alert(1)" in html
    assert {run[:22] for run in re.findall(r'(?:src|href)="([^"]*)', html)} == {"data:image/png;base64,"}
    text = words(html)
    assert "There was 1 alert, 1 severe: high TEC (1). At least one was active for 35 min." in text
    assert (
        "SIMULATED DATA" in text
        and "S000 35.1% held out 1 h 30 min S001 51.3% 51.3%" in text
        and "no longer kept" not in text
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gone", "said", "kept"),
    [
        ("layers", "Its map is no longer kept", "S000 35.1%"),
        ("series", "no record of the stations", "Mean VTEC"),
    ],
)
def test_a_folder_without_its_maps_or_its_series_still_gives_a_report(out, tmp_path, gone, said, kept):
    copy = shutil.copytree(out, tmp_path / "out", ignore=shutil.ignore_patterns(gone, "maps"))
    text = words(report_html(StoredRun(copy), TimeSpan(at(0), at(180))))
    assert said in text and kept in text and "There was 1 alert" in text


@pytest.mark.slow
def test_a_value_from_before_the_span_keeps_its_own_time(out):
    text = words(report_html(StoredRun(out), TimeSpan(at(35), at(40))))
    assert "High TEC: 140 TECU near 10°N 20°E at 2024-03-20 12:30 UTC" in text


def test_batch_maps_count_as_measured_only_near_their_stations(out, tmp_path):
    shutil.copytree(out / "maps", tmp_path / "maps")
    stations = {
        name: {"position_m": from_geodetic(*np.radians(place)).tolist(), "rays_used": 9}
        for name, place in {"A": (60, 150), "B": (62, 160)}.items()
    }
    write_summary(tmp_path, "solve", StoredRun(out).summary | {"maps_from": None, "stations": stations})
    indices = Series(StoredRun(tmp_path), TimeSpan(at(0), at(180))).indices
    assert 8 < np.nanmax(indices["world"][HIGHEST]) < 20 and np.isnan(indices["equatorial"][HIGHEST]).all()
