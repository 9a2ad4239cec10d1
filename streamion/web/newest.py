"""A run's newest epoch: from its solution while it is live, from its summary once it has ended."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from streamion.estimator.solution import Solution, StationStatus
from streamion.formats.bias_sinex import read_bias_sinex
from streamion.gnss.biases import Biases
from streamion.gnss.errors import InputError
from streamion.gnss.time import add_leap_second, iso_utc, parse_utc
from streamion.outputs.payloads import Payload, coefficients_payload, status_payload
from streamion.store.layers import layer_files
from streamion.web.folder import RunFolder


@dataclass(frozen=True, slots=True)
class LiveEpoch:
    """`alerts` is the last step of each recent alert, and `scores` the time and dSTEC of earlier epochs."""

    solution: Solution
    alerts: Sequence[Payload] = ()
    scores: Sequence[tuple[int, float]] = ()

    @property
    def time_ms(self) -> int:
        return self.solution.time_ms

    @property
    def simulated(self) -> bool:
        return self.solution.simulated

    @property
    def regions(self) -> list[str]:
        return list(self.solution.regional)

    @property
    def stations(self) -> Sequence[StationStatus]:
        return self.solution.stations

    @property
    def biases(self) -> Biases:
        return self.solution.estimate.biases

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


def epoch_summary(solution: Solution) -> Payload:
    """What `summary.json` keeps of the last epoch, for `read_last_epoch`."""
    status = status_payload(solution) | {"online": False}
    return {"status": status, "coefficients": coefficients_payload(solution)}


def station_summary(station: StationStatus) -> Payload:
    time = iso_utc(station.last_time_ms)
    return {"time": time, "satellites": int(station.satellites), "rays_used": int(station.rays_used)}


def read_last_epoch(folder: RunFolder) -> LastEpoch:
    path = folder.path / "summary.json"
    if not path.is_file():
        raise InputError(f"{path} is missing: give the --out folder of a finished replay or run")
    if not layer_files(folder.path / "layers"):
        raise InputError(
            f"{folder.path} holds no map for the page: the run ended before its first quarter of an hour,"
            " or it is from `solve`, whose last map is in map.png"
        )
    try:
        summary = json.loads(path.read_bytes())
        for day in summary["settings"]["leap_seconds"]:
            add_leap_second(date.fromisoformat(day))
        return LastEpoch(
            max(folder.marks()),
            summary["simulated"],
            [region["name"] for region in summary["settings"]["regions"]],
            [_station(name, entry) for name, entry in summary["stations"].items()],
            _last_biases(folder),
            dict(summary["last_epoch"]["status"]),
            dict(summary["last_epoch"]["coefficients"]),
        )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or is not a summary of `replay`, `run` or `demo`") from None


def _station(name: str, entry: dict[str, Any]) -> StationStatus:
    last = entry["last_epoch"]
    return StationStatus(
        name, entry["state"], entry["reason"], entry["position_m"], entry["receiver"],
        parse_utc(last["time"]), None, last["satellites"], last["rays_used"], entry["slips"],
    )  # fmt: skip


def _last_biases(folder: RunFolder) -> Biases:
    """The table of stations can do without them."""
    try:
        return read_bias_sinex(max((folder.path / "biases").glob("*.BIA")).read_bytes())
    except (OSError, ValueError):
        return Biases.empty()
