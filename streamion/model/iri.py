"""The outside models: electron density from PyIRI and from IRI-2016, and the magnetic field."""

import threading
from datetime import datetime

import numpy as np

from streamion.gnss.arrays import Floats

HEIGHTS_KM = np.concatenate([np.arange(90.0, 600.0, 15.0), np.geomspace(600.0, 2000.0, 13)])
_TECU_PER_KM_M3 = 1e-13
_FIELD_HEIGHT_KM = 350.0
_PYIRI_LOCK = threading.Lock()  # it reads its coefficients through netCDF4, which is not thread-safe


def pyiri_vtec_tecu(moment: datetime, lat_deg: Floats, lon_deg: Floats, f107_sfu: float) -> Floats:
    with _PYIRI_LOCK:
        from PyIRI import sh_library

        *_, density_m3 = sh_library.IRI_density_1day(
            moment.year, moment.month, moment.day, float(moment.hour),
            lon_deg, lat_deg, HEIGHTS_KM, f107_sfu, old_output=False,
        )  # fmt: skip
    return np.asarray(np.trapezoid(density_m3[0], HEIGHTS_KM, axis=0) * _TECU_PER_KM_M3)


def inclination_rad(year: int, lat_deg: Floats, lon_deg: Floats) -> Floats:
    """The dip of the IGRF field in the F layer."""
    with _PYIRI_LOCK:
        import PyIRI

        dip_deg = PyIRI.igrf_library.inclination(
            PyIRI.coeff_dir, float(year), lon_deg, lat_deg, _FIELD_HEIGHT_KM, only_inc=True
        )
    return np.asarray(np.radians(dip_deg))
