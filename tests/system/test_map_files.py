"""IONEX as others write it, through `streamion validate`; and ours, given to RTKLIB and spinifex as it is."""

import gzip
import json
import re
import subprocess

import hatanaka
import numpy as np
import pytest

from streamion.formats.ionex import read_ionex
from streamion.formats.ionex_writer import write_ionex
from streamion.formats.rinex.observations import read_observations
from streamion.gnss.biases import Biases
from streamion.gnss.geodesy import to_geodetic
from streamion.gnss.maps import MapSeries
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import MINUTE_MS, to_utc
from streamion.store.folder import RunFolder
from streamion.store.products import FileSettings, ProductFiles
from tests.support.processes import streamion
from tests.support.rtklib import OPTIONS
from tests.support.solutions import START_MS, make_solution

pytestmark = pytest.mark.slow

ROWS, COLUMNS = 71, 73


def record(text, label):
    return f"{text:60}{label}"


def fields(*values, width=6):
    return "".join(f"{value:{width}}" for value in values)


def ionex(maps):
    """Each map is an epoch, an exponent of its own or None, and whole numbers for the usual grid."""
    lines = [
        record(f"{1.0:8}{'':12}IONOSPHERE MAPS     GPS", "IONEX VERSION / TYPE"),
        record(fields(*maps[0][0]), "EPOCH OF FIRST MAP"),
        record(fields(*maps[-1][0]), "EPOCH OF LAST MAP"),
        record(fields(3600), "INTERVAL"),
        record(fields(len(maps)), "# OF MAPS IN FILE"),
        record(fields(6371.0, width=8), "BASE RADIUS"),
        record(fields(2), "MAP DIMENSION"),
        record("  " + fields(450.0, 450.0, 0.0), "HGT1 / HGT2 / DHGT"),
        record("  " + fields(87.5, -87.5, -2.5), "LAT1 / LAT2 / DLAT"),
        record("  " + fields(-180.0, 180.0, 5.0), "LON1 / LON2 / DLON"),
        record(fields(-1), "EXPONENT"),
        record("", "END OF HEADER"),
    ]
    for number, (epoch, exponent, values) in enumerate(maps, 1):
        lines += [record(fields(number), "START OF TEC MAP"), record(fields(*epoch), "EPOCH OF CURRENT MAP")]
        lines += [record(fields(exponent), "EXPONENT")] if exponent else []
        for place, row in enumerate(values.tolist()):
            axes = fields(87.5 - 2.5 * place, -180.0, 180.0, 5.0, 450.0)
            lines.append(record("  " + axes, "LAT/LON1/LON2/DLON/H"))
            lines += [fields(*row[start : start + 16], width=5) for start in range(0, COLUMNS, 16)]
        lines.append(record(fields(number), "END OF TEC MAP"))
    return "\n".join([*lines, record("", "END OF FILE"), ""])


def test_gaps_exponents_touching_values_and_hour_24_are_read_as_meant(tmp_path):
    """The map is 2 TECU above its reference wherever it has a value, and no two columns are alike."""
    tenths = np.tile(100 + 10 * (np.arange(COLUMNS) % 72), (ROWS, 1))
    thousandths = 100 * (tenths + 20)
    thousandths[35, 40] = 9999
    plain = ionex([((2020, 1, 2, 0, 0, 0), None, tenths)])
    awkward = ionex([((2020, 1, 1, 24, 0, 0), -3, thousandths)])
    assert "\n1200013000" in awkward
    (tmp_path / "plain").write_text(plain)
    (tmp_path / "awkward").write_text(awkward)
    said = streamion("validate", tmp_path / "awkward", "--reference", tmp_path / "plain", "--json")
    scores = json.loads(said[said.index("{") :])
    overall = scores["vtec"]["overall"]
    assert scores["from"] == "2020-01-02T00:00:00Z"
    assert ROWS * 72 - 4 <= overall["samples"] < ROWS * 72  # a gap also costs the nodes that lean on it
    assert (overall["rms_tecu"], overall["bias_tecu"]) == pytest.approx((2, 2), abs=1e-3)


@pytest.fixture(scope="module")
def day(data, tmp_path_factory):
    """The first two hours of one real station, unpacked, and replayed."""
    folder = tmp_path_factory.mktemp("short")
    text = hatanaka.decompress(next(data.glob("2020-001/obs/BRUX*.crx.gz")).read_bytes())
    (folder / "brux.obs").write_bytes(text[: text.index(b"> 2020 01 01 02 00")])
    (folder / "brdc.nav").write_bytes(
        gzip.decompress((data / "2020-001/orbits/brdc0010.20n.gz").read_bytes())
    )
    (folder / "short.toml").write_text("interval_s = 300")
    streamion("replay", "brux.obs", "brdc.nav", "--config", "short.toml", cwd=folder)
    return folder


def test_our_rows_have_73_values_in_fields_of_five(day):
    text = next(day.glob("out/maps/*.INX")).read_text()
    rows = [part.splitlines()[1:6] for part in text.split("LAT/LON1/LON2/DLON/H")[1:]]
    assert len(rows) == 2 * 9 * ROWS and all(list(map(len, row)) == [80, 80, 80, 80, 45] for row in rows)
    assert all(row[0][:5] == row[-1][-5:] for row in rows)


