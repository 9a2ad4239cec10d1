"""Seeking in files by time gives what reading them whole would."""

from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from streamion.gnss.time import HOUR_MS, iso_utc
from streamion.store.lines import MAX_SAMPLES, between, first_epochs, sample_edges_ms
from streamion.web.query import PARAMETERS
from tests.support.web import NOON_MS

SECONDS = st.lists(st.integers(0, 200), max_size=150).map(sorted)


def at(second):
    return iso_utc(NOON_MS + 1000 * second)


@given(SECONDS, st.sets(st.integers(-20, 220), min_size=2).map(sorted), st.booleans())
def test_each_step_gives_its_first_epoch_and_never_a_torn_line(tmp_path_factory, seconds, edges, torn):
    path = tmp_path_factory.getbasetemp() / "rows.csv"
    rows = [{"time": at(second), "note": "x" * (i * 37 % 90)} for i, second in enumerate(seconds)]
    text = "time,note\n" + "".join(f"{row['time']},{row['note']}\n" for row in rows)
    path.write_text(text + f"{at(200)},half" * torn)
    firsts = {min((s for s in seconds if start <= s < stop), default=None) for start, stop in pairwise(edges)}
    expected = [row for row, second in zip(rows, seconds, strict=True) if second in firsts]
    assert list(first_epochs(path, [NOON_MS + 1000 * edge for edge in edges])) == expected


@given(SECONDS, st.integers(-20, 220), st.integers(0, 220), st.sampled_from([300, 10**6]))
def test_a_span_gives_its_newest_whole_lines(tmp_path_factory, seconds, start, length, max_bytes):
    path = tmp_path_factory.getbasetemp() / "events.jsonl"
    lines = [f'{{"id":"{i}","time":"{at(second)}"}}'.encode() for i, second in enumerate(seconds)]
    path.write_bytes(b"".join(line + b"\n" for line in lines) + b'{"id":"torn')
    inside = [line for line, second in zip(lines, seconds, strict=True) if start <= second <= start + length]
    found = between(path, NOON_MS + 1000 * start, NOON_MS + 1000 * (start + length), max_bytes)
    assert found == inside[len(inside) - len(found) :]
    assert min(len(inside), max_bytes // 50 - 1) <= len(found) <= max_bytes // 40


@given(st.integers(36_000, PARAMETERS["hours"].limits[1] * HOUR_MS))
def test_any_span_has_a_bounded_number_of_samples(span_ms):
    assert 2 <= len(sample_edges_ms(NOON_MS, NOON_MS + span_ms)) <= MAX_SAMPLES + 2


def test_a_missing_file_is_empty(tmp_path):
    assert list(first_epochs(tmp_path / "none", [NOON_MS, NOON_MS + HOUR_MS])) == []
    assert between(tmp_path / "none", NOON_MS, NOON_MS + HOUR_MS, 100) == []
