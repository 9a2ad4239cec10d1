import json
from datetime import datetime

import numpy as np
import pytest

from streamion.gnss.time import MINUTE_MS, gps_ms
from streamion.payloads import coefficients_payload
from streamion.store.coefficients import CoefficientWriter, message_at, read_models
from streamion.store.writer import FileSettings, Output
from tests.support.schemas import check_message
from tests.support.solutions import make_solution

MIDNIGHT_MS = gps_ms(datetime(2024, 3, 21))


def write(out, minutes, interval_ms=MINUTE_MS):
    writer = CoefficientWriter(Output(out, FileSettings(), interval_ms, 0.0))
    for minute in minutes:
        writer.add(make_solution(MIDNIGHT_MS + minute * MINUTE_MS, stations=1))
    return writer


def stored(out):
    """Each file's day, and its messages' times of day in UTC."""
    return {
        path.stem[-2:]: [
            check_message("coefficients", line)["time"][11:16] for line in path.read_text().splitlines()
        ]
        for path in out.glob("coefficients/*.jsonl")
    }


def test_each_mark_is_stored_as_published_in_the_file_of_its_gps_day(tmp_path):
    write(tmp_path, range(-6, 7))
    assert stored(tmp_path) == {"20": ["23:54"], "21": ["23:59", "00:04"]}
    published = json.loads(json.dumps(coefficients_payload(make_solution(MIDNIGHT_MS, stations=1))))
    assert message_at(tmp_path, MIDNIGHT_MS) == message_at(tmp_path, MIDNIGHT_MS + 299_000) == published
    assert message_at(tmp_path, MIDNIGHT_MS - 1000)["time"] == "2024-03-20T23:54:42Z"
    assert message_at(tmp_path, MIDNIGHT_MS - 301_000) is message_at(tmp_path, MIDNIGHT_MS + 601_000) is None


def test_an_interval_that_passes_over_a_mark_stores_the_message_before_it(tmp_path):
    write(tmp_path, range(2, 12, 2), 2 * MINUTE_MS)
    assert stored(tmp_path) == {"21": ["00:03", "00:09"]}


def test_a_resumed_run_leaves_no_repeat_and_no_torn_line(tmp_path):
    write(tmp_path, [0, 5, 10])
    with (tmp_path / "coefficients/2024-03-21.jsonl").open("a") as file:
        file.write('{"time":"2024-03-21T00:14')
    assert len(list(read_models(tmp_path, 0, damaged := []))) == 3 and not damaged
    write(tmp_path, [5, 10, 15])
    assert stored(tmp_path) == {"21": ["23:59", "00:04", "00:09", "00:14"]}


def test_messages_wait_while_the_folder_cannot_be_written_past_midnight_too(tmp_path):
    (tmp_path / "coefficients").touch()
    writer = write(tmp_path, [])
    for minute in (-5, 0):
        with pytest.raises(OSError, match="coefficients"):
            writer.add(make_solution(MIDNIGHT_MS + minute * MINUTE_MS, stations=1))
    (tmp_path / "coefficients").unlink()
    writer.flush()
    assert stored(tmp_path) == {"20": ["23:54"], "21": ["23:59"]}


def test_a_damaged_line_is_named_and_the_others_are_read(tmp_path):
    write(tmp_path, [0, 5, 10])
    path = tmp_path / "coefficients/2024-03-21.jsonl"
    first, second, third = path.read_text().splitlines(keepends=True)
    path.write_text(first + second[:900] + "\n" + third)
    models = list(read_models(tmp_path, MIDNIGHT_MS, damaged := []))
    assert np.diff([model.time_ms for model in models]).tolist() == [10 * MINUTE_MS]
    assert damaged == [f"{path}: line 2 is not a coefficients message"]
    assert message_at(tmp_path, MIDNIGHT_MS + 6 * MINUTE_MS) is None
