"""The forecast's errors, on JPL's maps of 2000 and through the filter. With `--fit`, its weights."""

import os
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.accuracy import methods
from benchmarks.accuracy.real import F107_SFU, HELD_OUT, Judge
from benchmarks.accuracy.work import FEED_MS, Rows, Work, epochs_of_files
from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.forecast.forecaster import Forecaster
from streamion.forecast.results import Forecast
from streamion.forecast.usual import DiurnalFromIri
from streamion.forecast.weights import FITTED_LEADS_H, departure_terms
from streamion.formats.ionex import read_ionex
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.maps import IONEX_GRID, IonosphereMap, MapSeries
from streamion.gnss.time import DAY_MS, HOUR_MS, iso_utc, parse_utc
from streamion.iri.background import open_background
from streamion.service.published_maps import PublishedMaps

LEADS_H = (2, 6, 24)
SCORED_FROM_MS = parse_utc("2000-12-18T00:00")
STORM_DAYS = ("2000-11-27", "2000-11-29", "2000-12-23")
_RIDGE = 3e-3  # at some leads two terms are nearly the same


class Errors:
    """Area-weighted, by lead."""

    def __init__(self) -> None:
        self._sums: dict[int, list[list[float]]] = defaultdict(list)

    def add(self, lead_h: int, error_tecu: np.ndarray, sigma_tecu: np.ndarray | float = np.nan) -> None:
        parts = error_tecu**2, np.abs(error_tecu) <= sigma_tecu
        self._sums[lead_h].append([np.sum(IONEX_GRID.area_weights * part) for part in parts])

    def add_forecast(self, forecast: Forecast, lead_h: int, truth_tecu: np.ndarray) -> None:
        assert forecast.maps.sigma_tecu is not None
        self.add(lead_h, forecast.maps.vtec_tecu[lead_h] - truth_tecu, forecast.maps.sigma_tecu[lead_h])

    def row(self, *, sigma: bool = False) -> dict[str, float | list[float]]:
        means = {lead_h: np.mean(self._sums[lead_h], axis=0).tolist() for lead_h in LEADS_H}
        row = {f"lead_{lead_h}": mean[0] ** 0.5 for lead_h, mean in means.items()}
        return row | ({"lead_within": [mean[1] for mean in means.values()]} if sigma else {})


def _replayed(maps: Iterable[tuple[IonosphereMap, int]]) -> Iterator[Forecast]:
    monitor = AnomalyMonitor(AlertSettings(), interval_ms=None)
    forecaster = Forecaster(monitor.history, open_background("pyiri"))
    for ionosphere, step_ms in maps:
        monitor.update_from_map(ionosphere, step_ms)
        if forecast := forecaster.update(ionosphere, monitor.measured, 1):
            yield forecast


def published(work: Work) -> Rows:
    maps = list(PublishedMaps([work.data / "jpl-2000"]))
    truth = {each.time_ms: each.vtec_tecu for each, _ in maps}
    errors: dict[str, Errors] = defaultdict(Errors)
    for forecast in _replayed(maps):
        for lead_h in LEADS_H:
            due_ms = forecast.issued_ms + lead_h * HOUR_MS
            spans = ["jpl"] * (forecast.issued_ms >= SCORED_FROM_MS)
            spans += ["storm"] * iso_utc(due_ms).startswith(STORM_DAYS)
            for span in spans if due_ms in truth else ():
                errors[span].add_forecast(forecast, lead_h, truth[due_ms])
                errors[f"{span}-yesterday"].add(lead_h, truth[due_ms - DAY_MS] - truth[due_ms])
    return {f"forecast/{name}": each.row(sigma="-" not in name) for name, each in errors.items()}


def filtered_maps(epochs: Iterable[NetworkEpoch]) -> Iterator[tuple[IonosphereMap, Forecast | None]]:
    """From a cold start, with a map every 5 minutes."""
    background = open_background("pyiri")
    ionosphere = IonosphereFilter(FilterSettings(), background, interval_ms=FEED_MS)
    monitor = AnomalyMonitor(AlertSettings(), interval_ms=FEED_MS)
    forecaster, first_ms = Forecaster(monitor.history, background), None
    for epoch in epochs:
        if epoch.time_ms % FEED_MS == 0:
            first_ms = first_ms or epoch.time_ms
            estimate = ionosphere.update(
                epoch, np.array([each.station not in HELD_OUT for each in epoch.stations])
            )
            monitor.update(epoch, estimate, converging=epoch.time_ms < first_ms + HOUR_MS)
            yield estimate.map, forecaster.update(estimate.map, monitor.measured, FEED_MS)


