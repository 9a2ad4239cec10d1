import gzip
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import streamion
from streamion.base.errors import InputError
from streamion.store.slant_tec import COLUMNS
from tests.support.excerpts import excerpt, write_excerpt
from tests.support.observation_text import event, position_line, receiver_line
from tests.support.products import rms

BELE = "2024-010/obs/BELE00BRA_R_20240100000_01D_30S_MO.crx.gz"
DGAR = "2024-010/obs/dgar0100.24o.gz"
MIXED_ORBITS = "2024-010/orbits/BRDC00IGS_R_20240100000_01D_MN.rnx.gz"
GPS_ORBITS = "2024-010/orbits/brdc0100.24n.gz"
CAS = "2024-010/reference/CAS0OPSRAP_20240100000_01D_01D_DCB.BIA.gz"

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def day(data):
    return streamion.calibrated_tec(data / "2024-010/obs", str(data / MIXED_ORBITS), [data / CAS])


@pytest.fixture(scope="module")
def hours(data, tmp_path_factory):
    return write_excerpt(data / BELE, tmp_path_factory.mktemp("hours"), 12, 14)


@pytest.fixture(scope="module")
def gps(data):
    """Takes observations and, in place of CAS's, other biases."""
    return lambda obs, biases=data / CAS: streamion.calibrated_tec(
        obs, data / GPS_ORBITS, biases, systems="g"
    )


def cas_without(data, folder, pattern):
    lines = gzip.decompress((data / CAS).read_bytes()).decode("latin-1").splitlines(keepends=True)
    (folder / "part.bia").write_text(
        "".join(line for line in lines if not re.search(pattern, line)), "latin-1"
    )
    return folder / "part.bia"


def test_the_table_has_every_station_and_system_with_sigma_and_its_inputs(day):
    assert list(day.columns) == ["station", *COLUMNS]
    systems = day.groupby("station").satellite.agg(lambda names: set(names.str[0]))
    assert systems["BELE"] == set("GREC") and systems["DGAR"] >= set("GR")
    assert day.time.min() == pd.Timestamp("2024-01-09T23:59:42Z")
    assert not day.duplicated(["station", "time", "satellite"]).any()
    assert day.drop(columns="roti_tecu_min").notna().all().all() and (day.sigma_tecu > 0).all()
    assert [len(each["sha256"]) for each in day.attrs["inputs"]] == [64] * 4
    assert set(day.attrs["biases"]["DGAR"]["E C1C-C5Q"]) == {"file"}  # RINEX 2 says only C1 and C5
    assert not day.attrs["real_time"] and not day.attrs["simulated"]


@pytest.mark.parametrize("station", ["BELE", "DGAR"])
def test_the_systems_agree_high_in_the_sky_though_their_biases_are_far_apart(day, station):
    high = day[(day.station == station) & (day.elevation_deg > 40)]
    by_system = high.groupby(["time", high.satellite.str[0]]).vtec_tecu.mean().unstack()
    assert by_system.sub(by_system.G, axis=0).mean().abs().max() < 4
    assert high.bias_tecu.abs().max() > 30


def test_gps_at_bele_agrees_with_pygnss_tec(data, day):
    pytest.importorskip("gnss_tec")
    from benchmarks.calibrated_tec import FILES, difference_tecu, peer_tec

    apart_tecu = difference_tecu(day[day.station == "BELE"], peer_tec([data / name for name in FILES], "G"))
    assert len(apart_tecu) > 11_000 and rms(apart_tecu) < 2


def test_without_a_bias_file_a_day_comes_close_to_cas(data, day, gps):
    estimated = gps(data / BELE, None)
    both = estimated.merge(day, on=["station", "time", "satellite"], suffixes=("", "_cas"))
    both = both[both.elevation_deg > 30]
    assert set(estimated.attrs["biases"]["BELE"]["G C1C-C2W"]) == {"estimated"}
    assert rms(both.stec_tecu - both.stec_tecu_cas) < 6 < rms(both.bias_tecu_cas)
    assert (both.sigma_tecu > both.sigma_tecu_cas).mean() > 0.99


def test_a_receiver_that_the_file_lacks_is_estimated_and_its_satellites_stand(data, hours, gps, tmp_path):
    whole, partial = gps(hours), gps(hours, cas_without(data, tmp_path, " BELE"))
    rows = whole.signals == "C1C-C2W"
    assert set(partial.attrs["biases"]["BELE"]["G C1C-C2W"]) == {"receiver estimated"}
    assert np.ptp((partial.bias_tecu - whole.bias_tecu)[rows]) < 0.3  # the receiver's bias may drift
    assert 0 < abs((partial.bias_tecu - whole.bias_tecu)[rows].mean()) < 15


def test_a_satellite_that_the_file_lacks_is_estimated_and_the_rest_stands(data, hours, gps, tmp_path):
    whole = gps(hours)
    high = (
        whole.groupby("satellite")
        .agg({"elevation_deg": "mean", "bias_tecu": "mean"})
        .query("elevation_deg > 30")
    )
    name = high.bias_tecu.abs().idxmax()
    partial, lacking = gps(hours, cas_without(data, tmp_path, f" {name} ")), whole.satellite == name
    assert partial.attrs["biases"]["BELE"]["G C1C-C2W"]["estimated"] == lacking.sum()
    assert partial[~lacking].equals(whole[~lacking])
    assert rms((partial.stec_tecu - whole.stec_tecu)[lacking]) < abs(high.bias_tecu[name]) / 2


