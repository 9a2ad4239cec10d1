"""Each method's day of maps, as the text of an IONEX file, which is what is scored."""

from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy.work import FEED_MS, Day
from streamion.batch import solver as batch
from streamion.batch.arcs import DayArcs
from streamion.batch.normals import normal_equations
from streamion.commands.solve import ionex_text
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.formats.ionex_writer import write_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.time import DAY_MS, MINUTE_MS, from_utc, gps_calendar
from streamion.iri.background import open_background


def filtered(day: Day, background: str = "pyiri", prior: Biases | None = None) -> tuple[bytes, Biases]:
    """With default settings and no F10.7. A map is the newest estimate at or before its mark."""
    ionosphere = IonosphereFilter(
        FilterSettings(), open_background(background), interval_ms=FEED_MS, prior_biases=prior
    )
    times_ms, layers = [], []
    for epoch in day.epochs:
        estimate = ionosphere.update(epoch, np.ones(len(epoch.stations), bool))
        for mark_ms in _marks_ms(day.start_ms, 15):
            if epoch.time_ms <= mark_ms and (mark_ms < epoch.time_ms + FEED_MS or epoch is day.epochs[-1]):
                times_ms.append(mark_ms)
                layers.append((estimate.map.vtec_at(mark_ms, *IONEX_GRID.nodes_rad), estimate.map.sigma_tecu))
    maps = MapSeries(IONEX_GRID, np.array(times_ms), *np.swapaxes(layers, 0, 1))
    return write_ionex(maps, estimate.biases).encode(), estimate.biases


def schemes(arcs: DayArcs, background: str, f107_sfu: float) -> Iterator[tuple[int, bytes, dict[str, float]]]:
    """Each scheme's number, file and facts. Those with IRI go on from the scheme before."""
    iri = open_background(background, topside=True)
    for number in (1, 3):
        normals = normal_equations(arcs, batch.SCHEMES[number].c1_weight)
        assert normals
        first = batch.least_squares(normals)
        facts = {"stations": len(set(normals.receivers)), "gaps": batch.gap_share(first)}
        second = batch.with_iri(first, iri, f107_sfu)
        yield number, ionex_text(first, []).encode(), facts
        yield number + 1, ionex_text(second, []).encode(), facts


def iri_alone(start_ms: int, f107_sfu: float) -> bytes:
    background, times_ms = open_background("pyiri"), np.array(_marks_ms(start_ms, 60))
    hours_ms = start_ms + times_ms - times_ms[0]  # the background's own hours, which are of GPS time
    vtec_tecu = np.array([background.vtec_tecu(hour_ms, f107_sfu) for hour_ms in hours_ms.tolist()])
    return write_ionex(MapSeries(IONEX_GRID, times_ms, vtec_tecu), Biases.empty()).encode()


def _marks_ms(start_ms: int, minutes: int) -> range:
    first_ms = from_utc(gps_calendar(start_ms).date())
    return range(first_ms, first_ms + DAY_MS + 1, minutes * MINUTE_MS)
