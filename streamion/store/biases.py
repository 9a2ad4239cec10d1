"""Bias-SINEX files, one a GPS day, with the day's newest code biases."""

from pathlib import Path

from streamion.estimator.solution import Solution
from streamion.formats.bias_sinex import read_bias_sinex, write_bias_sinex
from streamion.gnss.biases import Biases
from streamion.gnss.time import DAY_MS, MINUTE_MS, gps_calendar
from streamion.store.disk import replace_file
from streamion.store.writer import Output, Writer

_EVERY_MS = 15 * MINUTE_MS


class BiasWriter(Writer):
    """The writer of the biases. It rewrites the day's file at the last epoch of each quarter of an hour."""

    def __init__(self, output: Output) -> None:
        super().__init__(output)
        self._due: Solution | None = None

    def add(self, solution: Solution) -> None:
        if self._due and self._due.time_ms // DAY_MS != solution.time_ms // DAY_MS:
            self.flush()
        interval_ms = self._output.interval_ms
        if self._output.final or (solution.time_ms + interval_ms) % _EVERY_MS < interval_ms:
            self._due = solution

    def finish(self, solution: Solution) -> None:
        self._due = solution

    def flush(self) -> None:
        due, self._due = self._due, None
        if due and len(due.estimate.biases):
            write_biases(self._output, due.time_ms, due.estimate.biases, self._output.header_comments(due))


def write_biases(output: Output, time_ms: int, biases: Biases, comments: list[str]) -> None:
    """Write the file of the GPS day that holds `time_ms`."""
    start_ms = time_ms // DAY_MS * DAY_MS
    text = write_bias_sinex(biases, start_ms, start_ms + DAY_MS, comments=comments, agency=output.agency)
    replace_file(
        output.names.biases.path(output.out, gps_calendar(start_ms), agency=output.agency), text.encode()
    )


def read_biases(path: Path) -> Biases:
    return read_bias_sinex(path.read_bytes())
