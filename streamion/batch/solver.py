"""The published method: a day's least squares, then IRI where the formal RMS is large.

Yang, Zhou, Su and Li (2021), Journal of Tongji University 49(11). The constants are the paper's,
except where a comment says that they are ours.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from streamion.base.arrays import Bools, Floats
from streamion.batch.arcs import SET_MS
from streamion.batch.cells import CellGrid
from streamion.batch.normals import PAPER_TECU, TERMS, DayNormals, SetNormals
from streamion.gnss.biases import Biases
from streamion.gnss.harmonics import sun_fixed_lon_rad
from streamion.gnss.maps import IONEX_GRID, MapSeries
from streamion.gnss.signals import GPS, bias_tecu_per_ns, pair_id, satellite_name
from streamion.gnss.time import MINUTE_MS, from_utc, gps_calendar
from streamion.iri.background import HIGH_SFU, LOW_SFU, Background

VIRTUAL_FROM_TECU = 3.0
VIRTUAL_WEIGHT = 0.05
_VIRTUAL_LAT_RAD = np.radians(np.arange(90 - 0.125, -90, -0.25))
_VIRTUAL_LON_RAD = np.radians(np.arange(-180 + 0.25, 180, 0.5))

# Ours, so that any network can be solved.
RIDGE_WEIGHT = 1.0  # each coefficient is also observed as zero, with the weight of one ray
_BIAS_RIDGE_WEIGHT = 1e-6  # for stations that share no satellite
_DATUM_WEIGHT = 1e3
_LEAST_UNIT_SIGMA_TECU = 0.25  # so that the ridge alone leaves 4 TECU, which counts as a gap
_FITTED_RANGE_SFU = (60.0, 300.0)

MAP_MS = 15 * MINUTE_MS
_P1_PAIR, _C1_PAIR = pair_id("C1W-C2W"), pair_id("C1C-C2W")
_NO_RAYS = SetNormals(np.zeros((TERMS, TERMS)), np.zeros(TERMS), np.zeros((0, TERMS)), 0)


@dataclass(frozen=True, slots=True)
class Scheme:
    """One of the paper's four variants of the method."""

    c1_weight: float
    with_iri: bool
    description: str


SCHEMES = {
    1: Scheme(0.0, False, "P1 and P2 only"),
    2: Scheme(0.0, True, "P1 and P2 only, and IRI in the gaps"),
    3: Scheme(0.5, False, "C1 where P1 is missing"),
    4: Scheme(0.5, True, "C1 where P1 is missing, and IRI in the gaps"),
}


@dataclass(frozen=True, slots=True)
class SetSolution:
    """The harmonics of one two-hour set."""

    coefficients_tecu: Floats
    covariance_tecu2: Floats
    """From the real observations alone. With the virtual ones, IRI would seem good to 0.1 TECU."""


