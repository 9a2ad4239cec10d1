import numpy as np
import pytest

from streamion.gnss.harmonics import Coefficients, basis, fit_coefficients, sun_fixed_lon_rad, terms
from streamion.gnss.maps import IONEX_GRID


@pytest.mark.parametrize("degree", [0, 1, 15])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_series_is_its_basis_summed_and_a_fit_gives_it_back(degree, kind):
    c_tecu, s_tecu = np.tril(np.random.default_rng(1).normal(size=(2, degree + 1, degree + 1)))
    s_tecu[:, 0] = 0
    (n, m), (lat_rad, lon_rad) = terms(degree), IONEX_GRID.nodes_rad
    vector = np.where(m < 0, s_tecu[n, abs(m)], c_tecu[n, abs(m)])
    values_tecu = Coefficients(0, c_tecu, s_tecu).series_at(7_000_000, lat_rad, lon_rad)
    expected_tecu = vector @ basis(lat_rad, sun_fixed_lon_rad(lon_rad, 7_000_000), degree)
    np.testing.assert_allclose(values_tecu.ravel(), expected_tecu, atol=1e-10)
    fitted = fit_coefficients(IONEX_GRID, values_tecu.astype(kind), 7_000_000, degree)
    np.testing.assert_allclose([fitted.c_tecu, fitted.s_tecu], [c_tecu, s_tecu], atol=1e-5)
