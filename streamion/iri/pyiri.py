"""Electron density and the magnetic field from PyIRI, and VTEC from any profile."""

import threading
from datetime import datetime

import numpy as np

from streamion.base.arrays import Floats

HEIGHTS_KM = np.concatenate([np.arange(90.0, 600.0, 15.0), np.geomspace(600.0, 2000.0, 13)])
_TECU_PER_KM_M3 = 1e-13
_FIELD_HEIGHT_KM = 350.0
_TOPSIDE_FIT_KM = 500.0
_GPS_HEIGHT_KM = 20_200.0
_LAST_YEAR = 2029  # PyIRI's magnetic coordinates end in 2030, and December reads the next January
_PYIRI_LOCK = threading.Lock()  # it reads its coefficients through netCDF4, which is not thread-safe


def density_m3(moment: datetime, lat_deg: Floats, lon_deg: Floats, f107_sfu: float) -> Floats:
    """A row for each of `HEIGHTS_KM` and a column for each place."""
    with _PYIRI_LOCK:
        from PyIRI import sh_library

        *_, density = sh_library.IRI_density_1day(
            _model_year(moment.year), moment.month, moment.day, float(moment.hour),
            lon_deg, lat_deg, HEIGHTS_KM, f107_sfu, old_output=False,
        )  # fmt: skip
    return np.asarray(density[0])


def vtec_tecu(heights_km: Floats, density_m3: Floats, topside: bool) -> Floats:
    """With `topside`, the profile goes on to GPS height as the exponential that fits its last 500 km."""
    content = np.trapezoid(density_m3, heights_km, axis=0)
    if topside:
        top = heights_km >= heights_km[-1] - _TOPSIDE_FIT_KM
        slope, logarithm = np.polyfit(
            heights_km[top] - heights_km[-1], np.log(np.maximum(density_m3[top], 1)), 1
        )
        slope = np.minimum(slope, -1 / _GPS_HEIGHT_KM)
        content += np.exp(logarithm) * np.expm1(slope * (_GPS_HEIGHT_KM - heights_km[-1])) / slope
    return np.asarray(content * _TECU_PER_KM_M3)


def inclination_rad(year: int, lat_deg: Floats, lon_deg: Floats) -> Floats:
    """The dip of the IGRF field in the F layer."""
    with _PYIRI_LOCK:
        import PyIRI

        dip_deg = PyIRI.igrf_library.inclination(
            PyIRI.coeff_dir, float(_model_year(year)), lon_deg, lat_deg, _FIELD_HEIGHT_KM, only_inc=True
        )
    return np.asarray(np.radians(dip_deg))


def _model_year(year: int) -> int:
    """Beyond the last year, an earlier one with the same calendar. Only the magnetic field differs."""
    return year if year <= _LAST_YEAR else _LAST_YEAR - (_LAST_YEAR - year) % 4
