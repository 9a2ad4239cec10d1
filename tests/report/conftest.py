from dataclasses import replace

import pytest

from streamion.gnss.time import MINUTE_MS, iso_utc
from streamion.store.products import FileSettings, ProductFiles
from streamion.store.summary import write_summary
from tests.support.solutions import make_alert, make_solution
from tests.support.web import NOON_MS

HOSTILE = '<script>alert(1)</script> $x^ & "y"'


def at(minute):
    return NOON_MS + minute * MINUTE_MS


@pytest.fixture(scope="package")
def out(tmp_path_factory):
    """12:00 to 15:00, stopped from 13:00 to 14:25. S000, a monitor station, is silent until 12:30."""
    out = tmp_path_factory.mktemp("report")
    steps = {
        10: ("start", "moderate", 130.0),
        20: ("update", "severe", 180.0),
        30: ("update", "moderate", 140.0),
        45: ("clear", "moderate", 126.0),
    }
    files = ProductFiles(out, FileSettings(), 30_000)
    for minute in [*range(0, 60, 5), *range(150, 181, 5)]:
        alerts = []
        if minute in steps:
            state, severity, value = steps[minute]
            keys = {"state": state, "severity": severity, "value": value, "message": f"{value} {HOSTILE}"}
            alerts = [make_alert(at(minute), id="a", started_ms=at(10), **keys)]
        solution = make_solution(at(minute), alerts=alerts)
        if minute < 30:
            epoch = type(solution.epoch).of(at(minute), list(solution.epoch.stations[1:]))
            calibrated = type(solution.calibrated)(
                *(
                    getattr(solution.calibrated, name)[-len(epoch.rays) :]
                    for name in solution.calibrated.__slots__
                )
            )
            solution = replace(solution, epoch=epoch, calibrated=calibrated)
        files.add(solution, b"")
    files.finish(solution)
    times = {"first_time": iso_utc(at(0)), "last_time": iso_utc(at(180))}
    write_summary(
        out, "replay", times | {"simulated": True, "maps_from": HOSTILE, "settings": {"monitor": ["S000"]}}
    )
    return out
