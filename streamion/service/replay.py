"""`streamion replay`: files through the same code as live streams, as fast as it goes, dropping nothing."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache, partial
from pathlib import Path
from typing import Any

from streamion.archive.inputs import InputReport, Reading
from streamion.archive.playback import Archive
from streamion.arcs.station_side import StationSide
from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.config.model import Config
from streamion.formats.files import FileKind
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import HOUR_MS, iso_utc
from streamion.outputs.figures import draw_map
from streamion.service.final import FinalPass
from streamion.service.loop import Loop, Playback
from streamion.service.online import supply_indices
from streamion.service.priors import read_priors
from streamion.service.run import Run, ssr_frame
from streamion.service.station_process import Tracked, in_second_process
from streamion.store.names import FINAL_SPOOL, MAP_PICTURE, SUMMARY
from streamion.store.retention import discard_run, remove
from streamion.store.state import StateFolder
from streamion.store.summary import read_summary

log = logging.getLogger(__name__)

Progress = Callable[[str, float], None]
"""Told the stage and the share of it that is done."""

_EPOCHS_BETWEEN_STOPS = 20
_GROWING = (FileKind.NAVIGATION, FileKind.SP3, FileKind.INDICES, FileKind.STATION_LIST, FileKind.SINEX)
_GIVE_ORBITS = (
    "ephemerides are missing: add a navigation file, an SP3 file or a recording of an ephemeris stream"
)


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of a replay and of each of its inputs."""

    inputs: list[InputReport]
    summary: dict[str, Any] | None
    """None if the replay was stopped before its end."""


def open_archive(config: Config) -> Archive:
    biases = cache(lambda: read_priors(config).biases)
    return Archive(Reading(config.systems, config.interval_ms, config.start_ms, published_biases=biases))


def station_side(config: Config) -> StationSide:
    side = StationSide(Orbits(), config.interval_ms)
    for station, position_m in config.positions.items():
        side.locate(station, position_m)
    return side


def read_inputs(archive: Archive, paths: list[Path], config: Config, progress: Progress) -> None:
    """Read the files into the archive. Raises InputError if they cannot give a map."""
    everything = [*paths, *config.orbits, *config.position_files]
    archive.read(everything, lambda done, total: progress("Reading", done / total), leave_out=config.out)
    _check_usable(archive, config)


def replay(
    paths: list[Path], config: Config, progress: Progress, stop: threading.Event, *, final: bool = False
) -> Outcome:
    with StateFolder(config.out) as state, open_archive(config) as archive:
        read_inputs(archive, paths, config, progress)
        run, side = Run("replay", config, archive.reports, state, final=final), station_side(config)
        try:
            saved = _resume(run, side, archive)
            if saved and saved.get("finished") and (summary := read_summary(config.out)):
                remove(FINAL_SPOOL.paths(config.out))
                log.info("%s already holds the whole of this replay", config.out)
                return Outcome(run.inputs, summary)
            supply_indices(run, archive.space_weather, *archive.span_ms)
            if run.tally.last_ms == archive.span_ms[1]:
                gone = SUMMARY.path(config.out).name
                raise InputError(f"{config.out} holds this replay, but {gone} is gone: give another --out")
            run.checkpoint(station_side=side.snapshot())
            if final:  # this also tells readers that the folder is no real-time run
                FINAL_SPOOL.path(config.out).mkdir(exist_ok=True)
            with in_second_process(_tracked(archive, side, run.tally.last_ms), state) as epochs:
                at_the_end = _Replay(run, epochs, archive, progress).play(stop)
            if at_the_end is None:
                return Outcome(run.inputs, None)
            return Outcome(run.inputs, _finish(run, archive, at_the_end, progress))
        except OSError as error:
            raise InputError(
                f"cannot write to {config.out}: {error.strerror}. Mend that, and the same command resumes"
            ) from None


def _resume(run: Run, side: StationSide, archive: Archive) -> State | None:
    saved = run.resume(partial(_appends, run, archive))
    if saved is None or run.tally.last_ms is None:
        run.seed_history()
    else:
        side.restore(saved["station_side"])
        if saved["identity"]["inputs"] != run.identity.inputs:
            saved["finished"] = False
        if not saved.get("finished"):
            log.info("resuming after %s", iso_utc(run.tally.last_ms))
    return saved


def _appends(run: Run, archive: Archive, before: list[str], reached_ms: int | None) -> bool:
    """Whether the inputs are those of `before` and later observations, so that one run would give the same.

    Files of orbits and indices may be added too, or replaced, as today's grow by the hour.
    """
    if reached_ms is None:
        return False
    known, spans = set(before), archive.spans
    added = [each for each in run.inputs if each.status == "used" and each.identity not in known]
    observed = [spans[each.path] for each in added if each.station]
    earlier = (read_summary(run.config.out) or {}).get("inputs", ())
    replaceable = {f"{each['sha256']} None" for each in earlier if each["kind"] in _GROWING}
    return (
        any(span.last_ms > reached_ms for span in observed)
        and all(span.first_ms >= reached_ms for span in observed)
        and all(each.station or each.path in spans or each.kind in _GROWING for each in added)
        and known <= {*run.identity.inputs, *replaceable}
    )


