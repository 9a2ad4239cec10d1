"""The `coefficients` message of each 5-minute mark of GPS time: a file for each GPS day, a line for each."""

import json
from collections.abc import Iterator
from pathlib import Path

from pydantic_core import to_json

from streamion.base.errors import InputError
from streamion.estimator.solution import Solution
from streamion.gnss.published import DAMAGE, PublishedModel
from streamion.gnss.time import DAY_MS, gps_calendar
from streamion.payloads import Payload, coefficients_payload
from streamion.scores.dstec import MARK_MS
from streamion.store.lines import LineLog, between
from streamion.store.names import REAL_TIME, Edition
from streamion.store.writer import Output

_MAX_UNWRITTEN = 288
_MAX_LINE_BYTES = 1 << 20


class CoefficientWriter(LineLog):
    """The writer of the messages. At an interval that passes over a mark, it keeps the one before it."""

    def __init__(self, output: Output) -> None:
        super().__init__(output, output.names.coefficients, _MAX_UNWRITTEN)
        self._interval_ms = output.interval_ms

    def add(self, solution: Solution) -> None:
        if -solution.time_ms % MARK_MS < self._interval_ms:
            lines = to_json(coefficients_payload(solution)) + b"\n"
            self.add_lines(solution.time_ms, lines, gps_calendar(solution.time_ms))
            self.flush()


def message_at(out: Path, time_ms: int, names: Edition = REAL_TIME) -> Payload | None:
    """The newest stored message of the five minutes up to that time. A damaged line is passed over."""
    start_ms = time_ms - MARK_MS
    paths = dict.fromkeys(_path(out, each, names) for each in (start_ms, time_ms))
    lines = [line for path in paths for line in between(path, start_ms, time_ms, _MAX_LINE_BYTES)]
    return next((found[0] for found in map(_parsed, reversed(lines)) if found), None)


def read_models(
    out: Path, from_ms: int, damaged: list[str], names: Edition = REAL_TIME
) -> Iterator[PublishedModel]:
    """The stored messages that hold from that time on, in order. `damaged` is told of lines left out."""
    first = _path(out, from_ms - MARK_MS, names)
    for path in (path for path in names.coefficients.paths(out) if path >= first):
        try:
            lines = path.read_bytes().split(b"\n")[:-1]  # a run may be writing the last
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        for number, found in enumerate(map(_parsed, lines), 1):
            if found is None:
                damaged.append(f"{path}: line {number} is not a coefficients message")
            elif found[1].time_ms > from_ms - MARK_MS:
                yield found[1]


def _parsed(line: bytes) -> tuple[Payload, PublishedModel] | None:
    try:
        message = json.loads(line)
        return message, PublishedModel.read(message)
    except DAMAGE:
        return None


def _path(out: Path, time_ms: int, names: Edition) -> Path:
    return names.coefficients.path(out, gps_calendar(time_ms // DAY_MS * DAY_MS))
