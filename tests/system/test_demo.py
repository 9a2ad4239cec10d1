"""`streamion demo` on a folder that holds results."""

import pytest

from streamion.config.load import load_config
from streamion.service.live import open_run
from tests.support.processes import Running, streamion


@pytest.mark.slow
def test_the_help_and_the_log_say_that_an_earlier_demo_is_erased(tmp_path):
    assert "earlier demo's results there are erased" in " ".join(streamion("demo", "--help").split())
    with open_run(load_config(out=tmp_path, background="none"), "demo") as (run, _):
        run.checkpoint()
    (tmp_path / "spp.csv").write_text("of the earlier demo\n")
    (tmp_path / "notes.txt").write_text("mine")
    with Running("demo", "--out", tmp_path, "--http", "127.0.0.1:0") as demo:
        demo.says("removing the earlier demo's results from")
        demo.until(lambda: not (tmp_path / "spp.csv").exists())
    assert (tmp_path / "notes.txt").read_text() == "mine"
