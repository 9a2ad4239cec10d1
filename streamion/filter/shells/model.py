"""The vertical content of each shell as a linear function of the states, and the states' dynamics.

A *component* is a set of functions of place, times an amplitude, shared out among the shells. The states
are the components' coefficients, followed by each shell's weights of the background's shapes.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from streamion.base.arrays import Floats, Ints
from streamion.filter.climate import AREA, USUAL_WEIGHT, WEIGHT_SIGMA, Climate
from streamion.filter.field import WITHOUT_IRI, Basis, Harmonics
from streamion.filter.kalman import Sparse
from streamion.filter.observations import observation_matrix
from streamion.filter.plasmasphere import DIPOLE_POLE
from streamion.gnss.geodesy import lat_lon_rad, slant_factor, thin_shell, unit_vector
from streamion.gnss.harmonics import basis as harmonics
from streamion.gnss.harmonics import terms
from streamion.gnss.maps import IONEX_GRID, sun_turn_rad
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import DAY_MS, HOUR_MS

SHELLS = tuple(thin_shell(height_km) for height_km in (230.0, 550.0, 4500.0))

# A value for each shell.
F_LAYER = (0.5, 0.5, 0.0)
_F_LAYER_HEIGHT = (1.0, -1.0, 0.0)
_PLASMASPHERE = (0.0, 0.0, 1.0)
_SHAPE_SIGMA = np.outer([1.0, 1.0, 0.6], [0.3, *WEIGHT_SIGMA[1:]])
_SHAPE_SHARE = np.array(  # of each usual weight: IRI's go mostly to the F layer
    [
        [0.55, 0.3, 0.0, 0.55, 0.55, 0.55, 0.55],
        [0.40, 0.0, 0.0, 0.40, 0.40, 0.40, 0.40],
        [0.05, 0.7, 1.0, 0.05, 0.05, 0.05, 0.05],
    ]
)
_SHAPES_LAST_H = 240.0
_ZERO_IRI_SFU = 40.0  # about where IRI would vanish

_LAT_RAD, _LON_RAD = (angle.ravel() for angle in IONEX_GRID.nodes_rad)
_EAST = np.cross([0, 0, 1], DIPOLE_POLE) / np.hypot(*DIPOLE_POLE[:2])
_DIPOLE_AXES = np.column_stack([np.cross(_EAST, DIPOLE_POLE), _EAST, DIPOLE_POLE])
_DIPOLE_LAT_RAD, _DIPOLE_LON_RAD = lat_lon_rad(unit_vector(_LAT_RAD, _LON_RAD) @ _DIPOLE_AXES)
_DIP_REACHES_RAD = np.radians(40.0)
_PLASMASPHERE_AMPLITUDE = 0.3 + 1.2 * np.cos(_DIPOLE_LAT_RAD) ** 4


@dataclass(frozen=True, slots=True)
class Functions:
    """A column of `values` for each, at the grid's nodes. A function of order -m is the sine of order m."""

    values: Floats
    order: Ints
    partner: Ints
    variance: Floats
    lasts_h: Floats


@dataclass(frozen=True)
class Global:
    """Spherical harmonics."""

    spectrum: Harmonics
    asymmetry: float = 1.0
    """The factor on the sigma of the terms that differ in sign between the hemispheres."""
    small_fade_faster: bool = False
    """Then the spectrum's time constant is that of degree 7, and goes with the wavelength."""

    def functions(self, lat_rad: Floats, lon_rad: Floats) -> Functions:
        n, m = terms(self.spectrum.degree)
        variance = self.spectrum.variance() * np.where((n + m) % 2, self.asymmetry**2, 1)
        return Functions(
            harmonics(lat_rad, lon_rad, self.spectrum.degree).T,
            m,
            np.arange(len(m)) - 2 * m,
            variance * self.spectrum.sigma_tecu**2 / variance.sum(),
            self.spectrum.lasts_h * (8 / (n + 1)) ** self.small_fade_faster,
        )


