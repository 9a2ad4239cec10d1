"""What a replay and a live run share: the estimator, the product files, the summary and the checkpoint."""

import gc
import logging
import threading
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

from streamion import __version__
from streamion.alerts.anomalies import AnomalyMonitor
from streamion.archive.inputs import InputReport, long_names
from streamion.base.arrays import State
from streamion.base.errors import InputError
from streamion.base.stored import decode, encode
from streamion.config.model import Config
from streamion.estimator.estimator import Estimator
from streamion.estimator.solution import Solution
from streamion.filter.filter import IonosphereFilter
from streamion.forecast.forecaster import Forecaster
from streamion.formats.published_biases import PublishedBiases
from streamion.gnss.epochs import SIMULATOR_RECEIVER, NetworkEpoch
from streamion.gnss.geodesy import Position
from streamion.gnss.maps import MapSeries
from streamion.gnss.time import HOUR_MS, iso_utc
from streamion.iri.background import open_background
from streamion.outputs.mqtt import topics
from streamion.service.clock import clock_for
from streamion.service.priors import history_maps, read_priors
from streamion.spp.monitor import SppMonitor
from streamion.store.checkpoint import Command, Identity, Tally
from streamion.store.products import ProductFiles
from streamion.store.resume import Appends, check_same_sky, checkpoint_to_resume
from streamion.store.state import CHECKPOINT, StateFolder
from streamion.store.summary import run_summary, write_summary

log = logging.getLogger(__name__)


