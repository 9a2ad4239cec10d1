"""`replay --final`: the products that use later data too.

After the real-time pass the inputs are tracked again, into `state/final/`. So a checkpoint holds nothing of
this pass, which starts over after a kill, and when files are added.
"""

import logging
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress, groupby

import numpy as np

from streamion.arcs.screening import IMPOSSIBLE, is_impossible
from streamion.arcs.whole_arcs import level_arcs
from streamion.base.arrays import Int32, Int64, Ints, runs
from streamion.base.spool import Spool
from streamion.estimator.final import Receiver, Smoothing, arc_group, receiver_of, sample_times
from streamion.estimator.solution import Solution, StationStatus
from streamion.filter.coefficients import one_shell_coefficients
from streamion.filter.estimate import Estimate
from streamion.filter.regional import regional_map
from streamion.gnss.epochs import NetworkEpoch, Rays, StationReport
from streamion.gnss.signals import satellite_name
from streamion.gnss.time import DAY_MS, gps_calendar
from streamion.scores.dstec import MARK_MS
from streamion.service.run import Run
from streamion.store.maps import next_mark_ms
from streamion.store.names import FINAL_SPOOL, SLANT_TEC
from streamion.store.products import ProductFiles
from streamion.store.retention import remove
from streamion.store.slant_tec import SlantTec, write_whole

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True, eq=False)
class _Tracked(Rays):
    receiver: Int32
    time_ms: Int64