def through_the_filter(work: Work) -> Rows:
    days = Judge(work), Judge(work, "2020-002")
    paths = [path for day in days for path in (*day.observations(held_out=False), day.folder / "orbits")]
    return against(read_ionex(days[1].published("cod")).maps, filtered_maps(epochs_of_files(paths)))


def against(code: MapSeries, steps: Iterable[tuple[IonosphereMap, Forecast | None]]) -> Rows:
    truth = dict(zip(code.time_ms[:-1].tolist(), code.vtec_tecu, strict=False))
    iri = read_ionex(methods.iri_alone(int(code.time_ms[0]) // DAY_MS * DAY_MS, F107_SFU)).maps
    errors: dict[str, Errors] = defaultdict(Errors)
    last = None
    for _, forecast in steps:
        if forecast and forecast is not last:
            for lead_h in LEADS_H:
                if (due_ms := forecast.issued_ms + lead_h * HOUR_MS) in truth:
                    errors["filter"].add_forecast(forecast, lead_h, truth[due_ms])
                    errors["filter-iri"].add(
                        lead_h, iri.vtec_at(due_ms, *IONEX_GRID.nodes_rad) - truth[due_ms]
                    )
                if forecast.issued_ms in truth:
                    errors["filter-live"].add(lead_h, forecast.maps.vtec_tecu[0] - truth[forecast.issued_ms])
        last = forecast
    return {f"forecast/{name}": each.row(sigma="-" not in name) for name, each in errors.items()}


def fit(data: Path) -> None:
    """Print the weights. No map from `SCORED_FROM_MS` on is read as a term or as a truth."""
    maps = [each for each in PublishedMaps([data / "jpl-2000"]) if each[0].time_ms < SCORED_FROM_MS]
    truth = {each.time_ms: each.vtec_tecu for each, _ in maps}
    monitor, background = AnomalyMonitor(AlertSettings(), interval_ms=None), open_background("pyiri")
    forecaster, iri = Forecaster(monitor.history, background), DiurnalFromIri(background)
    normals: dict[str, dict[int, np.ndarray]] = defaultdict(lambda: defaultdict(float))
    for ionosphere, step_ms in maps:
        monitor.update_from_map(ionosphere, step_ms)
        time_ms, vtec_tecu = ionosphere.time_ms, ionosphere.vtec_tecu
        past, terms = forecaster.terms(time_ms, vtec_tecu)
        models = {"WITH_HISTORY": (past.mean_tecu, terms)} if past.days.min() >= 3 else {}
        if time_ms // DAY_MS % 5 == 0:  # IRI is slow
            iri_tecu = iri.at(time_ms, vtec_tecu)
            models["WITH_IRI"] = iri_tecu, departure_terms(vtec_tecu, iri_tecu)
        for name, (usual_tecu, terms) in models.items():
            for lead_h in FITTED_LEADS_H:
                if (later_tecu := truth.get(time_ms + lead_h * HOUR_MS)) is not None:
                    columns = [*(term[lead_h] for term in terms), later_tecu - usual_tecu[lead_h]]
                    rows = (np.array(columns) * np.sqrt(IONEX_GRID.area_weights)).reshape(len(columns), -1)
                    normals[name][lead_h] += rows @ rows.T
    for name, by_lead in normals.items():
        print(name)
        for lead_h, normal in by_lead.items():
            damped = normal[:-1, :-1] + _RIDGE * np.diag(np.diag(normal)[:-1])
            if (name, lead_h) == (
                "WITH_HISTORY",
                24,
            ):  # the present map is then yesterday's, and has its own term
                damped[range(3), range(3)] *= 1e6
            print(f"        {(np.linalg.solve(damped, normal[:-1, -1]).round(2) + 0.0).tolist()},")


if __name__ == "__main__" and sys.argv[1:] == ["--fit"]:
    fit(Path(os.environ["STREAMION_TEST_DATA"]))
