"""Carrying a satellite's Earth-fixed state over some minutes (GLONASS ICD 5.1, appendix 3.1.2)."""

import math

import numpy as np

from streamion.base.arrays import Floats

_GM_M3_S2 = 3.9860044e14  # PZ-90, like the next three
_J2 = 1.0826257e-3
_EQUATOR_M = 6_378_136.0
_ROTATION_RAD_S = 7.292115e-5
_MAX_STEP_S = 300.0  # costs up to 0.4 m in a quarter of an hour

_OBLATENESS = np.array([1.0, 1.0, 3.0])[:, None]
_TURNING_FRAME = np.zeros((6, 6))  # the linear part of the motion: velocity, centrifugal and Coriolis terms
_TURNING_FRAME[[0, 1, 2], [3, 4, 5]] = 1
_TURNING_FRAME[[3, 4], [0, 1]] = _ROTATION_RAD_S**2
_TURNING_FRAME[[3, 4], [4, 3]] = 2 * _ROTATION_RAD_S, -2 * _ROTATION_RAD_S


def propagate_m(
    position_m: Floats, velocity_m_s: Floats, lunisolar_m_s2: Floats, elapsed_s: Floats
) -> Floats:
    """Where each row's satellite is `elapsed_s` later, by the classical Runge-Kutta method."""
    steps = max(1, math.ceil(np.abs(elapsed_s).max() / _MAX_STEP_S))
    step_s, state, pull_m_s2 = elapsed_s / steps, np.vstack([position_m.T, velocity_m_s.T]), lunisolar_m_s2.T
    for _ in range(steps):
        first = _rate(state, pull_m_s2)
        second = _rate(state + step_s / 2 * first, pull_m_s2)
        third = _rate(state + step_s / 2 * second, pull_m_s2)
        fourth = _rate(state + step_s * third, pull_m_s2)
        state = state + step_s / 6 * (first + 2 * (second + third) + fourth)
    return state[:3].T


def _rate(state: Floats, lunisolar_m_s2: Floats) -> Floats:
    squares_m2 = state[:3] ** 2
    radius_m2 = squares_m2.sum(axis=0)
    bulge = 1.5 * _J2 * _EQUATOR_M**2 / radius_m2 * (_OBLATENESS - 5 * squares_m2[2] / radius_m2)
    rate: Floats = _TURNING_FRAME @ state
    rate[3:] += lunisolar_m_s2 - _GM_M3_S2 * radius_m2**-1.5 * (1 + bulge) * state[:3]
    return rate
