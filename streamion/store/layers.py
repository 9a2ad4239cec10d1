"""All of the map's layers at each 15-minute mark, as NumPy arrays. IONEX holds only VTEC and its sigma."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.estimator.solution import Solution
from streamion.gnss.maps import IONEX_GRID, Grid
from streamion.gnss.time import MINUTE_MS, from_utc, to_utc
from streamion.store.disk import replacing
from streamion.store.maps import mark_due_ms, next_mark_ms, read_maps, read_states
from streamion.store.names import LAYERS
from streamion.store.writer import Writer

FORMAT = 1
_UNKNOWN = np.full(IONEX_GRID.shape, np.nan, np.float32)
_OF_THE_MAP = ("vtec_tecu", "sigma_tecu", "background_tecu", "iri_share")
_OF_THE_ANOMALIES = ("departure_percent", "roti_tecu_min", "gradient_mm_km")
UPPER_SHELL = "upper_shell_tecu"  # the first release's files lack it
LAYER_NAMES = (*_OF_THE_MAP, *_OF_THE_ANOMALIES, UPPER_SHELL)


@dataclass(frozen=True, slots=True)
class Layers:
    """A map's layers by name, NaN where unknown. `world` has those that a region's file lacks."""

    time_ms: int
    values: dict[str, Floats]
    state: str | None = None
    grid: Grid = IONEX_GRID
    world: "Layers | None" = None

    @classmethod
    def of(cls, solution: Solution, time_ms: int) -> Self:
        """The solution's layers, with VTEC carried to `time_ms`."""
        values = {name: getattr(solution.map, name) for name in _OF_THE_MAP}
        values |= {name: getattr(solution.anomalies, name) for name in _OF_THE_ANOMALIES}
        values[UPPER_SHELL] = upper_shell_tecu(solution)
        for name in ("vtec_tecu", "background_tecu", UPPER_SHELL):
            values[name] = IONEX_GRID.turned(values[name], time_ms - solution.time_ms)
        return cls(
            time_ms, {name: layer.astype(np.float32) for name, layer in values.items()}, solution.quality
        )


def upper_shell_tecu(solution: Solution) -> Floats:
    shells = solution.estimate.shells
    return shells.upper_tecu(IONEX_GRID) if shells else _UNKNOWN


class LayerWriter(Writer):
    """The writer of the layers."""

    def add(self, solution: Solution) -> None:
        if mark_ms := mark_due_ms(solution, self._output.interval_ms):
            write_layers(self._output.out, Layers.of(solution, mark_ms))

    def finish(self, solution: Solution) -> None:
        write_layers(self._output.out, Layers.of(solution, next_mark_ms(solution.time_ms)))


def write_layers(out: Path, layers: Layers) -> None:
    arrays = {"format": FORMAT, "gps_time_ms": layers.time_ms, "state": layers.state or ""} | layers.values
    path = LAYERS.path(out, to_utc(layers.time_ms))
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(
                zipfile.ZipInfo(f"{name}.npy"), "w"
            ) as member:  # no date: reruns give equal bytes
                np.save(member, np.asarray(array))


def _on_its_mark(time_ms: int) -> int:
    """The time rounded to a UTC minute, in case its writer knew other leap seconds."""
    return from_utc(to_utc(time_ms + MINUTE_MS // 2).replace(second=0, microsecond=0))


def read_layers(path: Path) -> Layers:
    try:
        with np.load(path) as stored:
            if stored["format"] > FORMAT:
                raise InputError("a newer streamion wrote it")
            values = {name: stored[name] for name in LAYER_NAMES if name != UPPER_SHELL}
            values[UPPER_SHELL] = stored.get(UPPER_SHELL, _UNKNOWN)
            return Layers(_on_its_mark(int(stored["gps_time_ms"])), values, str(stored["state"]) or None)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path}: {error}") from None


def read_ionex_layers(path: Path) -> list[Layers]:
    """VTEC, sigma and state of each map in an IONEX file."""
    maps = read_maps(path)
    times_ms = maps.time_ms.tolist()
    sigmas_tecu = maps.vtec_tecu * np.nan if maps.sigma_tecu is None else maps.sigma_tecu
    rows = zip(times_ms, maps.vtec_tecu, sigmas_tecu, read_states(path, times_ms), strict=True)
    return [
        Layers(time_ms, {"vtec_tecu": vtec_tecu, "sigma_tecu": sigma_tecu}, state, maps.grid)
        for time_ms, vtec_tecu, sigma_tecu, state in rows
    ]