@dataclass(frozen=True)
class Tropical:
    """A band along the equator, narrow across it and long along it, as the anomaly's crests are.

    In latitude, the leading eigenvectors of a Gaussian covariance inside the band; in longitude, waves.
    """

    sigma_tecu: float
    lasts_h: float
    half_width_deg: float = 25.0
    correlation_deg: float = 7.0
    profiles: int = 10
    order: int = 8
    half_sigma_order: float = 6.0

    def functions(self, lat_rad: Floats, lon_rad: Floats) -> Functions:
        lat_deg = np.arange(-90.0, 91.0)
        inside = np.exp(-0.5 * (lat_deg / self.half_width_deg) ** 4)
        covariance = np.exp(-0.5 * ((lat_deg[:, None] - lat_deg) / self.correlation_deg) ** 2)
        values, vectors = np.linalg.eigh(covariance * np.outer(inside, inside))
        profiles = vectors[:, -self.profiles :] * np.sqrt(values[-self.profiles :])
        profiles *= np.sign(profiles[lat_deg > 0][2])  # an eigenvector's sign differs between machines
        across = np.array([np.interp(np.degrees(lat_rad), lat_deg, each) for each in profiles.T])
        m = np.arange(-self.order, self.order + 1)
        along = np.where(m[:, None] < 0, np.sin(-m[:, None] * lon_rad), np.cos(m[:, None] * lon_rad))
        variance = np.where(m, 1, 0.5) / (1 + (m / self.half_sigma_order) ** 2) ** 2
        variance *= self.sigma_tecu**2 / variance[m >= 0].sum()
        order = np.tile(m, self.profiles)
        return Functions(
            (across[:, None] * along).reshape(len(order), -1).T,
            order,
            np.arange(len(order)) - 2 * order,
            np.tile(variance, self.profiles),
            np.full(len(order), self.lasts_h),
        )


@dataclass(frozen=True)
class Component:
    shares: tuple[float, ...]
    kind: Global | Tropical
    magnetic: bool
    is_weather: bool
    """Weather stays with the Earth, and is noisier in a storm or after a gap. The rest turns with the Sun."""


COMPONENTS = (
    Component(F_LAYER, Global(Harmonics(12, 1.0, 0.6, 72.0)), magnetic=False, is_weather=False),
    Component(
        F_LAYER, Global(Harmonics(15, 0.8, 0.8, 5.0), small_fade_faster=True), magnetic=True, is_weather=True
    ),
    Component(F_LAYER, Tropical(1.0, 5.0), magnetic=True, is_weather=True),
    Component(_F_LAYER_HEIGHT, Global(Harmonics(6, 0.6, 0.8, 6.0)), magnetic=False, is_weather=False),
    Component(_PLASMASPHERE, Global(Harmonics(8, 0.7, 0.6, 72.0), 0.3), magnetic=True, is_weather=False),
    Component(_PLASMASPHERE, Global(Harmonics(8, 0.42, 0.8, 10.0), 0.3), magnetic=True, is_weather=True),
)


def shell_matrices(rays: Sightlines) -> list[Sparse]:
    """For each shell, the matrix that takes its content at the nodes to its part of each ray's slant TEC."""
    return [
        observation_matrix(*rays.pierce_rad(shell), slant_factor(rays.elevation_rad, shell))
        for shell in SHELLS
    ]


