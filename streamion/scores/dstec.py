"""dSTEC: the change of slant TEC along an arc, which the carrier measures almost exactly, against a map's.

Each sample is taken relative to its arc's highest one, so no bias, levelling or reference map is
needed. Arcs are cut here by fixed rules, so that our own slip detection cannot flatter the score.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, State, runs
from streamion.base.stored import Stateful
from streamion.gnss.epochs import NetworkEpoch, Rays
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.signals import GPS, system_of
from streamion.gnss.slant import Sightlines, SlantModel
from streamion.gnss.time import DAY_MS, MINUTE_MS, SECOND_MS
from streamion.scores.samples import GPS_SLOTS, SAMPLE_MS, PhaseSamples, Sampled

MARK_MS = 5 * MINUTE_MS
_MASK_RAD = np.radians(15.0)
_MAX_GAP_MS = 90 * SECOND_MS
_MAX_STEP_TECU = 1.0
_MIN_SAMPLES = 120
_MIN_MARKS = 12


@dataclass(frozen=True, slots=True)
class DstecScore:
    """The running dSTEC at the monitor stations. `signal_rms_tecu` is what an empty map would score."""

    rms_tecu: float
    signal_rms_tecu: float
    samples: int
    by_station_tecu: dict[str, float]


@dataclass(frozen=True, slots=True)
class DstecArcs:
    """A row for each sample, prepared once to score any number of maps. `highest` is its arc's top row."""

    stations: tuple[str, ...]
    station: Ints
    rays: Sightlines
    phase_tecu: Floats
    highest: Ints

    @property
    def time_ms(self) -> Ints:
        return np.asarray(self.rays.time_ms)

    def score(self, stec_tecu: Floats) -> DstecScore | None:
        """The score of a model's slant TEC for each row, NaN where unknown. None if none is known."""
        residual_tecu = self.phase_tecu - stec_tecu
        error_tecu = residual_tecu - residual_tecu[self.highest]
        signal_tecu = self.phase_tecu - self.phase_tecu[self.highest]
        known = np.isfinite(error_tecu)
        squares = error_tecu[known] ** 2, signal_tecu[known] ** 2
        return _pooled(self.stations, self.station[known], np.ones(known.sum()), *squares)

    def score_maps(self, maps: SlantModel) -> DstecScore | None:
        return self.score(maps.slant_tec(self.rays))

    def score_messages(self, models: Mapping[int, SlantModel]) -> DstecScore | None:
        """The score of each sample against the model that `models` holds for its time."""
        return self.score(self.by_time(lambda time_ms, rays: models[time_ms].slant_tec(rays)))

    def by_time(self, evaluate: Callable[[int, Sightlines], Floats]) -> Floats:
        """A value for each row, from a function of one time and its rays."""
        values, order = np.full(len(self.time_ms), np.nan), np.argsort(self.time_ms)
        for time_ms, span in runs(self.time_ms[order]):
            values[order[span]] = evaluate(time_ms, self.rays.take(order[span]))
        return values

    def coverage(self, stec_tecu: Floats, sigma_tecu: Floats) -> dict[str, float]:
        """The shares of a model's errors, each less its arc's mean, within one sigma and beyond three."""
        residual_tecu, arc = self.phase_tecu - stec_tecu, np.unique(self.highest, return_inverse=True)[1]
        sigmas = (
            np.abs(residual_tecu - (np.bincount(arc, residual_tecu) / np.bincount(arc))[arc]) / sigma_tecu
        )
        return {"within_one": float(np.mean(sigmas <= 1)), "beyond_three": float(np.mean(sigmas > 3))}


def whole_arcs(stations: Sampled, from_ms: int = 0, to_ms: float = np.inf) -> DstecArcs:
    """The samples for dSTEC: all between the two times, both included, on arcs with 120 of them."""
    return _scored_arcs(stations, lambda time_ms: (time_ms >= from_ms) & (time_ms <= to_ms), _MIN_SAMPLES)


def arcs_at_marks(
    stations: Sampled, marks_ms: Iterable[int], max_step_tecu: float = _MAX_STEP_TECU
) -> DstecArcs:
    """The samples for slant dSTEC: those at these 5-minute marks, on arcs with 12 of them."""
    return _scored_arcs(stations, partial(np.isin, test_elements=list(marks_ms)), _MIN_MARKS, max_step_tecu)


