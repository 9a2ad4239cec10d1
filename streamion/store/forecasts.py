"""Forecasts: an IONEX file for the first of every six UT hours, and the newest one as arrays."""

from datetime import datetime
from pathlib import Path

from streamion.base.errors import InputError
from streamion.base.stored import decode, encode
from streamion.estimator.solution import Solution
from streamion.forecast.results import Forecast
from streamion.formats.ionex_writer import write_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.time import iso_utc, to_utc
from streamion.store.disk import replace_file, replacing
from streamion.store.names import FORECASTS, NEWEST_FORECAST, SHORT_FORECASTS
from streamion.store.state import DAMAGE, read_state, write_state
from streamion.store.writer import SIMULATED_COMMENT, Output, Writer

_FILE_EVERY_H = 6


class ForecastWriter(Writer):
    """The writer of the forecasts. `comments` go into each IONEX header."""

    def __init__(self, output: Output, comments: tuple[str, ...] = ()) -> None:
        self._output, self._comments = output, comments
        self._seen: Forecast | None = None
        self._unwritten: Forecast | None = None
        self._filed: datetime | None = None

    def add(self, solution: Solution) -> None:
        forecast = solution.forecast
        if forecast and forecast is not self._seen:
            self._seen = self._unwritten = forecast
            issued = to_utc(forecast.issued_ms).replace(tzinfo=None)
            if _six_hours(issued) != self._filed:
                self._file(forecast, issued, simulated=solution.simulated)
                self._filed = _six_hours(issued)

    def flush(self) -> None:
        if self._unwritten:
            with replacing(NEWEST_FORECAST.path(self._output.out)) as file:
                write_state(file, encode(self._unwritten))
            self._unwritten = None

    def _file(self, forecast: Forecast, issued: datetime, *, simulated: bool) -> None:
        """Write the IONEX file, unless an earlier process has written one for these six hours."""
        out = self._output.out
        if not any(_six_hours(issued) <= file.time < issued for file in FORECASTS.find(out)):
            what = f"FORECAST, issued at {iso_utc(forecast.issued_ms)}. {forecast.basis_text}"
            comments = [SIMULATED_COMMENT] * simulated + [what, *self._comments]
            text = write_ionex(forecast.maps, Biases.empty(), comments=comments, agency=self._output.agency)
            for path in self._output.paths(FORECASTS, SHORT_FORECASTS, issued):
                replace_file(path, text.encode())


def read_newest(out: Path) -> Forecast | None:
    """The newest forecast, or None if there is none. Raises InputError if the file is damaged."""
    path = NEWEST_FORECAST.path(out)
    try:
        return decode(Forecast, read_state(path)) if path.exists() else None
    except DAMAGE as error:
        raise InputError(f"cannot read {path}: {error}") from None


def _six_hours(moment: datetime) -> datetime:
    """The start of the six hours of UT that hold the moment."""
    return moment.replace(hour=moment.hour // _FILE_EVERY_H * _FILE_EVERY_H, minute=0, second=0)
