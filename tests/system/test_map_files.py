"""IONEX as others write it, through `streamion validate`; and ours, given to RTKLIB as it is."""

import gzip
import json
import subprocess

import hatanaka
import numpy as np
import pytest

from tests.support.processes import streamion
from tests.support.rtklib import OPTIONS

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


def test_rtklib_finds_positions_with_the_short_name_and_none_with_the_long(day, program):
    def positions_m(path):
        (day / "options.conf").write_text(f"{OPTIONS}pos1-ionoopt=ionex-tec\nfile-ionofile={path}\n")
        command = [program("rnx2rtkp"), "-k", "options.conf", "-ti", "300", "brux.obs", "brdc.nav"]
        lines = subprocess.run(command, capture_output=True, text=True, cwd=day).stdout.splitlines()
        return np.array([line.split()[2:5] for line in lines if line[:1] != "%"], float)

    found_m = positions_m(day / "out/maps/strg0010.20i")
    brussels_m = 4027881.4, 306998.8, 4919499.0
    assert len(found_m) >= 22 and np.median(np.linalg.norm(found_m - brussels_m, axis=1)) < 3
    assert not len(positions_m(next(day.glob("out/maps/*.INX"))))