class ShellModel:
    """The model at the time of one of the one-shell filter's bases, whose shapes and amplitude it uses."""

    def __init__(self, climate: Climate, basis: Basis) -> None:
        self._functions = _functions(climate.dip_lat_rad(basis.time_ms).tobytes())
        self._is_flat = climate.is_flat
        self._shapes_tecu = basis.shapes_tecu[1:]
        self._background_tecu = (USUAL_WEIGHT * _SHAPE_SHARE) @ self._shapes_tecu
        self._turn_rad = float(sun_turn_rad(basis.time_ms % DAY_MS))
        upper = _PLASMASPHERE_AMPLITUDE * (basis.amplitude @ AREA)
        self._amplitudes = [upper if each.shares == _PLASMASPHERE else basis.amplitude for each in COMPONENTS]

    def prior_variance(self) -> Floats:
        variance = np.concatenate([*(each.variance for each in self._functions), _SHAPE_SIGMA.ravel() ** 2])
        freer = WITHOUT_IRI.variance()
        variance[: len(freer)] += self._is_flat * freer
        return variance

    def transition(
        self, elapsed_ms: int, activity: float, added_variance: float, f107_sfu: tuple[float, float]
    ) -> tuple[Floats, Floats]:
        """The diagonals of the transition matrix and of the process noise's covariance.

        `f107_sfu` is the solar level before and after. The shapes' weights are free to undo its change.
        """
        sizes, shapes = [len(each.order) for each in self._functions], _SHAPE_SIGMA.size
        lasts_h = np.concatenate(
            [*(each.lasts_h for each in self._functions), np.full(shapes, _SHAPES_LAST_H)]
        )
        weather = np.repeat(
            [*(each.is_weather and each.shares == F_LAYER for each in COMPONENTS), 0], [*sizes, shapes]
        )
        keep = np.exp(-elapsed_ms / HOUR_MS / lasts_h)
        noise = self.prior_variance() * np.where(
            weather, activity**2 * (1 - keep**2) + added_variance, 1 - keep**2
        )
        change = (f107_sfu[1] - f107_sfu[0]) / (f107_sfu[1] - _ZERO_IRI_SFU)
        noise[-shapes:] += (change * USUAL_WEIGHT * _SHAPE_SHARE).ravel() ** 2
        return keep, noise

    def design(self, rays: Sightlines) -> tuple[Floats, Floats]:
        """The rays' slant TEC is `design @ states + background_tecu`. Returns these two."""
        matrices, blocks = shell_matrices(rays), []
        for component, functions, amplitude in zip(
            COMPONENTS, self._functions, self._amplitudes, strict=True
        ):
            rows = sum(share * each for share, each in zip(component.shares, matrices, strict=True) if share)
            block = _scaled(rows, amplitude) @ functions.values
            blocks.append(block if component.is_weather else _turned(block, functions, -self._turn_rad))
        blocks += [each @ self._shapes_tecu.T for each in matrices]
        background_tecu = sum(each @ tecu for each, tecu in zip(matrices, self._background_tecu, strict=True))
        return np.hstack(blocks, dtype=np.float32), np.asarray(background_tecu)

    def content_tecu(self, states: Floats) -> Floats:
        """A row for each shell and a column for each node."""
        *parts, weights = np.split(states, np.cumsum([len(each.order) for each in self._functions]))
        content_tecu = self._background_tecu + weights.reshape(len(SHELLS), -1) @ self._shapes_tecu
        for component, functions, amplitude, part in zip(
            COMPONENTS, self._functions, self._amplitudes, parts, strict=True
        ):
            fixed = part if component.is_weather else _turned(part, functions, self._turn_rad)
            content_tecu += np.outer(component.shares, amplitude * (functions.values @ fixed))
        return np.asarray(content_tecu)


@lru_cache(maxsize=1)
def _functions(dip_lat_bytes: bytes) -> list[Functions]:
    """Magnetic latitude is the dip latitude near the equator, and the dipole's towards the poles."""
    dip_lat_rad = np.frombuffer(dip_lat_bytes)
    share = np.exp(-((dip_lat_rad / _DIP_REACHES_RAD) ** 2))
    magnetic = share * dip_lat_rad + (1 - share) * _DIPOLE_LAT_RAD, _DIPOLE_LON_RAD
    each = (c.kind.functions(*(magnetic if c.magnetic else (_LAT_RAD, _LON_RAD))) for c in COMPONENTS)
    return [
        replace(functions, values=np.ascontiguousarray(functions.values, np.float32)) for functions in each
    ]


def _scaled(rows: Sparse, amplitude: Floats) -> Sparse:
    entries = (rows.data * amplitude[rows.indices]).astype(np.float32), rows.indices, rows.indptr
    return sparse.csr_array(entries, shape=rows.shape)


def _turned(coefficients: Floats, functions: Functions, turn_rad: float) -> Floats:
    """From coefficients that turn with the Sun to those fixed to the Earth, along the last axis."""
    angle_rad = (functions.order * turn_rad).astype(np.float32)
    return np.asarray(
        coefficients * np.cos(angle_rad) + coefficients[..., functions.partner] * np.sin(angle_rad)
    )
