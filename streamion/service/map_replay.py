"""`streamion replay --maps`: a centre's IONEX maps take the filter's place."""

import asyncio
import logging
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.results import Anomalies
from streamion.base.errors import InputError
from streamion.config.model import Config
from streamion.estimator.solution import CalibratedRays, Solution
from streamion.filter.estimate import Estimate
from streamion.forecast.forecaster import Forecaster
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.harmonics import fit_coefficients
from streamion.gnss.maps import IonosphereMap
from streamion.gnss.time import SECOND_MS, iso_utc
from streamion.iri.background import open_background
from streamion.outputs.figures import draw_map
from streamion.payloads import Payload
from streamion.service.loop import Loop, Playback
from streamion.service.priors import history_maps, read_priors
from streamion.service.published_maps import PublishedMaps
from streamion.service.replay import Outcome, Progress
from streamion.store.alerts import AlertWriter
from streamion.store.checkpoint import Tally
from streamion.store.forecasts import ForecastWriter
from streamion.store.layers import Layers, write_layers
from streamion.store.names import MAP_PICTURE
from streamion.store.retention import discard_run, products
from streamion.store.series import SeriesWriter
from streamion.store.state import StateFolder, state_files
from streamion.store.summary import alerts_entry, input_entries, last_epoch_entry, read_summary, write_summary
from streamion.store.writer import Output

log = logging.getLogger(__name__)

_MARKER = "maps"  # what the folder is being filled with: no checkpoint, as a second start takes little time


def replay_maps(paths: list[Path], config: Config, progress: Progress, stop: threading.Event) -> Outcome:
    with StateFolder(config.out) as state:
        maps = PublishedMaps(paths, lambda share: progress("Reading", share), leave_out=config.out)
        inputs = maps.reports + read_priors(config).reports
        hashes = sorted({each.sha256 for each in inputs if each.status == "used"})
        identity = {"settings": config.settings(), "inputs": hashes}
        try:
            if summary := _earlier_result(state, identity):
                return Outcome(inputs, summary)
            state.save(_MARKER, identity)
            if not (contents := _MapReplay(maps, config, progress).play(stop)):
                return Outcome(inputs, None)
            contents |= {"settings": identity["settings"], "inputs": input_entries(inputs)}
            return Outcome(inputs, write_summary(config.out, "replay", contents))
        except OSError as error:
            raise InputError(f"cannot write to {config.out}: {error.strerror}") from None


def _earlier_result(state: StateFolder, identity: Payload) -> Payload | None:
    """The summary if the folder holds this very replay. An unfinished one is removed, any other refused."""
    out = state.out
    if state.load(_MARKER) == identity:
        if summary := read_summary(out):
            log.info("%s already holds the whole of this replay", out)
            return summary
        discard_run(out)
    elif products(out) or state_files(out):
        raise InputError(f"{out} holds a run with other inputs or settings: give another --out, or remove it")
    return None


class _MapReplay(Loop[tuple[IonosphereMap, int]]):
    """The loop over published maps, each with the time that it stands for: alerts, layers and forecasts."""

    def __init__(self, maps: PublishedMaps, config: Config, progress: Progress) -> None:
        super().__init__(Playback(iter(maps)))
        self._maps, self._out, self._progress = maps, config.out, progress
        self._monitor = AnomalyMonitor(config.alerts, config.regions, interval_ms=None)
        for history in history_maps(config):
            self._monitor.seed(history)
        self._monitor.history.one_centre = maps.are_all_of_this_centre(list(config.history))
        self._forecaster = Forecaster(self._monitor.history, open_background(config.background))
        output = Output(config.out, config.files, config.interval_ms, agency=config.agency)
        self._alerts, self._series = AlertWriter(output), SeriesWriter(output)
        self._forecasts = ForecastWriter(output, (f"The maps are those of {maps.centre}.",))
        self._tally, self._longest_ms = Tally(), 0
        self._solution: Solution | None = None

    def play(self, stop: threading.Event) -> Payload | None:
        """Play the maps. Returns the summary's contents, or None if it was stopped."""
        if not asyncio.run(self.follow(stop.is_set)):
            return None
        maps, tally, solution = self._maps, self._tally, self._solution
        if solution is None:
            raise InputError("the maps hold no value at any node of the global IONEX grid")
        self._forecasts.flush()
        draw_map(solution.map, [], MAP_PICTURE.path(self._out), simulated=maps.simulated, source=maps.centre)
        return {
            "maps_from": maps.centre,
            "map_interval_s": self._longest_ms // SECOND_MS,
            "simulated": maps.simulated,
            "real_time": False,
            "first_time": iso_utc(tally.first_ms or solution.time_ms),
            "last_time": iso_utc(solution.time_ms),
            "epochs": tally.epochs,
            "state": solution.quality,
            "alerts": alerts_entry(tally, solution),
            "stations": {},
            "last_epoch": last_epoch_entry(solution),
        }

    async def _step(self, epoch: tuple[IonosphereMap, int]) -> None:
        ionosphere, step_ms = epoch
        anomalies = self._monitor.update_from_map(ionosphere, step_ms)
        forecast = self._forecaster.update(ionosphere, self._monitor.measured, interval_ms=1)
        for problem in anomalies.problems:
            if not self._solution or problem not in self._solution.anomalies.problems:
                log.warning("%s", problem.sentence)
        solution = replace(_solution(self._maps, ionosphere, step_ms, anomalies), forecast=forecast)
        self._solution, self._longest_ms = solution, max(self._longest_ms, step_ms)
        self._tally.add(solution)
        self._store(solution)
        first_ms, last_ms = self._maps.span_ms
        self._progress("Replaying", (solution.time_ms - first_ms) / max(last_ms - first_ms, 1))

    def _store(self, solution: Solution) -> None:
        write_layers(self._out, Layers.of(solution, solution.time_ms))
        self._alerts.add(solution)
        self._forecasts.add(solution)
        self._series.add_sample(solution.time_ms, solution.anomalies.regions)
        self._alerts.flush()
        self._series.flush()


def _solution(maps: PublishedMaps, ionosphere: IonosphereMap, step_ms: int, anomalies: Anomalies) -> Solution:
    """An epoch with that map, and with no station."""
    none, flags, time_ms = np.empty(0), np.empty(0, bool), ionosphere.time_ms
    estimate = Estimate(ionosphere, Biases.empty(), flags, flags, none, none, np.nan, np.nan, 1.0, "none", {})
    return Solution(
        time_ms=time_ms,
        valid_until_ms=time_ms + step_ms,
        quality="good",
        quality_reason=f"the maps are those of {maps.centre}",
        simulated=maps.simulated,
        epoch=NetworkEpoch.of(time_ms, []),
        estimate=estimate,
        coefficients=fit_coefficients(ionosphere.grid, ionosphere.vtec_tecu, time_ms),
        calibrated=CalibratedRays(none, none, none, none),
        stations=(),
        dstec=None,
        spp=(),
        anomalies=anomalies,
        regional={},
    )