def _scored_arcs(
    stations: Sampled,
    is_scored: Callable[[Ints], Bools],
    at_least: int,
    max_step_tecu: float = _MAX_STEP_TECU,
) -> DstecArcs:
    """The scored samples. Arcs are cut on all samples, so a slip between two scored ones is seen."""
    parts = [samples.take(samples.elevation_rad >= _MASK_RAD) for _, samples in stations.values()]
    station = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    samples = PhaseSamples.concat(parts)
    link = station * GPS_SLOTS + samples.satellite
    arc = _arc_numbers(
        link, samples.time_ms, samples.phase_tecu * _MAX_STEP_TECU / max_step_tecu, samples.lock_s
    )
    rows = np.flatnonzero(is_scored(samples.time_ms))
    rows = rows[np.bincount(arc[rows])[arc[rows]] >= at_least]
    samples, station = samples.take(rows), station[rows]

    highest = np.zeros(len(rows), np.intp)
    for _, span in runs(arc[rows]):
        highest[span] = span.start + np.argmax(samples.elevation_rad[span])
    station_m = np.array([position_m for position_m, _ in stations.values()])[station]
    rays = Sightlines(samples.time_ms, *lat_lon_rad(station_m), samples.elevation_rad, samples.azimuth_rad)
    return DstecArcs(tuple(stations), station, rays, samples.phase_tecu, highest)


def _arc_numbers(link: Ints, time_ms: Ints, phase_tecu: Floats, lock_s: Floats) -> Ints:
    gap_ms = np.diff(time_ms)
    starts = np.ones(len(link), bool)
    starts[1:] = (
        (np.diff(link) != 0) | (lock_s[1:] * SECOND_MS < gap_ms) | _is_cut(gap_ms, np.diff(phase_tecu))
    )
    return np.cumsum(starts)


def _is_cut(gap_ms: Ints, step_tecu: Floats, scale: float = 1.0) -> Bools:
    return np.asarray((gap_ms > scale * _MAX_GAP_MS) | (np.abs(step_tecu) > scale * _MAX_STEP_TECU))


def _pooled(
    names: Sequence[str], station: Ints, count: Floats, error2: Floats, signal2: Floats
) -> DstecScore | None:
    """The score of rows that each hold a number of samples and their sums of squares."""
    if not len(station):
        return None
    counts, errors2 = (np.bincount(station, column, len(names)).tolist() for column in (count, error2))
    return DstecScore(
        rms_tecu=float(np.sqrt(error2.sum() / count.sum())),
        signal_rms_tecu=float(np.sqrt(signal2.sum() / count.sum())),
        samples=int(count.sum()),
        by_station_tecu={
            name: (e / n) ** 0.5 for name, e, n in zip(names, errors2, counts, strict=True) if n
        },
    )


_BUCKET_MS = 30 * MINUTE_MS
_BUCKETS = 8
# Of each arc's samples in each half hour: their number, the highest elevation, and for the
# residual and the phase their sums, sums of squares and values at that elevation.
_ARC = np.dtype([
    ("station", "<i8"), ("satellite", "<i8"), ("arc", "<i8"), ("last_ms", "<i8"), ("last_tecu", "<f8"),
    ("first_tecu", "<f8"), ("count", "<f8", _BUCKETS), ("top_rad", "<f8", _BUCKETS),
    ("sum", "<f8", (_BUCKETS, 2)), ("sum2", "<f8", (_BUCKETS, 2)), ("top", "<f8", (_BUCKETS, 2)),
])  # fmt: skip


