import logging
from types import SimpleNamespace

import pytest

from streamion.cli.log import MAX_WARNINGS, FoldingHandler


@pytest.fixture
def folding():
    it = SimpleNamespace(lines=[], now_s=0.0, log=logging.Logger("test"))
    it.log.addHandler(FoldingHandler(it.lines.append, lambda: it.now_s))
    return it


def test_a_line_that_repeats_is_written_three_times_and_then_counted(folding):
    for _ in range(10_000):
        folding.log.error("too many open files\nsocket: 7")
    folding.log.info("a map")
    folding.now_s = 60
    folding.log.error("too many open files\nsocket: 7")
    assert folding.lines[2:] == [
        "too many open files\nsocket: 7",
        "a map",
        "9997 more like this: too many open files",
        "too many open files\nsocket: 7",
    ]


def test_warnings_from_one_place_are_capped_though_they_differ_and_alerts_are_not(folding):
    for number in range(1000):
        folding.log.warning("client %d dropped", number)
        folding.log.info("alert %d", number)
    folding.log.handlers[0].flush()
    assert len(folding.lines) == MAX_WARNINGS + 1000 + 1
    assert folding.lines[-1] == "800 more like this: client 999 dropped"
