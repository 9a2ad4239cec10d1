"""`streamion solve`: the published method on files, a day at a time. Nothing of it is real-time."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from streamion.archive.inputs import InputReport
from streamion.archive.playback import Archive
from streamion.arcs.links import NO_PAIR, UNUSABLE
from streamion.base.errors import InputError, UsageError
from streamion.batch import solver as batch
from streamion.batch.arcs import MASK_DEG, PAPER_SHELL, SET_MS, ArcCollector, DayArcs
from streamion.batch.normals import SAMPLE_MS, normal_equations
from streamion.batch.solver import SCHEMES, BatchSolution
from streamion.config.model import Config
from streamion.formats.ionex_writer import write_ionex
from streamion.gnss.epochs import SIMULATOR_RECEIVER, NetworkEpoch, StationReport
from streamion.gnss.maps import IONEX_GRID, IonosphereMap
from streamion.gnss.time import DAY_MS, MINUTE_MS, gps_calendar, iso_utc
from streamion.iri.background import open_background
from streamion.outputs.figures import draw_map
from streamion.service.priors import read_priors
from streamion.service.replay import Progress, open_archive, read_inputs, station_side
from streamion.store.biases import write_biases
from streamion.store.disk import replace_file
from streamion.store.names import FINAL, MAP_PICTURE, REAL_TIME, SUMMARY
from streamion.store.resume import check_same_inputs, finished_batch
from streamion.store.retention import remove
from streamion.store.state import StateFolder
from streamion.store.summary import input_entries, write_summary
from streamion.store.writer import SIMULATED_COMMENT, Output

log = logging.getLogger(__name__)

_SHORTEST_DAY_MS = 10 * MINUTE_MS  # a daily file may hold the first epoch of the next day
_TOO_SHORT = {"skipped": "under 10 minutes of data"}
_SETTINGS = ("date", "interval_s", "systems", "monitor", "background", "f107", "leap_seconds", "positions")
_LISTED_STATIONS = 10


def solve(
    paths: list[Path], config: Config, scheme: int, progress: Progress
) -> tuple[list[InputReport], dict[str, Any]]:
    """What became of each input, and the summary. A run that fails leaves no results."""
    config = _for_the_method(config, scheme)
    settings = {"scheme": scheme} | {name: config.settings()[name] for name in _SETTINGS}
    with StateFolder(config.out), open_archive(config) as archive:
        earlier, priors = finished_batch(config.out, settings), read_priors(config)
        read_inputs(archive, paths, config, progress)
        reports = archive.reports + priors.reports
        inputs = input_entries(reports)
        if earlier:
            check_same_inputs(config.out, earlier["inputs"], inputs)
            log.info("%s already holds this solution", config.out)
            return reports, earlier
        try:
            summary = _Days(config, scheme, priors.f107).solve(archive, progress)
            return reports, write_summary(
                config.out, "solve", summary | {"settings": settings, "inputs": inputs}
            )
        except BaseException as error:
            written = (FINAL.maps, REAL_TIME.short_maps, FINAL.biases, SUMMARY, MAP_PICTURE)
            remove(path for name in written for path in name.paths(config.out))
            if isinstance(error, OSError):
                raise InputError(f"cannot write to {config.out}: {error.strerror}") from None
            raise


def ionex_text(solution: BatchSolution, comments: list[str], agency: str = "") -> str:
    sets = (
        "Each 2 h set is constant in Sun-fixed longitude; where two meet, the map is their mean. "
        "RMS is formal, and far too small: it takes errors as independent."
    )
    sets += " An RMS of 3.0 TECU marks where the map is IRI." * solution.has_iri
    return write_ionex(
        replace(solution.maps(), shell=PAPER_SHELL),
        solution.biases(),
        comments=[*comments, sets],
        stations=len(set(solution.normals.receivers)),
        elevation_mask_deg=MASK_DEG,
        agency=agency,
    )


def _for_the_method(config: Config, scheme: int) -> Config:
    """The config without the settings that mean nothing to the batch method. Each is named in the log."""
    with_iri, given = SCHEMES[scheme].with_iri, config.model_fields_set
    if "G" not in config.systems:
        raise UsageError("--systems: the published method uses GPS alone. For other systems use replay")
    if with_iri and config.background == "none":
        raise UsageError(f"--background none: scheme {scheme} needs IRI. Without, it is scheme {scheme - 1}")
    no_iri = f"scheme {scheme} uses no IRI; scheme {scheme + 1} does"
    for applies, flag, reason in [
        (config.priors, "the config's `priors`", "the published method takes no prior"),
        ("systems" in given and config.systems != "G", "--systems", "the published method uses GPS alone"),
        (config.interval_ms < SAMPLE_MS, "--interval", "the published method samples every 30 s"),
        (not with_iri and "background" in given and config.background != "none", "--background", no_iri),
        (not with_iri and config.f107, "--f107", no_iri),
    ]:
        if applies:
            log.warning("%s is ignored: %s", flag, reason)
    interval_s = max(config.interval_ms, SAMPLE_MS) // 1000
    changes: dict[str, Any] = {"systems": "G", "priors": (), "history": (), "interval_s": interval_s}
    return config.model_copy(update=changes if with_iri else changes | {"background": "none", "f107": None})


@dataclass(slots=True)
class _Stations:
    """What each station has given so far."""

    newest: dict[str, StationReport] = field(default_factory=dict)
    rays: Counter[str] = field(default_factory=Counter)
    rays_used: Counter[str] = field(default_factory=Counter)
    p1_rays: Counter[str] = field(default_factory=Counter)
    only_c1: set[str] = field(default_factory=set)
    left_out: dict[str, set[str]] = field(default_factory=dict)
    """For each problem, the satellites or else the stations that it has cost some rays."""

    @property
    def simulated(self) -> bool:
        return any(SIMULATOR_RECEIVER in each.receiver for each in self.newest.values())

    def see(self, epoch: NetworkEpoch) -> None:
        for each, rays in zip(epoch.stations, epoch.ray_counts, strict=True):
            self.newest[each.station] = each
            self.rays[each.station] += rays
            for problem in each.problems:
                if problem.text != UNUSABLE[NO_PAIR].text:  # most satellites rise so
                    self.left_out.setdefault(problem.text, set()).update(problem.satellites or [each.station])

    def see_codes(self, day: DayArcs) -> None:
        with_p1 = set(day.arcs.receiver[day.arcs.has_p1].tolist())
        self.only_c1 |= {day.receivers[number] for number in set(day.arcs.receiver.tolist()) - with_p1}

    def count_used(self, solution: BatchSolution) -> None:
        normals = solution.normals
        for row, name in enumerate(normals.receivers, len(normals.satellites)):
            self.rays_used[name] += int(normals.rays[row])
            self.p1_rays[name] += int(normals.p1_rays[row])

    def summary(self, monitor: tuple[str, ...], takes_c1: bool) -> dict[str, dict[str, Any]]:
        stations = {}
        for name, newest in sorted(self.newest.items()):
            state, reason = "unused", "no GPS arc of 5 minutes, with P2 code, that rises above 15 degrees"
            if name in monitor:
                state, reason = "monitor", "left out by --monitor"
            elif self.rays_used[name]:
                state, reason = "used", ""
            elif name in self.only_c1 and not takes_c1:
                reason = "it has no P1 code; schemes 3 and 4 take C1 in its place"
            elif newest.problems and not self.rays[name]:
                reason = str(newest.problems[0])
            stations[name] = {
                "state": state,
                "reason": reason,
                "position_m": newest.position_m,
                "receiver": newest.receiver,
                "rays": self.rays[name],
                "rays_used": self.rays_used[name],
                "rays_with_c1": self.rays_used[name] - self.p1_rays[name],
            }
        return stations


class _Days:
    """The solver of a span of days. It solves and writes each once its last epoch has passed."""

    def __init__(self, config: Config, scheme: int, f107: float | dict[date, float] | None) -> None:
        self._config, self._number, self._scheme, self._f107 = config, scheme, SCHEMES[scheme], f107
        self._background = open_background(config.background, topside=True)
        self._stations = _Stations()
        self._last_map: IonosphereMap | None = None

    def solve(self, archive: Archive, progress: Progress) -> dict[str, Any]:
        """The summary, but for the settings and the inputs."""
        first_ms, last_ms = archive.span_ms
        self._background.prepare(first_ms // SET_MS * SET_MS + SET_MS // 2)  # a date it lacks fails early
        days = []
        for day, span_ms in self._collect(archive, progress):
            result = self._solve_day(day) if span_ms >= _SHORTEST_DAY_MS else _TOO_SHORT
            days.append({"date": str(gps_calendar(day.start_ms).date())} | result)
            del day  # before the next day's rays come
        progress("Solving", 1)
        stations = self._stations.summary(self._config.monitor, self._scheme.c1_weight > 0)
        if self._last_map is None:
            reasons = [f"{each['date']}: {each['skipped']}" for each in days]
            reasons += [f"{name}: {each['reason']}" for name, each in stations.items()]
            raise InputError("\n  ".join(["there is no map:", *reasons[:_LISTED_STATIONS]]))
        places_m = [each["position_m"] for each in stations.values() if each["rays_used"]]
        draw_map(
            self._last_map, places_m, MAP_PICTURE.path(self._config.out), simulated=self._stations.simulated
        )
        return {
            "real_time": False,
            "method": f"scheme {self._number}: {self._scheme.description}",
            "simulated": self._stations.simulated,
            "first_time": iso_utc(first_ms),
            "last_time": iso_utc(last_ms),
            "background": self._background.name,
            "rays": {"used": self._stations.rays_used.total()},
            "days": days,
            "stations": stations,
            "left_out": {text: sorted(names) for text, names in sorted(self._stations.left_out.items())},
        }

    def _collect(self, archive: Archive, progress: Progress) -> Iterator[tuple[DayArcs, int]]:
        """Each day of GPS time, and the time from its first epoch to its last."""
        first_ms, last_ms = archive.span_ms
        epochs = archive.epochs(station_side(self._config))
        for number, of_day in groupby(epochs, lambda epoch: epoch.time_ms // DAY_MS):
            collector, times_ms = ArcCollector(number * DAY_MS, self._config.monitor), []
            for epoch in of_day:
                collector.add(epoch)
                self._stations.see(epoch)
                times_ms.append(epoch.time_ms)
                progress("Solving", 0.95 * (epoch.time_ms - first_ms) / max(last_ms - first_ms, 1))
            yield collector.finish(), times_ms[-1] - times_ms[0]

    def _solve_day(self, arcs: DayArcs) -> dict[str, Any]:
        """The day's part of the summary."""
        self._stations.see_codes(arcs)
        normals = normal_equations(arcs, self._scheme.c1_weight, self._config.interval_ms)
        if normals is None:
            return {"skipped": "no ray could be used"}
        day, f107_sfu = gps_calendar(arcs.start_ms).date(), None
        solution = first = batch.least_squares(normals)
        if self._scheme.with_iri:
            f107_sfu = self._given_sfu(day) or batch.fitted_f107_sfu(first, self._background)
            solution = batch.with_iri(first, self._background, f107_sfu)
        self._stations.count_used(solution)
        self._write(day, solution, f107_sfu)
        self._last_map = self._last_set(first, solution, f107_sfu)
        return {
            "sets": len(solution.sets),
            "stations": len(set(normals.receivers)),
            "rays": sum(each.rays for each in normals.sets.values()),
            "unit_sigma_tecu": round(solution.unit_sigma_tecu, 3),
            "f107_sfu": f107_sfu and round(f107_sfu, 1),
            "gap_share": round(batch.gap_share(first), 3),
        }

    def _given_sfu(self, day: date) -> float | None:
        if isinstance(self._f107, dict) and day not in self._f107:
            log.warning("%s has no F10.7 for %s: it is fitted to the data", self._config.f107, day)
        return self._f107.get(day) if isinstance(self._f107, dict) else self._f107

    def _write(self, day: date, solution: BatchSolution, f107_sfu: float | None) -> None:
        comments = [SIMULATED_COMMENT] * self._stations.simulated
        comments.append(
            "Not real-time: a day's least squares after Yang, Zhou, Su and Li (2021), "
            f"scheme {self._number}: {self._scheme.description}."
        )
        if f107_sfu:
            comments.append(f"Background: {self._background.name} at F10.7 {f107_sfu:.0f}.")
        if (solution.normals.p1_rays < solution.normals.rays).any():
            comments.append("C1 is not corrected, so the satellites' biases hold part of P1-C1.")
        config = self._config
        output = Output(config.out, config.files, config.interval_ms, agency=config.agency, final=True)
        text = ionex_text(solution, comments, output.agency).encode()
        for path in output.paths(FINAL.maps, REAL_TIME.short_maps, day):
            replace_file(path, text)
        write_biases(output, solution.normals.start_ms, solution.biases(), comments)

    def _last_set(self, first: BatchSolution, final: BatchSolution, f107_sfu: float | None) -> IonosphereMap:
        place = final.places[-1]
        time_ms = final.middle_ms(place)
        iri_tecu = self._background.vtec_tecu(time_ms, f107_sfu or 0.0)
        share = np.asarray(batch.gaps(first, place) & self._scheme.with_iri, float)
        return IonosphereMap(time_ms, IONEX_GRID, *final.on_grid(place, time_ms), iri_tecu, share)
