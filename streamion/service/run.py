"""What a replay and a live run share: the estimator, the product files, the summary and the checkpoint."""

import gc
import json
import logging
import threading
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from streamion import __version__
from streamion.alerts.anomalies import AnomalyMonitor
from streamion.archive.inputs import InputReport
from streamion.config.model import Config
from streamion.estimator.estimator import Estimator
from streamion.estimator.solution import Solution
from streamion.filter.filter import IonosphereFilter
from streamion.gnss.arrays import State
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.errors import InputError
from streamion.gnss.time import HOUR_MS, iso_utc
from streamion.iri.background import open_background
from streamion.outputs.payloads import number
from streamion.regional.mapper import RegionalMapper
from streamion.service.final import FinalSlantTec, remove_spool
from streamion.service.priors import history_maps, read_priors
from streamion.spp.monitor import SppMonitor
from streamion.store.disk import replace_file
from streamion.store.products import ProductFiles
from streamion.store.retention import dated_files, remove_days
from streamion.store.state import StateFolder
from streamion.web.newest import epoch_summary, station_summary

log = logging.getLogger(__name__)

Command = Literal["replay", "run", "demo"]
CHECKPOINT = "checkpoint"
_SINGLE_FILES = ("summary.json", "spp.csv", "alerts.jsonl", "vtec.rtcm3", "map.png")


@dataclass(slots=True)
class Tally:
    first_ms: int | None = None
    last_ms: int | None = None
    epochs: int = 0
    rays_used: int = 0
    rays_rejected: int = 0
    alerts_started: dict[str, int] = field(default_factory=dict)