class RunningDstec(Stateful):
    """The score of the last four hours, each sample against the map of its own epoch.

    The window moves in half hours. An arc counts once it has an hour of samples in it.
    """

    def __init__(self) -> None:
        self._arcs = np.zeros(0, _ARC)
        self._stations: list[str] = []
        self._time_ms = 0
        self._step_ms = DAY_MS

    def update(self, epoch: NetworkEpoch, monitored: Bools, model: SlantModel) -> DstecScore | None:
        """Add an epoch, and return the score. `monitored` marks the stations that are scored."""
        if (elapsed_ms := epoch.time_ms - self._time_ms) >= SAMPLE_MS:
            self._step_ms = min(self._step_ms, elapsed_ms)
            self._slide_to(epoch.time_ms)
            if monitored.any():
                self._sample(epoch, monitored, model)
        return self._score() if len(self._arcs) else None

    def snapshot(self) -> State:
        arcs = {name: self._arcs[name].copy() for name in _ARC.names or ()}
        return {
            "arcs": arcs,
            "stations": list(self._stations),
            "time_ms": self._time_ms,
            "step_ms": self._step_ms,
        }

    def restore(self, state: State) -> None:
        self._arcs = np.zeros(len(state["arcs"]["arc"]), _ARC)
        for name, column in state["arcs"].items():
            self._arcs[name] = column
        self._stations = list(state["stations"])
        self._time_ms, self._step_ms = state["time_ms"], state["step_ms"]

    def _slide_to(self, time_ms: int) -> None:
        """Empty the half hours that leave the window, and drop ended arcs that can no longer count."""
        bucket = time_ms // _BUCKET_MS
        for entering in range(max(self._time_ms // _BUCKET_MS, bucket - _BUCKETS) + 1, bucket + 1):
            for name in ("count", "top_rad", "sum", "sum2"):
                self._arcs[name][:, entering % _BUCKETS] = 0
        self._time_ms = time_ms
        kept = self._long_enough() | (time_ms - self._arcs["last_ms"] <= self._scale * _MAX_GAP_MS)
        if not kept.all():
            self._arcs = self._arcs[kept]

    @property
    def _scale(self) -> float:
        """The factor on the limits of an arc, which are for samples 30 s apart."""
        return self._step_ms / SAMPLE_MS

    def _long_enough(self) -> Bools:
        count = self._arcs["count"].sum(axis=1)
        return np.asarray((count > 1) & (count * self._scale >= _MIN_SAMPLES))

    def _sample(self, epoch: NetworkEpoch, monitored: Bools, model: SlantModel) -> None:
        offered = monitored[epoch.ray_station] & (system_of(epoch.rays.satellite) == GPS)
        rows = np.flatnonzero(offered & (epoch.rays.elevation_rad >= _MASK_RAD))
        stec_tecu = model.slant_tec(Sightlines.of_epoch(epoch, rows))
        usable = np.isfinite(stec_tecu)
        rays, places = epoch.rays.take(rows[usable]), epoch.ray_station[rows[usable]].tolist()
        number = {
            place: self._station_number(epoch.stations[place].station) for place in dict.fromkeys(places)
        }
        arc = self._arcs_of(np.array([number[place] for place in places], int), rays)

        arcs, bucket = self._arcs, epoch.time_ms // _BUCKET_MS % _BUCKETS
        phase_tecu = rays.phase_tecu - arcs["first_tecu"][arc]
        values = np.column_stack([phase_tecu - stec_tecu[usable], phase_tecu])
        arcs["last_ms"][arc], arcs["last_tecu"][arc] = epoch.time_ms, rays.phase_tecu
        arcs["count"][arc, bucket] += 1
        arcs["sum"][arc, bucket] += values
        arcs["sum2"][arc, bucket] += values**2
        higher = rays.elevation_rad > arcs["top_rad"][arc, bucket]
        arcs["top_rad"][arc[higher], bucket] = rays.elevation_rad[higher]
        arcs["top"][arc[higher], bucket] = values[higher]

    def _station_number(self, station: str) -> int:
        if station not in self._stations:
            self._stations.append(station)
        return self._stations.index(station)

    def _arcs_of(self, station: Ints, rays: Rays) -> Ints:
        """Each ray's row among the arcs: its link's newest, or a new one after a cut."""
        arcs = self._arcs
        newest = {
            link: row for row, link in enumerate((arcs["station"] * GPS_SLOTS + arcs["satellite"]).tolist())
        }
        rows = np.array(
            [newest.get(link, -1) for link in (station * GPS_SLOTS + rays.satellite).tolist()], int
        )
        fresh, known = rows < 0, rows >= 0
        gap_ms = self._time_ms - arcs["last_ms"][rows[known]]
        step_tecu = rays.phase_tecu[known] - arcs["last_tecu"][rows[known]]
        fresh[known] = (arcs["arc"][rows[known]] != rays.arc[known]) | _is_cut(gap_ms, step_tecu, self._scale)
        if fresh.any():
            added = np.zeros(fresh.sum(), _ARC)
            added["station"], added["satellite"] = station[fresh], rays.satellite[fresh]
            added["arc"], added["first_tecu"] = rays.arc[fresh], rays.phase_tecu[fresh]
            rows[fresh] = len(arcs) + np.arange(len(added))
            self._arcs = np.concatenate([arcs, added], dtype=_ARC)
        return rows

    def _score(self) -> DstecScore | None:
        arcs, rows = self._arcs, np.flatnonzero(self._long_enough())
        count, top = arcs["count"][rows].sum(axis=1), arcs["top"][rows, arcs["top_rad"][rows].argmax(axis=1)]
        squares = arcs["sum2"][rows].sum(axis=1) - top * (
            2 * arcs["sum"][rows].sum(axis=1) - count[:, None] * top
        )
        return _pooled(self._stations, arcs["station"][rows], count, *np.maximum(squares, 0).T)
