"""Issues a forecast every 15 minutes: the usual course of the day, plus what lasts of the map's departure."""

import math

import numpy as np
from scipy.ndimage import uniform_filter

from streamion.base.arrays import Bools, Floats
from streamion.base.stored import Stateful
from streamion.forecast.results import LEADS_H, Forecast
from streamion.forecast.scoring import Scorer
from streamion.forecast.usual import DiurnalFromHistory, DiurnalFromIri, PastDays, level
from streamion.forecast.weights import WITH_HISTORY, WITH_IRI, departure_terms, weighted
from streamion.gnss.maps import IONEX_GRID, ONLY_IRI_SHARE, IonosphereMap
from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS, leap_seconds
from streamion.history.maps import History
from streamion.iri.background import Background

_RENEWAL_MS = 15 * MINUTE_MS
_LEVEL_MEMORY_MS = 18 * HOUR_MS
_ERROR_GROWTH = np.sqrt(-np.expm1(-LEADS_H / 4.5)).astype(np.float32)[
    :, None, None
]  # towards the daily spread
_TAPER_CELLS = (1, 9, 5)  # leads, rows and columns: about 2500 km
_USUAL_SPREAD, _NIGHT_TECU = 0.13, 5.0  # without a history: this share of VTEC plus that
_USUAL_SPREAD_DAYS = 2.0  # its weight


class Forecaster(Stateful):
    """The maker of forecasts. It only reads `history`, which the alerts keep up to date."""

    _scorer: Scorer
    _slow_level: float | None
    _level_ms: int
    _newest: Forecast | None

    def __init__(self, history: History, background: Background) -> None:
        self._history = history
        self._past, self._iri, self._scorer = (
            DiurnalFromHistory(history),
            DiurnalFromIri(background),
            Scorer(),
        )
        self._slow_level = None
        self._level_ms = 0
        self._newest = None

    def prepare(self, time_ms: int) -> None:
        """Compute the IRI that a forecast at that time needs. Any thread may call it, ahead of need."""
        self._iri.prepare(time_ms)

    def update(self, ionosphere: IonosphereMap, measured: Bools, interval_ms: int) -> Forecast | None:
        """The newest forecast. One is issued from the last map up to each quarter of a UT hour.

        There is none until something has been measured: before that, IRI's solar level is a guess.
        """
        time_ms = ionosphere.time_ms
        early_ms = -(time_ms - leap_seconds(time_ms) * SECOND_MS) % _RENEWAL_MS
        if early_ms < interval_ms and (self._newest or (ionosphere.iri_share < ONLY_IRI_SHARE).any()):
            self._newest = self._issue(time_ms + early_ms, ionosphere, measured)
        else:
            self._past.work_ahead(time_ms)
        return self._newest

    def terms(self, time_ms: int, vtec_tecu: Floats) -> tuple[PastDays, list[Floats]]:
        """The past days, and the terms that `WITH_HISTORY` weighs. It moves the last day's level on."""
        past = self._past.at(time_ms)
        usual_tecu, now = past.mean_tecu, level(vtec_tecu, past.mean_tecu[0])
        if past.days[0].any():
            elapsed_ms, self._level_ms = time_ms - self._level_ms, time_ms
            slow = now if self._slow_level is None else self._slow_level
            self._slow_level = now + (slow - now) * math.exp(-abs(elapsed_ms) / _LEVEL_MEMORY_MS)
        levels = [usual_tecu * (each - 1) for each in (now, self._slow_level or 1.0)]
        return past, [
            *departure_terms(vtec_tecu, usual_tecu, now),
            *levels,
            past.yesterday_excess_tecu,
            past.detail_tecu,
        ]

    def _issue(self, time_ms: int, ionosphere: IonosphereMap, measured: Bools) -> Forecast:
        now_tecu = ionosphere.vtec_tecu
        if time_ms != ionosphere.time_ms:
            now_tecu = IONEX_GRID.turned(now_tecu, time_ms - ionosphere.time_ms)
        now_tecu = now_tecu.astype(np.float32)
        past, terms = self.terms(time_ms, now_tecu)
        vtec_tecu = weighted(past.mean_tecu, terms, WITH_HISTORY)
        if (iri_share := _iri_share(past)).any():
            iri_tecu = self._iri.at(time_ms, now_tecu)
            iri_tecu = weighted(iri_tecu, departure_terms(now_tecu, iri_tecu), WITH_IRI)
            vtec_tecu = iri_tecu + _tapered((1 - iri_share) * (vtec_tecu - iri_tecu))
        vtec_tecu = np.maximum(vtec_tecu, 0)
        sigma_tecu = _sigma_tecu(ionosphere, _ERROR_GROWTH * _spread_tecu(vtec_tecu, past), iri_share)
        scores = self._scorer.score(
            time_ms, np.where(measured, now_tecu, np.nan), self._yesterday_tecu(time_ms)
        )
        history_days = int(past.days.max(axis=(1, 2)).min() + 0.5)
        forecast = Forecast(time_ms, vtec_tecu, sigma_tecu, history_days, scores)
        self._scorer.add(forecast.maps)
        return forecast

    def _yesterday_tecu(self, time_ms: int) -> Floats:
        hour, late_ms = divmod(time_ms, HOUR_MS)
        before, after = self._history.maps_tecu([hour - 24, hour - 23])
        return np.asarray(before + (after - before) * late_ms / HOUR_MS)


