import os
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.formats.files import read_file
from streamion.formats.ionex import read_ionex
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import HOUR_MS, gps_ms
from streamion.iri import cache
from streamion.iri import pyiri as iri
from streamion.iri.background import HourlyBackground, open_background
from streamion.iri.cache import GridCache
from tests.support.networks import rms

NOON_MS = gps_ms(datetime(2020, 1, 1, 12))


class Sunlit:
    """A model that only follows the Sun, and counts its calls."""

    def __init__(self):
        self.calls = 0

    def __call__(self, moment):
        self.calls += 1
        return np.multiply.outer([1, 3], self.vtec_tecu(moment.hour))

    @staticmethod
    def vtec_tecu(hour):
        return 10 + 8 * np.cos(IONEX_GRID.nodes_rad[1] + (hour - 12) * np.pi / 12)

    def background(self, folder):
        return HourlyBackground("sunlit", "sunlit", self, GridCache(folder))


def test_between_hours_the_map_turns_with_the_sun_and_is_linear_in_the_flux(tmp_path):
    vtec_tecu = Sunlit().background(tmp_path).vtec_tecu(NOON_MS + HOUR_MS * 45 // 100, 125.0)
    np.testing.assert_allclose(vtec_tecu, 2 * Sunlit.vtec_tecu(12.45), atol=0.02)


def test_a_second_run_reads_the_same_values_from_disk(tmp_path):
    model = Sunlit()
    first, second = (model.background(tmp_path).vtec_tecu(NOON_MS, 100.0) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert model.calls == 1


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda old: old[:-9], lambda old: old[:99] + b"oops" + old[103:]]
)
def test_a_damaged_file_is_computed_and_stored_again(tmp_path, damage):
    model = Sunlit()
    first = model.background(tmp_path).vtec_tecu(NOON_MS, 100.0)
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(model.background(tmp_path).vtec_tecu(NOON_MS, 100.0), first)
    assert model.calls == 2


def test_a_cache_that_cannot_be_written_costs_one_warning(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert Sunlit().background(tmp_path / "file" / "cache").vtec_tecu(NOON_MS + 1, 100.0).min() > 0
    assert caplog.text.count("cannot be cached") == 1


def test_disk_and_memory_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_FILES", 5)
    model = Sunlit()
    background = model.background(tmp_path)
    for hour in range(50):
        background.prepare(NOON_MS + hour * HOUR_MS)
        for path in tmp_path.glob("*2020010112*"):
            os.utime(path, (0, 0))
    background.prepare(NOON_MS)
    assert len(list(tmp_path.iterdir())) == 5
    assert model.calls == 51


def test_threads_share_one_computation(tmp_path):
    model = Sunlit()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(model.background(tmp_path).prepare, [NOON_MS + 1] * 8))
    assert model.calls == 2


def test_the_environment_chooses_the_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("STREAMION_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.default_folder() == tmp_path / "streamion"
    monkeypatch.setenv("STREAMION_CACHE", str(tmp_path / "own"))
    assert cache.default_folder() == tmp_path / "own"


def test_an_unknown_background_is_refused_and_none_is_zero():
    assert not open_background("none").vtec_tecu(NOON_MS, 100.0).any()
    with pytest.raises(InputError, match="pyiri, iri2016, none"):
        open_background("nequick")


def test_the_topside_continues_an_exponential_profile():
    density_m3 = 1e11 * np.exp(-iri.HEIGHTS_KM[:, None] / 1000)
    plain, continued = (iri.vtec_tecu(iri.HEIGHTS_KM, density_m3, topside) for topside in (False, True))
    assert continued - plain == pytest.approx(10 * np.exp(-2))


@pytest.mark.slow
def test_pyiri_is_near_a_published_map(data, tmp_path):
    published = read_ionex(read_file(data / "2020-001/reference/codg0010.20i.Z")).maps
    error_tecu = open_background("pyiri", tmp_path).vtec_tecu(NOON_MS, 72.0) - published.vtec_tecu[12]
    assert rms(error_tecu) < 4


@pytest.mark.slow
def test_pyiri_serves_a_date_beyond_its_tables_without_complaint(tmp_path, caplog):
    background = open_background("pyiri", tmp_path)
    assert 10 < rms(background.vtec_tecu(gps_ms(datetime(2044, 2, 29, 23)), 120.0)) < 40
    assert np.isfinite(background.inclination_rad(2044)).all()
    assert not caplog.records


@pytest.mark.slow
def test_iri2016_is_near_a_published_map_and_refuses_later_dates(data, program, tmp_path):
    pytest.importorskip("iri2016")
    program("gfortran")
    published = read_ionex(read_file(data / "2020-001/reference/codg0010.20i.Z")).maps
    background = open_background("iri2016", tmp_path)
    with pytest.raises(InputError, match=r"cannot serve 2024-01-10.*pyiri"):
        background.prepare(gps_ms(datetime(2024, 1, 10)))
    assert rms(background.vtec_tecu(NOON_MS, 72.0) - published.vtec_tecu[12]) < 5


def test_iri2016_without_a_compiler_says_what_to_do(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match=r"gfortran|pip install"):
        open_background("iri2016")
