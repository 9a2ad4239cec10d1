"""What each release stored must open in every later one.

Each `tests/stored/format-*.tar.xz` is the folder of a release's live run on `network()`, stopped after
`MINUTES`, without its slant TEC. Never remake one. At a release, add its own with
`python -m tests.store.test_stored_formats`.
"""

import shutil
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest

import streamion as package
from streamion.gnss.time import MINUTE_MS, iso_utc
from streamion.simulate.demo import DEMO_START_MS, demo_simulation
from streamion.store.folder import RunFolder
from streamion.store.journal import AlertJournal
from streamion.store.state import FORMAT
from tests.support import products
from tests.support.processes import Running, streamion
from tests.support.recordings import SteppedCaster

STORED = Path(__file__).parents[1] / "stored"
MINUTES = 46  # a flare is on
CONFIG = """
monitor = ["SIM002"]
systems = "G"
[mqtt]
listen = "127.0.0.1:0"
[ssr]
listen = "127.0.0.1:0"
[files]
slant_tec = false
record = true
[[regions]]
name = "home"
south_deg = 48
north_deg = 50
west_deg = 8
east_deg = 12
"""


def network(after_minutes=0):
    simulation = demo_simulation(DEMO_START_MS, 12)
    simulation.start_ms += after_minutes * MINUTE_MS
    return simulation


def run_for(folder, source, minutes):
    (folder / "streamion.toml").write_text(CONFIG)
    options = ("--config", "streamion.toml", "--date", source.date, "--http", "127.0.0.1:0")
    with source, Running("run", *source.urls, *options, cwd=folder) as service:
        source.wait_for_everyone()
        last = iso_utc(source.send(2 * minutes))
        service.until(lambda: service.json("/api/v1/status").get("time", "") >= last)
        service.stop()
        return service.log


def unpacked(stored, folder):
    with tarfile.open(stored) as archive:
        archive.extractall(folder, filter="data")
    return folder / "out"


def test_every_earlier_format_has_a_stored_run():
    assert all((STORED / f"format-{number}.tar.xz").exists() for number in range(1, FORMAT))


@pytest.mark.slow
def test_the_forecast_the_layers_and_the_shells_of_the_second_release_open(tmp_path):
    out = unpacked(STORED / "format-1-37a2ab2.tar.xz", tmp_path)
    results = package.open(out)
    assert results.forecasts().vtec_tecu.shape == (2, 25, 71, 73)
    assert np.isfinite(results.maps().upper_shell_tecu[-1]).all()
    assert len(RunFolder(out).coefficients_at(DEMO_START_MS + 45 * MINUTE_MS)["shells"]) == 3
    assert 10 < results.slant_tec_at("2025-03-20T17:41", 49, 10, 45, 180).stec_tecu[0] < 100
    [event] = AlertJournal(out).notes["alerts"]["flare_alerts"]["events"]
    assert event["alert"]["id"] == results.alerts().id[0]


@pytest.mark.slow
@pytest.mark.parametrize("stored", sorted(STORED.glob("format-*.tar.xz")), ids=lambda path: path.name)
def test_a_stored_run_goes_on_whole(stored, tmp_path):
    out = unpacked(stored, tmp_path)
    before, old_maps = products.summary(out), products.maps(out)
    assert "going on from the run" in run_for(tmp_path, SteppedCaster(network(MINUTES)), 20)

    after, maps = products.summary(out), products.maps(out)
    assert after["epochs"] == before["epochs"] + 40 and after["state"] == "good"
    assert after["stations"]["SIM001"]["rays_used"] > before["stations"]["SIM001"]["rays_used"]
    assert len(maps) == 5 and all((maps[time_ms] == old).all() for time_ms, old in old_maps.items())
    assert [layers.time_ms for layers in RunFolder(out).layers()] == list(maps)
    flare = [each for each in products.alerts(out) if each["kind"] == "flare" and each["state"] != "update"]
    assert [each["state"] for each in flare] == ["start", "clear"] and flare[0]["id"] == flare[1]["id"]
    assert "Stations:   1 used" in streamion(
        "replay", *out.glob("recordings/EPH.*"), *out.glob("recordings/SIM001.*"), "--out", tmp_path / "again"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run_for(Path(scratch), SteppedCaster(network()), MINUTES)
        for path in Path(scratch).glob("out/recordings/SIM*"):
            if not path.name.startswith("SIM001"):
                path.unlink()
        Path(scratch, "out/state/checkpoint.previous.zip").unlink()
        shutil.make_archive(str(STORED / f"format-{FORMAT}"), "xztar", scratch, "out")
