"""A run's newest epoch: from its solution while it is live, from its summary once it has ended."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from streamion.estimator.solution import Solution, StationStatus
from streamion.gnss.biases import Biases
from streamion.gnss.errors import InputError
from streamion.gnss.time import add_leap_second
from streamion.outputs.payloads import Payload, coefficients_payload, status_payload
from streamion.store.folder import RunFolder
from streamion.store.names import MAP_PICTURE, SUMMARY
from streamion.store.summary import read_summary, station_status


class LiveEpoch:
    """`alerts` is the last step of each recent alert, and `scores` the time and dSTEC of earlier epochs."""

    def __init__(
        self, solution: Solution, alerts: Sequence[Payload], scores: Sequence[tuple[int, float]]
    ) -> None:
        self.solution, self.alerts, self.scores = solution, alerts, scores
        self.time_ms, self.simulated, self.regions = (
            solution.time_ms,
            solution.simulated,
            list(solution.regional),
        )
        self.stations, self.biases = solution.stations, solution.estimate.biases

    @property
    def status(self) -> Payload:
        return status_payload(self.solution)

    @property
    def coefficients(self) -> Payload:
        return coefficients_payload(self.solution)


@dataclass(frozen=True, slots=True)
class LastEpoch:
    """`time_ms` is that of the last stored map."""

    time_ms: int
    simulated: bool
    regions: list[str]
    stations: Sequence[StationStatus]
    biases: Biases
    status: Payload
    coefficients: Payload


@dataclass(frozen=True, slots=True)
class Scene:
    """All that an answer is made from."""

    folder: RunFolder
    newest: LiveEpoch | LastEpoch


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
        summary = read_summary(folder.path) or {}
        for day in summary["settings"]["leap_seconds"]:
            add_leap_second(date.fromisoformat(day))
        return LastEpoch(
            max(folder.marks()),
            summary["simulated"],
            [region["name"] for region in summary["settings"]["regions"]],
            [station_status(name, entry) for name, entry in summary["stations"].items()],
            folder.last_biases(),
            dict(summary["last_epoch"]["status"]),
            dict(summary["last_epoch"]["coefficients"]),
        )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or is not a summary of `replay`, `run` or `demo`") from None
