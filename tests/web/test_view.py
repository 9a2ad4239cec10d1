"""`streamion view` on what `streamion replay` really writes."""

import json
import shutil
import urllib.request

import pytest

from streamion.base.errors import InputError
from streamion.simulate.demo import DEMO_START_MS, demo_simulation
from streamion.web.viewer import Viewer
from tests.support import products
from tests.support.processes import Running, streamion
from tests.support.recordings import write_recordings


@pytest.mark.slow
def test_it_serves_a_replay_and_changes_nothing(tmp_path):
    out, config = tmp_path / "out", tmp_path / "config.toml"
    config.write_text(
        '[[regions]]\nname = "alps"\nsouth_deg = 44\nnorth_deg = 50\nwest_deg = 5\neast_deg = 16\n'
    )
    recordings = write_recordings(tmp_path / "in", demo_simulation(DEMO_START_MS, 4), 22)
    streamion("replay", recordings, "--config", config, "--out", out)
    before = products.product_bytes(out)
    with Running("view", out, "--http", "127.0.0.1:0") as viewer:
        address = viewer.says(r"http://\S+/")[0]

        def get(route):
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"{address}api/v1/{route}") as answer:
                return json.load(answer)

        status = get("status")
        assert not status["live"] and not status["stale"] and status["simulated"]
        assert status["time"] == products.summary(out)["last_time"] == get("pierce-points")["time"]
        assert get("times")["times"] == [f"2025-03-20T17:{minute}:00Z" for minute in ("00", "15", "30")]
        assert get("map?region=alps")["grid"]["lat_step_deg"] <= 1 and get("coefficients")["stations"] == 4
        assert all(each["satellites"] and each["biases"] for each in get("stations")["stations"])
        arcs = get("stations/SIM001/arcs?hours=1")["arcs"]
        assert sum(len(arc["index"]) for arc in arcs) == len(products.slant_tec(out, "SIM001"))
        assert get("quality")["spp"]["rms_m"]["map"] > 0
        viewer.stop()
    assert products.product_bytes(out) == before


@pytest.mark.slow
def test_a_wrong_folder_or_address_is_a_message(tmp_path):
    assert "summary.json is missing" in streamion("view", tmp_path / "nothing", status=1)
    assert "--http" in streamion("view", tmp_path, "--http", "somewhere", status=2)


@pytest.mark.parametrize("summary", ["", "[]", "{}", '{"simulated": true, "settings": 3}'])
def test_a_damaged_summary_is_named(folder, tmp_path, summary):
    (tmp_path / "summary.json").write_text(summary)
    with pytest.raises(InputError, match="holds no map"):
        Viewer("127.0.0.1", 0, tmp_path)
    shutil.copytree(folder / "layers", tmp_path / "layers")
    with pytest.raises(InputError, match=r"summary\.json is damaged"):
        Viewer("127.0.0.1", 0, tmp_path)
