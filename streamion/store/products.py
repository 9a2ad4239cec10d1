"""All of a run's product files, fed one solution at a time."""

from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path

from streamion.estimator.solution import Solution
from streamion.formats.bias_sinex import write_bias_sinex
from streamion.gnss.arrays import State
from streamion.gnss.biases import Biases
from streamion.gnss.errors import InputError
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import DAY_MS, MINUTE_MS, from_utc, gps_calendar
from streamion.outputs.payloads import alert_payload
from streamion.store.daily_maps import DailyMaps, Header, long_name, next_mark_ms, short_name
from streamion.store.disk import cut_before, do_all, replace_file
from streamion.store.events import SPP_HEADER, FrameLog, LineLog, alert_lines, spp_lines
from streamion.store.layers import Layers, write_layers
from streamion.store.retention import remove_old_days
from streamion.store.slant_tec import SlantTecFiles

_UNWRITTEN_SPP_EPOCHS = 10
_UNWRITTEN_ALERT_EPOCHS = 10_000


@dataclass(frozen=True)
class FileSettings:
    keep_days: int = 30
    """A live run removes older days. A replay removes nothing."""
    short_names: bool = False
    """Also write each IONEX file under a name like `strg0010.20i`, for RTKLIB."""
    slant_tec: bool = True
    record: bool = False
    """Keep the raw streams under `recordings/`."""
    checkpoint_s: float = 60.0

    def __post_init__(self) -> None:
        if self.keep_days < 2:
            raise InputError(f"keep_days is {self.keep_days}: give at least 2")
        if not self.checkpoint_s > 0:
            raise InputError(f"checkpoint_s is {self.checkpoint_s}: give a number of seconds above 0")


class ProductFiles:
    """`add` may hold output back until `flush`. A failing file raises OSError after the others are served."""

    def __init__(
        self, folder: Path, settings: FileSettings, interval_ms: int, elevation_mask_deg: float = 0.0
    ) -> None:
        self._mask_deg = elevation_mask_deg
        self._folder, self._settings, self._interval_ms = folder, settings, interval_ms
        self._maps = DailyMaps(self._map_paths, IONEX_GRID)
        self._regional: dict[str, DailyMaps] = {}
        self._slant_tec = SlantTecFiles(folder / "stec")
        self._spp, self.alerts = LineLog(folder / "spp.csv", SPP_HEADER), LineLog(folder / "alerts.jsonl")
        self.ssr = FrameLog(folder / "vtec.rtcm3")
        self._bias_source: Solution | None = None

    def add(self, solution: Solution, ssr_frame: bytes) -> None:
        events = (alert_payload(alert, simulated=solution.simulated) for alert in solution.anomalies.events)
        self.alerts.add(solution.time_ms, alert_lines(events))
        self._spp.add(solution.time_ms, spp_lines(solution.spp))
        self.ssr.add(ssr_frame)
        jobs = [partial(self._add_biases, solution)]
        if self._settings.slant_tec:
            jobs.append(partial(self._slant_tec.add, solution.epoch, solution.calibrated))
        if next_mark_ms(solution.time_ms) < solution.time_ms + self._interval_ms:
            jobs.append(partial(self._add_maps, solution))
        do_all(*jobs)

    def finish(self, solution: Solution) -> None:
        """Close a replay with the last solution, carried to the next mark unless it has just served one."""
        mark_ms = next_mark_ms(solution.time_ms)
        if mark_ms >= solution.time_ms + self._interval_ms:
            self._add_maps(solution, last=True)
        self._bias_source = solution
        self.flush()

    def flush(self) -> None:
        logs = (self.alerts.flush, self._spp.flush, self.ssr.flush)
        maps = (each.flush for each in (self._maps, *self._regional.values()))
        try:
            do_all(*logs, *maps, self._flush_biases, self._slant_tec.flush)
        except OSError:
            self._spp.shed(_UNWRITTEN_SPP_EPOCHS)
            self.alerts.shed(_UNWRITTEN_ALERT_EPOCHS)
            raise

    def remove_old(self) -> None:
        if oldest := remove_old_days(self._folder, self._settings.keep_days):
            for log in (self._spp, self.alerts):
                cut_before(log.path, from_utc(oldest))
        self.ssr.keep_last(self._settings.keep_days * DAY_MS // self._interval_ms)

    def snapshot(self) -> State:
        """After a `flush`."""
        return {"ssr_bytes": self.ssr.size}

    def restore(self, state: State) -> None:
        self.ssr.size = state["ssr_bytes"]

    def _map_paths(self, day: date) -> list[Path]:
        names = [long_name(day), short_name(day)] if self._settings.short_names else [long_name(day)]
        return [self._folder / "maps" / name for name in names]

    def _regional_paths(self, region: str, day: date) -> list[Path]:
        return [self._folder / "regional" / f"{region}_{long_name(day)}"]

    def _add_maps(self, solution: Solution, *, last: bool = False) -> None:
        mark_ms, comments = next_mark_ms(solution.time_ms), _comments(solution)
        stations = sum(station.rays_used > 0 for station in solution.stations)
        self._maps.add(
            mark_ms,
            solution.map,
            Header(solution.estimate.biases, comments, stations, self._mask_deg),
            last=last,
        )
        for name, regional in solution.regional.items():
            files = self._regional.setdefault(
                name, DailyMaps(partial(self._regional_paths, name), regional.grid)
            )
            files.add(
                mark_ms, regional, Header(Biases.empty(), comments, stations, self._mask_deg), last=last
            )
        write_layers(self._folder / "layers", Layers.of(solution, mark_ms))

    def _add_biases(self, solution: Solution) -> None:
        """Due every quarter of an hour, which includes the day's last epoch."""
        if self._bias_source and self._bias_source.time_ms // DAY_MS != solution.time_ms // DAY_MS:
            self._flush_biases()
        if (solution.time_ms + self._interval_ms) % (15 * MINUTE_MS) < self._interval_ms:
            self._bias_source = solution

    def _flush_biases(self) -> None:
        solution, self._bias_source = self._bias_source, None
        if solution and len(solution.estimate.biases):
            start_ms = solution.time_ms // DAY_MS * DAY_MS
            text = write_bias_sinex(
                solution.estimate.biases, start_ms, start_ms + DAY_MS, comments=_comments(solution)
            )
            name = f"STR0OPSRTS_{gps_calendar(start_ms):%Y%j}0000_01D_01D_DCB.BIA"
            replace_file(self._folder / "biases" / name, text.encode())


def _comments(solution: Solution) -> list[str]:
    simulated = ["SIMULATED DATA: not a measurement of the ionosphere."] * solution.simulated
    return [
        *simulated,
        f"Real-time estimates, code biases removed. Background: {solution.estimate.background}.",
    ]
