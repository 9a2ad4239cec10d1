"""`streamion report` on a made-up month of 80 stations, 4 regions and 300 alerts."""

import tempfile
from dataclasses import fields
from pathlib import Path

import numpy as np

from benchmarks.commands import measure_command
from streamion.alerts.results import Alert, Place, RegionIndices
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.regions import WORLD_BANDS
from streamion.gnss.time import DAY_MS, HOUR_MS, iso_utc, parse_utc
from streamion.payloads import alert_payload
from streamion.store.alerts import AlertWriter
from streamion.store.layers import LAYER_NAMES, Layers, write_layers
from streamion.store.lines import json_lines
from streamion.store.series import STEP_MS, SeriesWriter
from streamion.store.summary import write_summary
from streamion.store.writer import FileSettings, Output

START_MS, DAYS, STATIONS = parse_utc("2024-05-01"), 31, 80


def write_month(out: Path) -> None:
    random, output = np.random.default_rng(0), Output(out, FileSettings(), 30_000)
    series, alerts = SeriesWriter(output), AlertWriter(output)
    regions = [*"abcd", *(band.name for band in WORLD_BANDS)]
    names = np.array([f"S{number:03}" for number in range(STATIONS)])
    values = dict.fromkeys(LAYER_NAMES, random.random(IONEX_GRID.shape).astype(np.float32))
    for step, time_ms in enumerate(range(START_MS, START_MS + DAYS * DAY_MS, STEP_MS)):
        up = random.random(STATIONS) < 0.97
        indices = {name: RegionIndices(*random.random(len(fields(RegionIndices)))) for name in regions}
        spp = {"held_out": True, "stations": 8, "rms_m": {"none": 6.0, "klobuchar": 3.0, "map": 1.5}}
        stations = {"used": names[up].tolist(), "unused": [], "absent": names[~up].tolist()}
        series.add_sample(
            time_ms, indices, {"state": "good", "dstec_rms_tecu": 1.0, "spp": spp, "stations": stations}
        )
        if step % 3 == 0:
            write_layers(out, Layers(time_ms, values))
        if step % 30 == 0:
            life = [
                Alert(
                    str(step),
                    "roti",
                    state,
                    at_ms,
                    time_ms,
                    "moderate",
                    0.7,
                    "TECU/min",
                    Place(0, 0, 0, 0, 0, 0),
                    "",
                )
                for state, at_ms in (("start", time_ms), ("clear", time_ms + HOUR_MS))
            ]
            alerts.add_lines(time_ms, json_lines(map(alert_payload, life)))
    series.flush()
    alerts.flush()
    write_summary(
        out, "run", {"first_time": iso_utc(START_MS), "last_time": iso_utc(time_ms), "simulated": True}
    )


def run(data: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        write_month(out := Path(scratch))
        report = measure_command("report", out, "--out", out / "report.html")
        megabytes = (out / "report.html").stat().st_size / 1e6
    return report | {"file_mb": megabytes, "start_s": measure_command("--version")["wall_s"]}