class FinalPass:
    """The final products of a replay whose real-time pass is over. `progress` is told a stage and a share."""

    def __init__(self, run: Run, progress: Callable[[str, float], None]) -> None:
        self._run, self._config, self._progress = run, run.config, progress
        self._folder = FINAL_SPOOL.path(run.config.out)
        remove(list(self._folder.glob("*")))
        self._rays = Spool(self._folder / "rays", _Tracked)
        self._numbers: dict[tuple[str, int], int] = {}
        self._newest: dict[int, StationReport] = {}  # by the receiver's number

    def write(self, epochs: Iterable[NetworkEpoch]) -> None:
        """Write the products. `epochs` are all of the replay's, from a new station side."""
        smoothing = Smoothing(self._spool(epochs), self._folder)
        for receiver in self._receivers("Levelling"):
            smoothing.add(receiver)
        self._write_models(smoothing)
        if self._config.files.slant_tec:
            for station, receivers in groupby(self._receivers("Calibrating"), lambda each: each.station):
                self._write_tables(station, (_table(smoothing, each) for each in receivers))

    def _spool(self, epochs: Iterable[NetworkEpoch]) -> Ints:
        """Returns the smoother's times: samples of the data, and the epochs whose models are stored."""
        first_ms, last_ms = self._run.tally.first_ms or 0, self._run.tally.last_ms or 0
        with_rays_ms, stored_ms = array("q"), [last_ms]
        for epoch in epochs:
            time_ms = epoch.time_ms
            if min(-time_ms % MARK_MS, next_mark_ms(time_ms) - time_ms) < self._config.interval_ms:
                stored_ms.append(time_ms)
            if len(epoch.rays):
                with_rays_ms.append(time_ms)
                numbers = list(map(self._number, epoch.stations, epoch.ray_counts))
                receiver = np.array(numbers)[epoch.ray_station]
                columns = {name: getattr(epoch.rays, name) for name in Rays.DTYPES}
                rays = _Tracked(**columns, receiver=receiver, time_ms=np.full(len(receiver), time_ms))
                self._rays.add(arc_group(receiver, rays.arc), rays)
            self._progress("Tracking", (time_ms - first_ms) / max(last_ms - first_ms, 1))
        return np.union1d(stored_ms, sample_times(np.array(with_rays_ms)))

    def _number(self, station: StationReport, rays: int) -> int:
        number = self._numbers.setdefault((station.station, station.generation), len(self._numbers))
        if rays:
            self._newest[number] = station
        return number

    def _receivers(self, stage: str) -> Iterator[Receiver]:
        """Station by station, in order of time, a receiver's arcs that begin on one day."""
        keys = sorted(self._rays.stored_keys(), key=lambda key: self._newest[receiver_of(key)].station)
        for done, key in enumerate(keys, 1):
            rays, last = self._rays.read(key), self._newest[receiver_of(key)]
            assert last.position_m
            levelled = level_arcs(rays.time_ms, rays, self._config.interval_ms)
            yield Receiver(
                last.station, last.generation, last.receiver, last.position_m, rays.time_ms, levelled
            )
            self._progress(stage, done / len(keys))

    def _write_models(self, smoothing: Smoothing) -> None:
        config = self._config
        settings, mask_deg = replace(config.files, slant_tec=False), config.filter.elevation_mask_deg
        files = ProductFiles(
            config.out, settings, config.interval_ms, mask_deg, agency=config.agency, final=True
        )
        for epoch, estimate in smoothing.run(
            self._run.new_filter(), config.monitor, lambda share: self._progress("Smoothing", share)
        ):
            files.add(solution := self._solution(epoch, estimate))
        files.finish(solution)

    def _solution(self, epoch: NetworkEpoch, estimate: Estimate) -> Solution:
        """The last real-time solution, with all that the final files take from it replaced."""
        run, last = self._run, self._run.solution
        assert last
        if not estimate.used.any():
            reason = "no data at this time"
        elif last.quality == "converging":
            reason = "under an hour of data in all"
        else:
            reason = ""
        used = np.bincount(epoch.ray_station[estimate.used], minlength=len(epoch.stations)).tolist()
        return replace(
            last,
            time_ms=epoch.time_ms,
            valid_until_ms=epoch.time_ms + last.valid_until_ms - last.time_ms,
            quality="degraded" if reason else "good",
            quality_reason=reason,
            epoch=epoch,
            estimate=estimate,
            coefficients=one_shell_coefficients(estimate),
            stations=tuple(compress(map(_status, epoch.stations, epoch.ray_counts, used), used)),
            anomalies=replace(last.anomalies, regions={}),
            regional={each.name: regional_map(each, estimate) for each in run.estimator.anomalies.regions},
        )

    def _write_tables(self, station: str, tables: Iterable[SlantTec]) -> None:
        """Write each day once no later table can add to it. `tables` come in order of their first rays."""
        waiting: dict[int, list[SlantTec]] = defaultdict(list)

        def write(days: list[int]) -> None:
            for day in days:
                table = SlantTec.concat(waiting.pop(day))
                path = SLANT_TEC.path(self._config.out, gps_calendar(day * DAY_MS).date(), station)
                write_whole(path, table.take(np.lexsort((table.satellite, table.time_ms))))

        for table in filter(len, tables):
            write([day for day in waiting if day < table.arc.min() // DAY_MS])
            for day, rows in runs(table.time_ms // DAY_MS):
                waiting[day].append(table.take(rows))
        write(list(waiting))


def _table(smoothing: Smoothing, receiver: Receiver) -> SlantTec:
    """The receiver's rows. One impossible value shows that its whole arc is at a wrong level."""
    rays, (calibrated, _) = receiver.rays, smoothing.calibrate(receiver)
    table = SlantTec.of_rays(np.zeros(len(rays), int), receiver.time_ms, rays, calibrated)
    wrong = np.isin(table.arc, table.arc[is_impossible(table.stec_tecu, table.sigma_tecu, table.vtec_tecu)])
    if wrong.any():
        names = " ".join(map(satellite_name, np.unique(table.satellite[wrong]).tolist()))
        log.warning("%s: %d rows of %s left out: %s", receiver.station, wrong.sum(), names, IMPOSSIBLE)
    return table.take(~wrong)


def _status(station: StationReport, rays: int, rays_used: int) -> StationStatus:
    return StationStatus(
        station.station, "used", "", station.position_m, station.receiver,
        station.time_ms, None, rays, rays_used, 0,
    )  # fmt: skip
