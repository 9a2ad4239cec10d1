"""What the report says, read in Chromium."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from streamion.alerts.results import Peak, Place
from streamion.gnss.geodesy import from_geodetic
from streamion.gnss.time import SECOND_MS, iso_utc
from streamion.report.document import report_html
from streamion.report.series import HIGHEST, Series
from streamion.report.stored_run import StoredRun
from streamion.scores.dstec import DstecScore
from streamion.store.products import FileSettings, ProductFiles
from streamion.store.summary import last_epoch_entry, station_entry, write_summary
from tests.report.conftest import at
from tests.support.solutions import make_alert, make_solution

pytestmark = pytest.mark.slow

PACIFIC = Place(-1.0, -90.0, -40.0, 60.0, -120.0, 20.0, ("europe",), ("S001",))
FLARE = make_alert(at(14) + 42 * SECOND_MS, kind="flare", unit="TECU/min", value=1.1, where=PACIFIC)


def write(out, solutions, **summary):
    files, last = ProductFiles(out, FileSettings(), 30_000), solutions[-1]
    for solution in solutions:
        files.add(solution, b"")
    files.flush()
    stations = {each.name: station_entry(each, {}) for each in last.stations}
    times = {"first_time": iso_utc(solutions[0].time_ms), "last_time": iso_utc(last.time_ms)}
    ending = {"simulated": False, "stations": stations, "last_epoch": last_epoch_entry(last)}
    write_summary(out, "replay", times | ending | summary)
    return out


def solution_at(minute, **changes):
    """30 TECU where it is measured, but 40 at 12:30; and 99 where it is only IRI."""
    solution = make_solution(at(minute), **changes)
    solution.map.vtec_tecu[:] = np.where(solution.map.iri_share < 0.79, 40 if minute == 30 else 30, 20)
    solution.map.vtec_tecu[solution.map.iri_share > 0.9] = 99
    europe = replace(solution.anomalies.regions.pop("europe"), max_vtec_tecu=99)
    solution.anomalies.regions["world"] = replace(europe, max_measured_vtec_tecu=31)
    return solution


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """The first map has not converged. A flare has its peak after its only step, and is still active."""
    first = solution_at(0, quality="converging", dstec=DstecScore(0.5, 9, 100, {}))
    first.map.vtec_tecu[:] = 58
    first.anomalies.regions["world"] = replace(first.anomalies.regions["world"], departure_percent=300)
    later = replace(FLARE, current_ms=at(46), worst_value=2.5, worst_at=Peak(at(17), -3.0, -80.0))
    last = solution_at(46)
    last = replace(last, anomalies=replace(last.anomalies, active=(later,)))
    solutions = [first, solution_at(15, alerts=[FLARE]), solution_at(30), solution_at(45), last]
    scores = {"monitor": {"errors": {"map": {"fixes": 90, "rms_m": {"3d": 1.62}}}}}
    return write(tmp_path_factory.mktemp("network"), solutions, dstec={"rms_tecu": 2.47}, spp=scores)


def opened(browser, out):
    run = StoredRun(out)
    page = browser.new_page(viewport={"width": 360, "height": 700})
    page.set_content(report_html(run, run.span(None, None)))
    return page


def test_peaks_scores_and_alerts_are_true_and_fit_a_phone(browser, network):
    page = opened(browser, network)
    for words in (
        "vertical TEC reached 40.0 TECU at 2024-03-20 12:30 UTC",
        "departure from normal reached +5%",
        "dSTEC was 2.47 TECU RMS over the four hours to 2024-03-20 12:46 UTC",
        "1.62 m with this map",
    ):
        expect(page.locator("body")).to_contain_text(words)
    worst = "2.5 TECU/min near 3°S 80°W at 2024-03-20 12:17 UTC"
    cells = ["2024-03-20 12:14", "still active", "solar flare", "moderate", worst, "europe"]
    expect(page.locator(".alerts td")).to_have_text(cells)
    expect(page.locator("tr", has_text="S000")).to_contain_text("held out")
    assert not page.evaluate(
        "[...document.querySelectorAll('html, .table')].some((e) => e.scrollWidth > e.clientWidth)"
    )


def test_the_highest_measured_vtec_outlives_the_maps(network, tmp_path):
    run = StoredRun(
        shutil.copytree(network, tmp_path / "out", ignore=shutil.ignore_patterns("layers", "maps"))
    )
    np.testing.assert_array_equal(
        Series(run, run.span(None, None)).indices["world"][HIGHEST], [np.nan, 31, 31, 31]
    )


def test_with_one_station_it_is_about_that_stations_sky(browser, tmp_path):
    solutions = [solution_at(minute, stations=1, quality="converging", regional={}) for minute in (0, 5, 15)]
    assert np.allclose(solutions[0].stations[0].position_m, from_geodetic(np.arcsin(0.8), 0))
    page = opened(browser, write(tmp_path, solutions))
    expect(page.locator("h1")).to_have_text("Ionosphere report: the sky above S000")
    expect(page.locator("img").first).to_have_attribute(
        "alt", "Vertical TEC and ROTI along each satellite's arc at S000"
    )
    expect(page.locator("h3")).to_have_text(["Above S000"])
    expect(page.locator(".numbers td").nth(1)).to_have_text("30.0")
    expect(page.locator("ul")).to_contain_text("still converging throughout")
    expect(page.locator("ul")).not_to_contain_text("vertical TEC reached")