class Run:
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
        self.config, self.inputs, self.state = config, inputs + priors.reports, state
        self.background = open_background(config.background)
        ionosphere = IonosphereFilter(
            config.filter,
            self.background,
            interval_ms=config.interval_ms,
            f107=priors.f107,
            prior_biases=priors.biases,
            prior_maps=priors.maps,
        )
        self.estimator = Estimator(
            ionosphere,
            AnomalyMonitor(config.alerts, config.regions),
            SppMonitor(config.spp, None),
            RegionalMapper(config.regions),
            monitor=config.monitor,
            interval_ms=config.interval_ms,
        )
        files = replace(config.files, slant_tec=False) if final else config.files
        self.files = ProductFiles(config.out, files, config.interval_ms, config.filter.elevation_mask_deg)
        self.final = FinalSlantTec(config.out) if final else None
        self.tally = Tally()
        self._prior_maps = priors.maps
        self._hour_ahead = 0
        self.solution: Solution | None = None
        hashes = sorted({f"{each.sha256} {each.station}" for each in self.inputs if each.status == "used"})
        self.identity: State = {"command": command, "settings": config.settings(), "inputs": hashes}
        if final:
            self.identity["final"] = True

    def earlier(self) -> State | None:
        """The checkpoint in the folder, if any. Products without one cannot be continued."""
        saved = self.state.load(CHECKPOINT)
        out = self.config.out
        if saved is None and (found := products(out)):
            raise InputError(f"{found[0]} exists, with no state to continue from: give another --out")
        was_final = bool(saved and saved["identity"].get("final"))
        if saved and was_final != bool(self.final) and (saved["tally"]["epochs"] or products(out)):
            kind = "a replay with --final" if was_final else "a real-time run, made without --final"
            raise InputError(f"{out} holds {kind}: give another --out, or remove it")
        return saved

    def differences(self, saved: State) -> list[str]:
        """The settings in which a checkpoint's run differs from this one."""
        before, now = saved["identity"]["settings"], self.identity["settings"]
        return [name for name in now if name in before and not _agrees(name, before[name], now[name])]

    def restore(self, saved: State) -> None:
        self.tally = Tally(**saved["tally"])
        self.files.restore(saved["files"])
        if saved["estimator"]:
            self.estimator.restore(saved["estimator"])
        if self.final and not saved.get("finished"):
            self.final.restore(saved["final"])

    def seed_history(self) -> None:
        if self._prior_maps:
            self.estimator.anomalies.seed(self._prior_maps)
        for maps in history_maps(self.config):
            self.estimator.anomalies.seed(maps)

    def look_ahead(self, time_ms: int) -> None:
        """Have another thread compute the background for that time, so that no epoch waits for it."""

        def prepare() -> None:
            with suppress(InputError):  # the epoch that needs it raises it again
                self.background.prepare(time_ms)

        if time_ms // HOUR_MS != self._hour_ahead:
            self._hour_ahead = time_ms // HOUR_MS
            threading.Thread(target=prepare, name="background").start()

    def solve(self, epoch: NetworkEpoch) -> Solution:
        solution = self.estimator.solve(epoch)
        if self.solution is None:
            gc.freeze()  # or each full collection walks the libraries' objects, and holds up its epoch
        self.solution = solution
        if self.final:
            self.final.add(solution)
        tally = self.tally
        tally.first_ms, tally.last_ms = tally.first_ms or epoch.time_ms, epoch.time_ms
        tally.epochs += 1
        tally.rays_used += int(solution.estimate.used.sum())
        tally.rays_rejected += int(solution.estimate.rejected.sum())
        if started := [alert.kind for alert in solution.anomalies.events if alert.state == "start"]:
            tally.alerts_started = dict(Counter(tally.alerts_started) + Counter(started))
        return solution

    def checkpoint(self, **more: Any) -> None:
        """Flush the files first, so that a restart finds all that came before the checkpoint."""
        self.files.flush()
        self.save(**more)

    def save(self, **more: Any) -> None:
        state = {
            "version": __version__,
            "identity": self.identity,
            "tally": asdict(self.tally),
            "files": self.files.snapshot(),
            "estimator": self.estimator.snapshot() if self.tally.epochs else None,
        }
        if self.final:
            self.final.flush()
            state["final"] = self.final.snapshot()
        self.state.save(CHECKPOINT, state | more)

    def write_summary(self, **more: Any) -> dict[str, Any]:
        summary = self._summary() | more
        replace_file(self.config.out / "summary.json", (json.dumps(summary, indent=1) + "\n").encode())
        return summary

    def _summary(self) -> dict[str, Any]:
        solution, tally, totals = self.solution, self.tally, self.estimator.roster.totals()
        assert solution and tally.first_ms
        dstec = solution.dstec
        return {
            "version": __version__,
            "command": self.identity["command"],
            "simulated": solution.simulated,
            "real_time": not self.final,
            "slant_tec": f"{'final, not ' * bool(self.final)}real-time, code biases removed",
            "first_time": iso_utc(tally.first_ms),
            "last_time": iso_utc(solution.time_ms),
            "epochs": tally.epochs,
            "state": solution.quality,
            "background": solution.estimate.background,
            "f107_sfu": number(solution.estimate.f107_sfu, 1),
            "rays": {"used": tally.rays_used, "rejected": tally.rays_rejected},
            "dstec": dstec and {"rms_tecu": number(dstec.rms_tecu, 3), "samples": dstec.samples},
            "spp": self.estimator.spp.summary(),
            "alerts": {"started": tally.alerts_started, "active": len(solution.anomalies.active)},
            "stations": {
                each.name: {"state": each.state, "reason": each.reason, "position_m": each.position_m}
                | {"receiver": each.receiver, **totals[each.name], "last_epoch": station_summary(each)}
                for each in solution.stations
            },
            "left_out": self.estimator.roster.left_out(),
            "settings": self.identity["settings"],
            "inputs": [asdict(report) | {"path": str(report.path)} for report in self.inputs],
            "last_epoch": epoch_summary(solution),
        }


def products(out: Path) -> list[Path]:
    """What runs have computed in a folder. Recordings are not among it, as nothing can make them again."""
    dated = (path for path in dated_files(out) if path.parent.name != "recordings")
    return [*filter(Path.exists, map(out.joinpath, _SINGLE_FILES)), *dated]


def discard_run(out: Path) -> None:
    """Remove a run's products and checkpoints, and nothing else."""
    remove_days([*products(out), *(out / "state").glob("*.zip")])
    remove_spool(out)


def _agrees(name: str, before: Any, now: Any) -> bool:
    """A key that only a later release has is no difference."""
    if isinstance(before, dict) and name != "positions":
        return all(value == now.get(key) for key, value in before.items())
    return bool(before == now)