def test_glonass_without_biases_is_tied_to_the_map(data, hours, tmp_path):
    tec = streamion.calibrated_tec(
        hours, data / MIXED_ORBITS, cas_without(data, tmp_path, r" R\d\d "), systems="GR"
    )
    assert set(tec.attrs["biases"]["BELE"]["R C1C-C2P"]) == {"tied to the map"}
    high = tec[tec.elevation_deg > 40]
    means = high.groupby(high.satellite.str[0]).vtec_tecu.mean()
    assert abs(means.R - means.G) < 5
    assert tec.groupby("arc").bias_tecu.agg(np.ptp).max() < 1e-6


def test_a_swapped_receiver_gets_a_bias_of_its_own(data, gps, hours, tmp_path):
    header, first = excerpt(data / BELE, 12, 13)
    at = 3 + 16 * re.search(r"\nG +\d+ (.*)", header)[1].split().index("C2W")

    def delayed(line):
        if line[0] != "G" or not line[at : at + 14].strip():
            return line
        return f"{line[:at]}{float(line[at : at + 14]) + 10:14.3f}{line[at + 14 :]}"

    second = "".join(map(delayed, excerpt(data / BELE, 13, 14)[1].splitlines(keepends=True)))
    (tmp_path / "swap.rnx").write_text(header + first + event(4, receiver_line("OTHER")) + second, "latin-1")
    both = gps(tmp_path / "swap.rnx").merge(gps(hours), on=["time", "satellite", "signals"])
    both = both[(both.signals == "C1C-C2W") & (both.elevation_deg_x > 30)]
    after = both.time >= "2024-01-10T12:59:42Z"
    assert not set(both.arc_x[after]) & set(both.arc_x[~after])
    moved_tecu = (both.bias_tecu_x - both.bias_tecu_y).groupby(after).mean()
    assert moved_tecu[True] - moved_tecu[False] == pytest.approx(95.2, abs=10)


def test_hourly_and_overlapping_files_give_the_same_table(data, hours, gps, tmp_path):
    for start_h in (13, 12):
        write_excerpt(data / BELE, tmp_path, start_h, start_h + 1)
    assert gps([str(tmp_path / "*.rnx"), hours]).equals(gps(hours))


def test_a_bad_file_and_a_misplaced_station_are_named_and_the_rest_is_used(data, hours, gps, tmp_path):
    (tmp_path / "notes.txt").write_text("nothing")
    header, body = excerpt(data / BELE, 12, 13)
    header = re.sub(".*APPROX POSITION XYZ.*\n", position_line((4228139.0, -4772752.0, 245000.0)), header)
    (tmp_path / "other.rnx").write_text(header.replace("BELE", "AWAY") + body, "latin-1")
    with pytest.warns(UserWarning) as said:
        tec = gps([tmp_path, hours])
    assert set(tec.station) == {"BELE"}
    assert "notes.txt: not RINEX" in str(said[0].message) and "AWAY: its ranges do not fit" in str(
        said[1].message
    )


def test_inputs_that_give_no_tec_say_why(data, hours, tmp_path):
    orbits = data / GPS_ORBITS
    header, body = excerpt(data / BELE, 12, 13)
    (tmp_path / "brief").write_text(header + body[: body.index("> 2024 01 10 12 03")], "latin-1")
    (tmp_path / "nowhere").write_text(re.sub(".*APPROX POSITION.*\n", "", header) + body, "latin-1")
    for arguments, options, cause in [
        ((tmp_path / "absent", orbits), {}, "absent: no such file"),
        (([], orbits), {}, "`obs` names no file"),
        ((orbits, orbits), {}, "`obs` holds no observations"),
        ((hours, data / CAS), {}, "`orbits` holds no navigation"),
        ((hours, data / "2003-301/orbits"), {}, "BELE: `orbits` lacks 240 of its epochs"),
        ((hours, orbits, orbits), {}, "brdc0100.24n.gz: biases must come from"),
        ((tmp_path / "brief", orbits), {}, "biases cannot be estimated"),
        ((tmp_path / "nowhere", orbits), {}, "BELE: no position"),
        ((hours, orbits), {"systems": "GPS"}, "systems takes letters"),
        ((hours, orbits), {"interval_s": 7}, "interval_s is 7"),
    ]:
        with pytest.raises(InputError, match=cause):
            streamion.calibrated_tec(*arguments, **options)


def test_the_heavy_libraries_load_only_when_needed_and_their_lack_is_explained():
    script = """
import sys, streamion
assert not {"numpy", "pandas"} & set(sys.modules)
import streamion.service.replay
assert not {"pandas", "xarray"} & set(sys.modules)
sys.modules["xarray"] = None
streamion.open(".")
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "ImportError: this needs xarray: in a clone, pip install '.[research]'" in said