def _tracked(archive: Archive, side: StationSide, after_ms: int | None) -> Iterator[Tracked]:
    last_ms = archive.span_ms[1]
    for count, epoch in enumerate(archive.epochs(side, after_ms), 1):
        can_be_saved = count % _EPOCHS_BETWEEN_STOPS == 0 or epoch.time_ms == last_ms
        yield Tracked(epoch, side.snapshot() if can_be_saved else None)


class _Replay(Loop[Tracked]):
    """The loop over an archive's epochs. It writes the product files, and stops if it cannot."""

    def __init__(self, run: Run, epochs: Iterator[Tracked], archive: Archive, progress: Progress) -> None:
        super().__init__(Playback(epochs))
        self._run, self._archive, self._progress = run, archive, progress
        self._first_ms, self._last_ms = archive.span_ms
        self._station_side: State | None = None
        self._saved_s = time.monotonic()

    def play(self, stop: threading.Event) -> State | None:
        """Play the epochs. Returns the station side's last state, or None after a stop, which is saved."""
        asyncio.run(self.follow(lambda: stop.is_set() and self._can_be_saved()))
        if self._source.ended:
            return self._station_side
        self._checkpoint()
        return None

    async def _step(self, tracked: Tracked) -> None:
        epoch, self._station_side = tracked
        run, time_ms = self._run, epoch.time_ms
        run.estimator.spp.klobuchar = self._archive.klobuchar_at(time_ms)
        solution = run.solve(epoch)
        run.look_ahead(min(time_ms + HOUR_MS, self._last_ms))
        run.files.add(solution, ssr_frame(solution, run.config))
        self._progress("Filtering", (time_ms - self._first_ms) / max(self._last_ms - self._first_ms, 1))
        if self._can_be_saved() and time.monotonic() - self._saved_s >= run.config.files.checkpoint_s:
            self._checkpoint()

    def _can_be_saved(self) -> bool:
        """Whether a checkpoint can be made now. The summary needs an epoch solved after it."""
        return self._station_side is not None and self._run.tally.last_ms != self._last_ms

    def _checkpoint(self) -> None:
        self._run.checkpoint(station_side=self._station_side)
        self._saved_s = time.monotonic()


def _finish(run: Run, archive: Archive, side_state: State, progress: Progress) -> dict[str, Any]:
    solution = run.solution
    assert solution
    if not run.tally.rays_used:
        discard_run(run.config.out)
        reasons = [f"{station.name}: {station.reason}" for station in solution.stations[:10]]
        raise InputError("\n  ".join(["no ray could be used, so there is no map:", *reasons]))
    run.files.finish(solution)
    if run.identity.final:
        FinalPass(run, progress).write(archive.epochs(station_side(run.config)))
    places_m = [station.position_m for station in solution.stations if station.position_m]
    draw_map(solution.map, places_m, MAP_PICTURE.path(run.config.out), simulated=solution.simulated)
    summary = run.write_summary()
    run.checkpoint(station_side=side_state, finished=True)
    remove(FINAL_SPOOL.paths(run.config.out))
    return summary


def _check_usable(archive: Archive, config: Config) -> None:
    undated = [report.station for report in archive.undated if report.station]
    stations = archive.stations or undated
    if not stations:
        unused = [
            f"\n  {report.path}: {report.reason or report.noted}"
            for report in archive.reports
            if report.status != "used" or report.notes
        ]
        raise InputError("there are no observations among the inputs" + "".join(unused[:10]))
    for flag, names in [("--position", config.positions), ("--monitor", config.monitor)]:
        for name in sorted(set(names) - {*stations, *undated}):
            close = get_close_matches(name, stations, 1) or [
                each for each in stations if each.startswith(name)
            ]
            log.warning(
                "%s %s: there is no such station%s", flag, name, f"; is it {close[0]}?" if close else ""
            )
    missing = []
    if not archive.stations:
        missing.append(f"the date is missing from {archive.undated[0].path}: give --date YYYY-MM-DD")
    located = set(stations) & {*config.positions, *archive.positions_m, *archive.self_located}
    if not located and archive.has_orbits and not archive.has_ephemerides:  # a survey needs those
        missing.append(
            f"the position is missing: give --position {stations[0]}=LAT,LON,HEIGHT or a SINEX file"
        )
    if not archive.has_orbits and not any(report.station is None for report in archive.undated):
        missing.append(_GIVE_ORBITS)
    if set(stations) <= set(config.monitor):
        missing.append("every station is a --monitor station, so none is left to make the map")
    if missing:
        raise InputError("\n".join(missing))