class Run:
    """One output folder's estimator, clock, counts and writers."""

    def __init__(
        self,
        command: Command,
        config: Config,
        inputs: list[InputReport],
        state: StateFolder,
        *,
        final: bool = False,
    ) -> None:
        priors = read_priors(config)
        self.long_names = priors.biases.long_names = long_names(inputs)
        """By station. A live source adds those that it meets."""
        self._positions_m: dict[str, Position] = {}
        self.config, self.inputs, self.state = config, inputs + priors.reports, state
        self.background, self._priors = open_background(config.background), priors
        self.estimator = self._new_estimator()
        self.tally, self.clock = Tally(), clock_for(config)
        self._hour_ahead = 0
        self._was_simulated: bool | None = None  # of the resumed run, until the first receiver is known
        self.solution: Solution | None = None
        hashes = sorted({each.identity for each in self.inputs if each.status == "used"})
        self.identity = Identity(command, config.settings(), hashes, final)
        self.files = self._new_files()

    def _new_files(self) -> ProductFiles:
        config, live = self.config, self.identity.command != "replay"
        files = replace(config.files, slant_tec=False) if self.identity.final else config.files
        return ProductFiles(
            config.out,
            files,
            config.interval_ms,
            config.filter.elevation_mask_deg,
            live=live,
            repeats=config.follows_files,
            agency=config.agency,
        )

    def new_filter(self, prior_maps: MapSeries | None = None) -> IonosphereFilter:
        return IonosphereFilter(
            self.config.filter,
            self.background,
            interval_ms=self.config.interval_ms,
            f107=self._priors.f107,
            prior_biases=self._priors.biases,
            prior_maps=prior_maps,
        )

    def _new_estimator(self) -> Estimator:
        config = self.config
        anomalies = AnomalyMonitor(config.alerts, config.regions, interval_ms=config.interval_ms)
        return Estimator(
            self.new_filter(self._priors.maps),
            anomalies,
            SppMonitor(config.spp, None),
            Forecaster(anomalies.history, self.background),
            monitor=config.monitor,
            interval_ms=config.interval_ms,
            elevation_mask_deg=config.filter.elevation_mask_deg,
        )

    def use_biases(self, biases: PublishedBiases) -> None:
        """Take downloaded biases as priors, for the stations that they are about."""
        biases.long_names, biases.positions_m = self.long_names, self._positions_m
        self.estimator.filter.set_prior_biases(biases)

    def configure(self, config: Config) -> None:
        """Take a reloaded config, between two epochs."""
        self.config, self.identity = config, replace(self.identity, settings=config.settings())
        self.estimator.configure(config.alerts, config.regions, config.monitor)

    def start_over(self, earlier: State | None) -> None:
        """Go back to an earlier `snapshot`, or start cold. Flush the files first."""
        klobuchar, written = self.estimator.spp.klobuchar, self.files.snapshot()
        self.files = self._new_files()
        self.files.restore(written)
        self.estimator, self.tally, self.solution = self._new_estimator(), Tally(), None
        self.estimator.spp.klobuchar = klobuchar
        if earlier:
            self.tally = decode(Tally, earlier["tally"])
            self.estimator.restore(earlier["estimator"])
        self.seed_history()

    def resume(self, appends: Appends | None = None) -> State | None:
        """Go on from the folder's checkpoint, if it has one, and return that."""
        saved = checkpoint_to_resume(self.state, self.identity, self.config.agency, appends)
        if saved is None:
            return None
        self.tally = decode(Tally, saved["tally"])
        self.clock.reach(self.tally.last_ms or self.clock.now_ms())
        self.files.restore(saved["files"])
        if saved["estimator"]:
            self.estimator.restore(saved["estimator"])
            self._was_simulated = self.estimator.simulated
        return saved

    def seed_history(self) -> None:
        for maps in chain(self._priors.all_maps, history_maps(self.config)):
            self.estimator.anomalies.seed(maps)

    def look_ahead(self, time_ms: int) -> None:
        """Have another thread `prepare` for that time, so that no epoch waits for it."""
        if time_ms // HOUR_MS != self._hour_ahead:
            self._hour_ahead = time_ms // HOUR_MS
            threading.Thread(target=self.prepare, args=(time_ms,), name="background").start()

    def prepare(self, time_ms: int) -> None:
        """Compute the background of that time, and the tables that the first epoch would have to make."""
        with suppress(InputError):  # the epoch that needs them raises it again
            self.estimator.filter.prepare(time_ms)
            self.estimator.forecaster.prepare(time_ms)

    def solve(self, epoch: NetworkEpoch) -> Solution:
        if self._was_simulated is not None and (
            named := [each.receiver for each in epoch.stations if each.receiver]
        ):
            check_same_sky(
                self.config.out, self._was_simulated, any(SIMULATOR_RECEIVER in each for each in named)
            )
            self._was_simulated = None
        self._positions_m |= {each.station: each.position_m for each in epoch.stations if each.position_m}
        solution = self.estimator.solve(epoch)
        if self.solution is None:
            gc.freeze()  # or each full collection walks the libraries' objects, and holds up its epoch
        self.solution = solution
        self.tally.add(solution)
        self.clock.reach(solution.time_ms)
        return solution

    def checkpoint(self, **more: Any) -> None:
        """Flush the files and then save the state, so that a restart finds all that came before it."""
        self.files.flush()
        self.save(**more)

    def save(self, **more: Any) -> None:
        self.state.save(CHECKPOINT, self.snapshot() | more)

    def snapshot(self) -> State:
        return {
            "version": __version__,
            "identity": encode(self.identity),
            "tally": encode(self.tally),
            "files": self.files.snapshot(),
            "estimator": self.estimator.snapshot() if self.tally.epochs else None,
        }

    def write_summary(self) -> dict[str, Any]:
        assert self.solution
        contents = run_summary(self.identity, self.tally, self.inputs, self.estimator, self.solution)
        return write_summary(self.config.out, self.identity.command, contents)


def ssr_frame(solution: Solution, config: Config) -> bytes:
    """The epoch's SSR message, as configured. It is empty if the coefficients do not fit the format."""
    try:
        ssr = config.ssr
        return topics.ssr_frame(solution, ssr.message, interval_s=config.interval_s, shells=ssr.shells)
    except InputError as error:
        log.warning("no SSR message for %s: %s", iso_utc(solution.time_ms), error)
        return b""