def _iri_share(past: PastDays) -> Floats:
    """IRI's weight: all where the history lacks the lead's hour, a quarter where it has one day.

    Where it lacks the present hour, the map has no departure from it: IRI then carries the short leads.
    """
    share = np.isfinite(past.mean_tecu) * np.clip(0.5 + past.days / 4, 0, 1)
    return np.float32(1) - np.asarray(
        share * np.where(np.isfinite(past.mean_tecu[0]), 1, np.minimum(LEADS_H / 6, 1)[:, None, None]),
        np.float32,
    )


def _tapered(layers: Floats) -> Floats:
    """Layers that are NaN outside the history's area, faded across its edge to zero."""
    known, filled = np.isfinite(layers[..., :-1]).astype(np.float32), np.nan_to_num(layers[..., :-1])
    near, smooth = (
        uniform_filter(each, _TAPER_CELLS, mode=("nearest", "nearest", "wrap")) for each in (known, filled)
    )
    faded = smooth + np.clip(2 * near - 1, 0, 1) * known * (filled - smooth)
    return np.concatenate([faded, faded[..., :1]], axis=-1)


def _sigma_tecu(ionosphere: IonosphereMap, change_tecu: Floats, iri_share: Floats) -> Floats:
    """The forecast's sigma. The history's spread includes the map's error; IRI's adds to it."""
    map_tecu = np.nan_to_num(ionosphere.sigma_tecu).astype(np.float32)
    larger, smaller = np.maximum(map_tecu, change_tecu), np.minimum(map_tecu, change_tecu)
    return np.asarray(np.sqrt(larger**2 + iri_share * smaller**2), np.float32)


def _spread_tecu(vtec_tecu: Floats, past: PastDays) -> Floats:
    """The day-to-day standard deviation: the place's own, drawn towards the usual while the days are few."""
    days = np.where(np.isfinite(past.variance_tecu2), past.days, 0)
    usual_tecu2 = _USUAL_SPREAD_DAYS * (_USUAL_SPREAD * (vtec_tecu + _NIGHT_TECU)) ** 2
    own_tecu2 = days * np.fmax(past.variance_tecu2, 0)
    return np.asarray(np.sqrt((own_tecu2 + usual_tecu2) / (np.maximum(days - 1, 0) + _USUAL_SPREAD_DAYS)))