def rtklib_positions_m(program, day, path):
    (day / "options.conf").write_text(f"{OPTIONS}pos1-ionoopt=ionex-tec\nfile-ionofile={path}\n")
    command = [program("rnx2rtkp"), "-k", "options.conf", "-ti", "300", "brux.obs", "brdc.nav"]
    lines = subprocess.run(command, capture_output=True, text=True, cwd=day).stdout.splitlines()
    return np.array([line.split()[2:5] for line in lines if line[:1] != "%"], float)


def test_rtklib_finds_positions_with_the_short_name_and_none_with_the_long(day, program):
    found_m = rtklib_positions_m(program, day, day / "out/maps/strg0010.20i")
    brussels_m = 4027881.4, 306998.8, 4919499.0
    assert len(found_m) >= 22 and np.median(np.linalg.norm(found_m - brussels_m, axis=1)) < 3
    assert not len(rtklib_positions_m(program, day, next(day.glob("out/maps/*.INX"))))


def test_rtklib_gets_the_same_values_from_a_file_with_a_gap(day, program):
    whole = day / "out/maps/strg0010.20i"
    maps, kept = read_ionex(whole.read_bytes()).maps, [0, 1, 2, 6, 7, 8]
    gapped = MapSeries(maps.grid, maps.time_ms[kept], maps.vtec_tecu[kept], maps.sigma_tecu[kept])
    (day / "gapd0010.20i").write_text(write_ionex(gapped, Biases.empty()))
    whole_m, gapped_m = (rtklib_positions_m(program, day, path) for path in (whole, day / "gapd0010.20i"))
    apart_m = np.linalg.norm(gapped_m - whole_m, axis=1)
    assert apart_m[[0, 1, 2, -3, -2, -1]].max() < 0.001 and apart_m.max() < 1


def test_spinifex_gives_our_values_for_a_day_on_which_the_run_was_stopped_twice(tmp_path):
    pytest.importorskip("astropy.utils.iers").conf.auto_download = False
    parser = pytest.importorskip("spinifex.ionospheric.ionex_parser")
    from astropy.time import Time
    from spinifex.ionospheric.ionex_manipulation import interpolate_ionex

    for quarters, state in [([0, 1], "converging"), ([10, 11], "degraded"), ([14], "good")]:
        files = ProductFiles(tmp_path, FileSettings(), 30_000, live=True)
        for quarter in quarters:
            files.add(make_solution(START_MS + quarter * 15 * MINUTE_MS, quality=state))
        files.flush()
    [path], folder = tmp_path.glob("maps/*.INX"), RunFolder(tmp_path)
    stored, theirs = (
        read_ionex(path.read_bytes()).maps,
        parser.read_ionex(path, options=parser.IonexOptions(correct_uqrg_rms=False)),
    )
    assert stored.time_ms.tolist() == list(folder.marks())
    assert [each.state for each in folder.ionex_layers()] == [each.state for each in folder.layers()]
    times_ms = stored.time_ms[0] + np.arange(0, 211, 5) * MINUTE_MS
    lat_deg, lon_deg = np.full((2, len(times_ms)), [[41.0], [63.0]])
    found_tecu = interpolate_ionex(theirs, lon_deg, lat_deg, Time(list(map(to_utc, times_ms))))
    assert found_tecu == pytest.approx(stored.vtec_at(times_ms, *np.radians([lat_deg, lon_deg])), abs=0.1)
    assert (theirs.rms[5] >= theirs.rms[1]).all() and (theirs.rms[5] - theirs.rms[1]).max() > 1


def test_a_map_at_another_height_is_read_through_its_own_shell():
    tenths = np.tile(100 + 10 * np.arange(ROWS)[:, None], COLUMNS)
    text = ionex([((2020, 1, 2, 0, 0, 0), None, tenths)]).replace(" 450.0", " 350.0")
    maps = read_ionex(text.encode()).maps
    ray = Sightlines(maps.time_ms, *np.radians([[0.0], [0.0], [20.0], [0.0]]))
    zenith_rad = np.arcsin(6371 / 6721 * np.cos(np.radians(20)))
    pierce_lat_deg = 70 - np.degrees(zenith_rad)
    assert maps.slant_tec(ray) == pytest.approx((10 + (87.5 - pierce_lat_deg) / 2.5) / np.cos(zenith_rad))


def test_a_headers_position_is_that_of_its_antenna(day):
    text = (day / "brux.obs").read_bytes().partition(b"> 2020 01 01 00 01")[0]
    heights_m = []
    for offsets in (b"        0.0000", b"        3.0460"):
        changed = re.sub(rb"(?m)^.{14}(?=.{46}ANTENNA: DELTA H/E/N)", offsets, text)
        heights_m.append(to_geodetic(read_observations(changed).infos[0].position_m)[2])
    assert heights_m[1] - heights_m[0] == pytest.approx(3.046, abs=1e-3)
