"""What a stop says when alert steps could not be saved."""

import pytest

from streamion.base.errors import InputError
from streamion.config.load import load_config
from streamion.outputs.targets import trial_step
from streamion.service.live import open_run
from streamion.service.persistence import Persistence
from streamion.service.stream_source import StreamSource
from streamion.service.streams import stream_feed


def test_steps_that_wait_only_in_memory_fail_the_stop_though_the_checkpoint_is_saved(tmp_path):
    config = load_config(out=tmp_path, background="none")
    with open_run(config) as (run, side):
        disk = Persistence(run, StreamSource(run, stream_feed(config, side)))
        (tmp_path / "state/alerts.journal").mkdir()
        disk.alert_journal.add_readers({"webhook": None})
        disk.checkpoint()
        disk.check_saved()
        disk.alert_journal.append([trial_step()])
        disk.checkpoint()
        with pytest.raises(InputError, match="alert steps that were not yet sent are lost: cannot write"):
            disk.check_saved()
