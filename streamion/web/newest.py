"""A run's newest epoch: from its solution while it is live, and else from its folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from streamion.base.errors import InputError
from streamion.estimator.solution import Solution, StationStatus
from streamion.forecast.results import Forecast
from streamion.gnss.biases import Biases
from streamion.gnss.time import add_leap_second, parse_utc
from streamion.net.status import StreamStatus
from streamion.payloads import (
    Payload,
    active_alerts_payload,
    coefficients_payload,
    forecast_status,
    status_payload,
)
from streamion.store.folder import RunFolder
from streamion.store.forecasts import read_newest
from streamion.store.names import MAP_PICTURE, NEWEST_FORECAST, SUMMARY
from streamion.store.summary import read_summary, station_status


class LiveEpoch:
    """The newest epoch of a live run. `steps` is the last step of each recent alert."""

    maps_from = None

    def __init__(self, solution: Solution, steps: Sequence[Payload]) -> None:
        self.solution, self.steps = solution, steps
        self.time_ms = self.map_ms = solution.time_ms
        self.simulated, self.regions = solution.simulated, list(solution.regional)
        self.stations, self.biases = solution.stations, solution.estimate.biases
        self.forecast = solution.forecast

    @property
    def status(self) -> Payload:
        return status_payload(self.solution)

    @property
    def coefficients(self) -> Payload:
        return coefficients_payload(self.solution)

    @property
    def active_alerts(self) -> Sequence[Payload]:
        return active_alerts_payload(self.solution)


@dataclass(frozen=True, slots=True)
class LastEpoch:
    """The last epoch in a folder. `map_ms` is its last map's time, and `time_ms` the later of the two."""

    time_ms: int
    map_ms: int
    simulated: bool
    maps_from: str | None
    map_interval_s: int | None
    earlier_notices: Sequence[str]
    regions: list[str]
    stations: Sequence[StationStatus]
    streams: Sequence[StreamStatus]
    biases: Biases
    forecast: Forecast | None
    status: Payload
    coefficients: Payload
    active_alerts: Sequence[Payload]


@dataclass(frozen=True, slots=True)
class RunData:
    """A run's folder and its newest epoch: all that an answer is made from."""

    folder: RunFolder
    newest: LiveEpoch | LastEpoch


def page_status(newest: LiveEpoch | LastEpoch | None) -> Payload:
    """What the API's status says of the folder and the maps, beyond the MQTT message."""
    last = newest if isinstance(newest, LastEpoch) else None
    return {
        "regions": newest.regions if newest else [],
        "maps_from": last and last.maps_from,
        "map_interval_s": last and last.map_interval_s,
        "earlier_notices": last.earlier_notices if last else [],
        "stored": last and last.status,
    }


def read_last_epoch(folder: RunFolder) -> LastEpoch:
    path = SUMMARY.path(folder.path)
    if not path.is_file():
        raise InputError(f"{path} is missing: give the --out folder of a finished replay or run")
    if not folder.marks():
        raise InputError(
            f"{folder.path} holds no map for the page: the run ended before its first quarter of an hour,"
            f" or it is from `solve`, whose last map is in {MAP_PICTURE.path(folder.path).name}"
        )
    try:
        return _last_epoch(folder, read_summary(folder.path) or {})
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or is not a summary of `replay`, `run` or `demo`") from None


def _last_epoch(folder: RunFolder, summary: Payload) -> LastEpoch:
    """The last epoch of a summary. The first release's has no streams, notices or active alerts."""
    for day in summary["settings"]["leap_seconds"]:
        add_leap_second(date.fromisoformat(day))
    last, map_ms = summary["last_epoch"], max(folder.marks())
    streams = [StreamStatus(**entry) for entry in summary.get("streams", [])]
    newest_forecasts = folder.read_each(
        NEWEST_FORECAST.paths(folder.path), lambda _: read_newest(folder.path)
    )
    forecast = next(newest_forecasts, None)
    status = last["status"] | {
        "streams": status_payload(None, streams)["streams"],
        "forecast": forecast and forecast_status(forecast),
    }
    notices = summary.get("alerts", {}).get("notices", [])
    mapped = folder.regions()
    configured = [region["name"] for region in summary["settings"]["regions"] if region["name"] in mapped]
    return LastEpoch(
        time_ms=max(map_ms, parse_utc(status["time"])),
        map_ms=map_ms,
        simulated=summary["simulated"],
        maps_from=summary.get("maps_from"),
        map_interval_s=summary.get("map_interval_s"),
        earlier_notices=[notice for notice in notices if notice not in status.get("notices", [])],
        regions=list(dict.fromkeys(configured + mapped)),
        stations=[station_status(name, entry) for name, entry in summary["stations"].items()],
        streams=streams,
        biases=folder.last_biases(),
        forecast=forecast,
        status=status,
        coefficients=dict(last["coefficients"]),
        active_alerts=list(last.get("alerts", [])),
    )