@dataclass(frozen=True, slots=True)
class BatchSolution:
    """A day's harmonics and biases."""

    normals: DayNormals
    sets: dict[int, SetSolution]
    """By place in the day."""
    bias_tecu: Floats
    bias_sigma_tecu: Floats
    unit_sigma_tecu: float
    """The sigma of unit weight, in vertical TEC, from the residuals."""
    has_iri: bool = False

    @property
    def places(self) -> range:
        return range(min(self.sets), max(self.sets) + 1)

    def middle_ms(self, place: int) -> int:
        return self.normals.start_ms + place * SET_MS + SET_MS // 2

    def biases(self) -> Biases:
        """The DCBs: C1W-C2W, or C1C-C2W without P1. Of a station's receivers, the newest counts."""
        normals = self.normals
        owners = [*map(satellite_name, normals.satellites.tolist()), *normals.receivers]
        receiver = np.arange(len(owners)) >= len(normals.satellites)
        ns_per_tecu = 1 / (bias_tecu_per_ns(GPS, _P1_PAIR) * PAPER_TECU)
        biases = Biases(
            np.array(owners),
            receiver,
            np.full(len(owners), GPS),
            np.where(normals.p1_rays > 0, _P1_PAIR, _C1_PAIR),
            self.bias_tecu * ns_per_tecu,
            self.bias_sigma_tecu * abs(ns_per_tecu),
        )
        newest = {key: row for row, key in enumerate(zip(receiver.tolist(), owners, strict=True))}
        return biases.take(np.array(list(newest.values())))

    def maps(self) -> MapSeries:
        """A map every 15 minutes of UT, so that a reader's interpolation leaves the sets constant.

        Where two sets meet, the map is their mean. A set that was not solved is missing.
        """
        steps, day_ms = SET_MS // MAP_MS, from_utc(gps_calendar(self.normals.start_ms).date())
        marks = range(self.places.start * steps, self.places.stop * steps + 1)
        times_ms = day_ms + MAP_MS * np.array(marks)
        layers = np.full((2, len(marks), *IONEX_GRID.shape), np.nan)
        for row, (mark, time_ms) in enumerate(zip(marks, times_ms.tolist(), strict=True)):
            if places := sorted({(mark - 1) // steps, mark // steps} & self.sets.keys()):
                layers[:, row] = np.mean([self.on_grid(place, time_ms) for place in places], axis=0)
        return MapSeries(IONEX_GRID, times_ms, *layers)

    def on_grid(self, place: int, time_ms: int) -> tuple[Floats, Floats]:
        """A set's VTEC, held at zero or above, and its formal RMS, which stops where IRI takes over."""
        cells, solved = _ionex_cells(time_ms), self.sets[place]
        sigma_tecu = cells.sigmas(solved.covariance_tecu2)
        return (
            np.maximum(cells.values(solved.coefficients_tecu), 0),
            np.minimum(sigma_tecu, VIRTUAL_FROM_TECU) if self.has_iri else sigma_tecu,
        )


def least_squares(normals: DayNormals) -> BatchSolution:
    """The first solution. The sets share only the biases, so each is eliminated on its own."""
    biases = len(normals.bias_vector)
    is_satellite = np.arange(biases) < len(normals.satellites)
    matrix = normals.bias_matrix + _DATUM_WEIGHT * np.outer(is_satellite, is_satellite)
    matrix, vector = matrix + _BIAS_RIDGE_WEIGHT * np.eye(biases), normals.bias_vector.copy()
    factors = {place: _factor(each.matrix) for place, each in normals.sets.items()}
    gains = {place: cho_solve(factors[place], each.cross.T) for place, each in normals.sets.items()}
    for place, each in normals.sets.items():
        matrix -= each.cross @ gains[place]
        vector -= each.vector @ gains[place]
    bias_tecu, bias_cofactor = np.linalg.solve(matrix, vector), np.linalg.inv(matrix)

    solved = {
        place: (
            cho_solve(factors[place], each.vector) - gains[place] @ bias_tecu,
            cho_solve(factors[place], np.eye(TERMS)) + gains[place] @ bias_cofactor @ gains[place].T,
        )
        for place, each in normals.sets.items()
    }
    sigma_tecu = _unit_sigma_tecu(normals, solved, bias_tecu)
    sets = {place: SetSolution(mean, sigma_tecu**2 * cofactor) for place, (mean, cofactor) in solved.items()}
    return BatchSolution(normals, sets, bias_tecu, sigma_tecu * np.sqrt(np.diag(bias_cofactor)), sigma_tecu)


def with_iri(first: BatchSolution, background: Background, f107_sfu: float) -> BatchSolution:
    """The maps again, with the biases held and with virtual observations in the gaps."""
    sets = {}
    unmeasured = SetSolution(np.zeros(TERMS), first.unit_sigma_tecu**2 / RIDGE_WEIGHT * np.eye(TERMS))
    for place in first.places:
        time_ms = first.middle_ms(place)
        cells = CellGrid(_VIRTUAL_LAT_RAD, sun_fixed_lon_rad(_VIRTUAL_LON_RAD, time_ms))
        iri_tecu = IONEX_GRID.sample(
            background.vtec_tecu(time_ms, f107_sfu), _VIRTUAL_LAT_RAD[:, None], _VIRTUAL_LON_RAD
        )
        covariance_tecu2 = first.sets.get(place, unmeasured).covariance_tecu2
        virtual = cells.sigmas(covariance_tecu2) > VIRTUAL_FROM_TECU
        matrix, vector = cells.normals(VIRTUAL_WEIGHT * virtual, iri_tecu)
        real = first.normals.sets.get(place, _NO_RAYS)
        vector += _without_biases(real, first.bias_tecu)
        sets[place] = SetSolution(cho_solve(_factor(real.matrix + matrix), vector), covariance_tecu2)
    return replace(first, sets=sets, has_iri=True)


def fitted_f107_sfu(first: BatchSolution, background: Background) -> float:
    """The solar level at which the background best fits the rays, their biases removed."""
    weights, agreement, size = IONEX_GRID.area_weights, 0.0, 0.0
    for place, real in first.normals.sets.items():
        time_ms = first.middle_ms(place)
        cells = _ionex_cells(time_ms)
        low, high = (
            np.linalg.solve(*cells.normals(weights, background.vtec_tecu(time_ms, f107_sfu)))
            for f107_sfu in (LOW_SFU, HIGH_SFU)
        )
        slope = (high - low) / (HIGH_SFU - LOW_SFU)
        agreement += float(slope @ (_without_biases(real, first.bias_tecu) - real.matrix @ low))
        size += float(slope @ real.matrix @ slope)
    return float(np.clip(LOW_SFU + agreement / size, *_FITTED_RANGE_SFU))


def gaps(first: BatchSolution, place: int) -> Bools:
    """The nodes of `IONEX_GRID` whose formal RMS calls for virtual observations, in the middle of a set."""
    if place not in first.sets:
        return np.ones(IONEX_GRID.shape, bool)
    return first.on_grid(place, first.middle_ms(place))[1] > VIRTUAL_FROM_TECU


def gap_share(first: BatchSolution) -> float:
    """The share of the globe and the day that lies in gaps."""
    return float(np.mean([IONEX_GRID.area_weights[gaps(first, place)].sum() for place in first.places]))


def _factor(matrix: Floats) -> tuple[Floats, bool]:
    factor, lower = cho_factor(matrix + RIDGE_WEIGHT * np.eye(TERMS))
    return factor, lower


def _without_biases(real: SetNormals, bias_tecu: Floats) -> Floats:
    return real.vector - bias_tecu @ real.cross if real.rays else real.vector


def _ionex_cells(time_ms: int) -> CellGrid:
    return CellGrid(
        np.radians(IONEX_GRID.lat_deg), sun_fixed_lon_rad(np.radians(IONEX_GRID.lon_deg), time_ms)
    )


def _unit_sigma_tecu(
    normals: DayNormals, solved: dict[int, tuple[Floats, Floats]], bias_tecu: Floats
) -> float:
    """The standard deviation of unit weight.

    From the rays' residuals alone. A coefficient that the ridge decides costs no degree of freedom.
    """
    squares_tecu2 = normals.squares_tecu2 - bias_tecu @ normals.bias_vector
    freedom = 1.0 - len(bias_tecu)
    for place, (mean, cofactor) in solved.items():
        squares_tecu2 -= mean @ normals.sets[place].vector + RIDGE_WEIGHT * mean @ mean
        freedom += normals.sets[place].rays - TERMS + RIDGE_WEIGHT * np.trace(cofactor)
    variance_tecu2 = float(squares_tecu2) / max(freedom, 1.0) / normals.ray_weight
    return float(np.sqrt(max(variance_tecu2, _LEAST_UNIT_SIGMA_TECU**2)))
