import json
import shutil
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamion
from streamion.base.errors import InputError
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.time import MINUTE_MS, from_utc, gps_ms, to_utc
from streamion.simulate.events import Flare
from streamion.simulate.simulation import Simulation
from streamion.simulate.sites import regional_sites
from tests.support import products
from tests.support.processes import streamion as command
from tests.support.recordings import write_recordings

pytestmark = pytest.mark.slow

START_MS = gps_ms(datetime(2020, 1, 1, 23, 30))
REGION = '[[regions]]\nname = "fiji_west"\nsouth_deg = -20\nnorth_deg = -5\nwest_deg = 160\neast_deg = 178\n'


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Three quarters of an hour over midnight, in the sunlit Pacific, with a flare."""
    folder = tmp_path_factory.mktemp("open")
    sites = regional_sites(-12, 170, 4, 400)
    sites["NA"] = sites.pop("SIM004")
    simulation = Simulation(sites, START_MS, systems="G", events=[Flare(START_MS + 20 * MINUTE_MS)])
    write_recordings(folder / "in", simulation, 45)
    (folder / "config.toml").write_text(REGION)
    command(
        "replay", folder / "in", "--config", folder / "config.toml", "--monitor", "NA",
        "--background", "none", "--out", folder / "out",
    )  # fmt: skip
    return folder / "out"


@pytest.fixture
def copy(out, tmp_path):
    return shutil.copytree(out, tmp_path / "out")


def test_maps_are_the_ionex_files_with_more_layers_and_units(out):
    results, ionex = streamion.open(str(out)), products.maps(out)
    maps = results.maps()
    assert [from_utc(time) for time in maps.indexes["time"]] == list(ionex)
    assert np.abs(maps.vtec_tecu.sortby("lat", ascending=False) - list(ionex.values())).max() < 0.051
    assert {"sigma_tecu", "departure_percent", "roti_tecu_min", "iri_share"} < set(maps)
    assert all(layer.attrs["units"] for layer in maps.values()) and maps.lat.units == "degrees_north"
    assert maps.iri_share[-1].sel(lat=-12.5, lon=170) < 0.5 < maps.iri_share[-1].sel(lat=50, lon=0)
    regional = results.regional_maps()["fiji_west"]
    assert regional.indexes["time"].is_unique and regional.sizes["time"] >= 3
    assert regional.sel(lat=slice(-15, -10)).vtec_tecu.size and regional.sigma_tecu.units == "TECU"


def test_biases_add_up_to_those_taken_off_the_last_rays(out):
    results = streamion.open(out)
    last = results.biases().sel(date="2020-01-02")
    rays = results.slant_tec("sim001").query("time == time.max() and elevation_deg > 30")
    for ray in rays.itertuples():
        one = last.sel(satellite=ray.satellite, station="SIM001", signals=f"G {ray.signals}")
        assert -2.854 * float(one.satellite_dcb_ns + one.receiver_dcb_ns) == pytest.approx(
            ray.bias_tecu, abs=0.02
        )
    assert len(rays) and last.receiver_sigma_ns.units == "ns"


def test_the_tables_hold_what_the_files_do(out):
    results = streamion.open(out)
    tec, spp, alerts = results.slant_tec(), results.spp(), results.alerts()
    assert tec.stec_tecu.tolist() == [float(row["stec_tecu"]) for row in products.slant_tec(out)]
    assert set(tec.station) == set(results.summary["stations"]) and str(tec.time.dt.tz) == "UTC"
    assert len(spp) == (out / "spp.csv").read_text().count("\n") - 1
    assert not spp.assimilated[spp.station == "NA"].any() and "NA" in set(spp.station)
    assert alerts.id.tolist() == [alert["id"] for alert in products.alerts(out)]
    assert "flare" in set(alerts.kind) and alerts.lat_deg.notna().all()
    with pytest.raises(InputError, match="no slant TEC of ALGO; it has NA, SIM001"):
        results.slant_tec(["ALGO"])


def test_zenith_vtec_is_the_map_above_each_station(out):
    results = streamion.open(out)
    lat_deg, lon_deg = np.degrees(lat_lon_rad(results.summary["stations"]["SIM002"]["position_m"]))
    above = results.maps().vtec_tecu.interp(lat=lat_deg, lon=lon_deg)
    zenith = results.zenith_vtec().query("station == 'SIM002'")
    assert (
        np.allclose(zenith.vtec_tecu, above) and (zenith.time.dt.tz_localize(None) == above.time.values).all()
    )


def test_exports_read_back_the_same_and_stay_marked_as_simulated(out, tmp_path):
    results = streamion.open(out)
    assert results.simulated and results.real_time and "SIMULATED" in repr(results)
    written = results.to_netcdf(tmp_path / "new") + results.to_parquet(tmp_path / "new")
    assert sorted(written) == sorted(tmp_path.rglob("*.*"))
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "new/maps.nc"), results.maps())
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "new/biases.nc"), results.biases())
    assert xr.load_dataset(tmp_path / "new/regional_fiji_west.nc").simulated == 1
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "new/slant_tec"), results.slant_tec(), check_dtype=False
    )
    assert pd.read_parquet(tmp_path / "new/alerts.parquet").attrs["simulated"]


def test_a_folder_that_is_being_written_gives_its_whole_lines(out, copy):
    for path in [copy / "spp.csv", copy / "alerts.jsonl", *copy.glob("stec/*")]:
        text = path.read_bytes()
        path.write_bytes(text + text.splitlines()[-1][:45])
    (copy / "stec/NEW_2020-01-02.csv").write_text("time,satel")
    (copy / "maps/.STR0OPSRTS_20200030000_01D_15M_GIM.INX.part").write_text("half")
    (copy / "summary.json").unlink()
    whole, torn = streamion.open(out), streamion.open(copy)
    for table in ("slant_tec", "spp", "alerts"):
        assert getattr(torn, table)().equals(getattr(whole, table)())
    assert torn.simulated and torn.summary == {} and "unfinished" in repr(torn)


def test_a_run_that_has_written_nothing_yet_gives_empty_tables_with_their_columns(out, tmp_path):
    shutil.copytree(out / "state", tmp_path / "state")
    empty, whole = streamion.open(tmp_path), streamion.open(out)
    for table in ("slant_tec", "spp", "alerts"):
        assert getattr(empty, table)().dtypes.equals(getattr(whole, table)().dtypes)
    assert empty.maps().sizes["time"] == len(empty.zenith_vtec()) == len(empty.biases()) == 0
    assert len(empty.to_netcdf(tmp_path / "x") + empty.to_parquet(tmp_path / "x")) == 5


def test_a_damaged_file_is_named_and_left_out(out, copy):
    damaged = sorted(copy.glob("layers/*/*.npz"))[0]
    damaged.write_bytes(b"PK")
    with pytest.warns(UserWarning, match=damaged.name):
        assert streamion.open(copy).maps().sizes["time"] == streamion.open(out).maps().sizes["time"] - 1


def test_a_solve_folder_gives_maps_and_biases_and_is_not_real_time(out, tmp_path):
    command("solve", out.parent / "in", "--scheme", 3, "--out", tmp_path)
    results = streamion.open(tmp_path)
    assert results.simulated and not results.real_time and results.maps().real_time == 0
    assert list(results.maps().indexes["time"]) == [
        to_utc(each).replace(tzinfo=None) for each in products.maps(tmp_path)
    ]
    assert results.biases().receiver_dcb_ns.count() >= 4 and results.zenith_vtec().station.nunique() == 4
    assert results.slant_tec().empty and results.regional_maps() == {}


def test_what_is_no_run_is_refused(out, tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps({"of": "something else"}))
    for path, cause in [
        (tmp_path, "holds no run"),
        (tmp_path / "absent", "no such folder"),
        (out / "summary.json", "it is a file"),
        (out.parent, f"is it {out}"),
    ]:
        with pytest.raises(InputError, match=cause):
            streamion.open(path)


def test_the_regions_indices_are_those_of_the_stored_maps(out):
    results = streamion.open(out)
    world = results.indices().query("region == 'world'").set_index("time").max_vtec_tecu.tz_localize(None)
    highest = results.maps().vtec_tecu.max(["lat", "lon"]).to_series()
    shared = world.index.intersection(highest.index)[1:]
    assert len(world) == 9 and len(shared) == 2
    assert world[shared].tolist() == pytest.approx(highest[shared].tolist(), rel=0.05)
