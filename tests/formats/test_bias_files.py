import contextlib
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.base.errors import InputError
from streamion.formats.bias_sinex import read_bias_sinex, read_dated_bias_sinex, write_bias_sinex
from streamion.formats.bias_tables import BiasRow, bias_rows, bias_table, derived_pairs
from streamion.formats.dcb import read_dcb
from streamion.formats.files import read_file
from streamion.formats.ionex import read_ionex
from streamion.formats.names import station_name
from streamion.formats.published_biases import PublishedBiases
from streamion.gnss.signals import BEIDOU, GALILEO, GPS, SYSTEMS, pair_id, pair_name
from streamion.gnss.time import DAY_MS
from tests.support.observation_text import SAVED_AS, START_MS

BIASES = bias_table(
    [
        BiasRow("G05", False, GPS, pair_id("C1W-C2W"), -3.25, 0.01),
        BiasRow("C19", False, BEIDOU, pair_id("C2I-C6I"), 11.0, 0.5),
        BiasRow("ALGO", True, GALILEO, pair_id("C1X-C5X"), -112.5, 0.25),
        BiasRow("HARBOUR_ROOF_1", True, GPS, pair_id("C1C-C2W"), 1.0, 0.25),
        BiasRow("HARBOUR_ROOF_2", True, GPS, pair_id("C1C-C2W"), 2.0, 0.25),
    ]
)
WRITTEN = write_bias_sinex(BIASES, START_MS, START_MS + DAY_MS, comments=["Simulated"])


def values(biases):
    return {
        f"{row.owner} {SYSTEMS[row.system]} {pair_name(row.pair)}": row.dcb_ns for row in bias_rows(biases)
    }


def solution(*rows):
    """Each row is its kind, satellite, station, codes, day and value."""
    lines = [
        f" {kind}  {prn[0]:4} {prn:3} {station:9} {codes:9} "
        f"2024:{day:03d}:00000 2024:366:00000 ns   {value:21} 0.3"
        for kind, prn, station, codes, day, value in rows
    ]
    return "\n".join(["%=BIA 1.00", "+BIAS/SOLUTION", *lines, "-BIAS/SOLUTION"]).encode()


def dcb(title, *rows):
    lines = [f"{owner:26}{value:9.3f}{0.01:12.3f}" for owner, value in rows]
    return "\n".join(
        ["A title", f"DIFFERENTIAL ({title}) CODE BIASES FOR SATELLITES AND RECEIVERS:", *lines, ""]
    )


def test_a_missing_pair_is_derived_and_a_published_one_is_kept():
    rows = [("C1C  C1W", 1.0), ("C1W  C2W", 4.0), ("C1C  C5Q", 7.0), ("C1W  C5Q", 6.5)]
    biases = read_bias_sinex(solution(*(("DSB", "G05", "", codes, 1, value) for codes, value in rows)))
    assert values(biases)["G05 G C1C-C2W"] == 5.0
    assert values(biases)["G05 G C1W-C5Q"] == 6.5
    assert biases.sigma_ns[biases.pair == pair_id("C1C-C2W")] == pytest.approx([0.3 * 2**0.5])


def test_absolute_biases_become_differences_with_the_higher_frequency_first():
    text = solution(
        ("OSB", "C", "ALGO00CAN", "C6I", 1, 5.0),
        ("OSB", "C", "ALGO00CAN", "C2I", 1, 2.0),
        ("OSB", "C", "ALGO00CAN", "L2I", 1, 9.0),
        ("OSB", "R01", "ALGO00CAN", "C1P", 1, 1.0),
        ("OSB", "R01", "ALGO00CAN", "C2P", 1, 2.0),
        ("DSB", "I01", "", "C5A  C9A", 1, 2.0),
    )
    assert values(read_bias_sinex(text)) == {"ALGO C C2I-C6I": -3.0}


@pytest.mark.parametrize("saved", SAVED_AS)
def test_written_biases_are_read_back_with_their_long_names(saved):
    assert sorted(bias_rows(read_bias_sinex(SAVED_AS[saved](WRITTEN)))) == sorted(bias_rows(BIASES))


@given(st.text(max_size=60), st.floats(-9e4, 9e4), st.text(max_size=200))
def test_any_station_bias_and_comment_are_read_back(name, dcb_ns, comment):
    row = BiasRow(station_name(name), True, GPS, pair_id("C1C-C2W"), dcb_ns, 0.5)
    text = write_bias_sinex(bias_table([row]), START_MS, START_MS + DAY_MS, comments=[comment])
    assert values(read_bias_sinex(text.encode())) == {
        f"{row.owner} G C1C-C2W": pytest.approx(dcb_ns, abs=1e-4)
    }


@pytest.mark.slow
def test_gnssanalysis_reads_what_is_written():
    frame = pytest.importorskip("gnssanalysis.gn_io.bia").read_bia(WRITTEN.encode())
    assert frame.VAL.tolist() == [-3.25, 11.0, 1.0, 2.0, -112.5]
    assert frame.STD.tolist() == [0.01, 0.5, 0.25, 0.25, 0.25]
    assert frame.PRN.tolist() == ["G05", "C19", "G", "G", "E"]
    assert frame.iloc[-1][["SITE", "OBS1", "OBS2", "UNIT"]].tolist() == ["ALGO", "C1X", "C5X", "ns"]
    assert (frame.END - frame.BEGIN == 86400).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (WRITTEN[:-40], "cut short|line"),
        (re.sub(r"(\d)\.(\d{4})", r"\1,\2", WRITTEN), r"line \d+: cannot read"),
        (re.sub(r"\d\.\d{4} ", "   nan ", WRITTEN), r"line \d+: cannot read"),
        (solution().decode(), "no bias"),
        ("text", "not Bias-SINEX"),
    ],
    ids=["cut", "comma", "nan", "empty", "other"],
)
def test_a_bad_bias_file_says_why(text, cause):
    with pytest.raises(InputError, match=cause):
        read_bias_sinex(text.encode())


@pytest.mark.parametrize("saved", SAVED_AS)
def test_codes_two_files_together_give_the_civil_pair(saved):
    p1_p2 = dcb(
        "P1-P2", ("G05", 4.0), ("R02", 2.0), ("G     ALGO 40104M002", -7.0), ("R02   ALGO 40104M002", 1.0)
    )
    tables = [read_dcb(SAVED_AS[saved](text)) for text in (p1_p2, dcb("P1-C1", ("G05", 1.5)))]
    assert values(bias_table(row.bias for row in tables[0])) == {
        "G05 G C1W-C2W": 4.0,
        "R02 R C1P-C2P": 2.0,
        "ALGO G C1W-C2W": -7.0,
    }
    assert values(PublishedBiases(tables).at(START_MS, []))["G05 G C1C-C2W"] == 2.5


def test_more_pairs_than_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr("streamion.formats.bias_tables.MAX_PAIRS", 3)
    rows = [("OSB", "G05", "", code, 1, 1.0) for code in ("C1C", "C1W", "C2W", "C5Q")]
    assert len(read_bias_sinex(solution(*rows[:3]))) == 3
    with pytest.raises(InputError, match="limit of 3 pairs"):
        read_bias_sinex(solution(*rows))


@given(
    st.sampled_from(
        [(read_dated_bias_sinex, WRITTEN), (read_dcb, dcb("P1-P2", ("G05", 4.0), ("G     ALGO", 1.0)))]
    ),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.text(" \n.-09GCe", max_size=6)), max_size=4),
)
def test_damage_gives_a_result_or_an_input_error(sample, edits):
    read, text = sample
    for share, length, new in edits:
        at = int(share * len(text))
        text = text[:at] + new + text[at + length :]
    with contextlib.suppress(InputError):
        assert np.isfinite(PublishedBiases([read(text.encode())]).at(START_MS, ["ALGO"]).dcb_ns).all()


def spread_ns(first, second, pair):
    first, second = values(first), values(second)
    differences = [first[key] - second[key] for key in first if key in second and key[3:] == f" {pair}"]
    assert len(differences) >= 22
    return np.std(differences)


@pytest.mark.slow
def test_the_centres_agree_whichever_form_they_publish(data):
    """Satellite biases spread over 5 ns, so a wrong sign or signal would show."""
    early, late = data / "2020-001/reference", data / "2024-035/reference"
    monthly = bias_table(
        derived_pairs(row.bias for path in early.glob("*.DCB.Z") for row in read_dcb(read_file(path)))
    )
    wuhan = read_bias_sinex(read_file(next(early.glob("WUM*"))))
    assert spread_ns(monthly, read_ionex(read_file(early / "codg0010.20i.Z")).biases, "G C1W-C2W") < 0.1
    assert spread_ns(monthly, wuhan, "G C1C-C2W") < 0.5
    cas, code = (read_bias_sinex(read_file(next(late.glob(name)))) for name in ("CAS*", "COD*OSB*"))
    code_maps = read_ionex(read_file(next(late.glob("COD*GIM*"))))
    assert spread_ns(code, code_maps.biases, "G C1W-C2W") < 0.15
    assert spread_ns(cas, code, "G C1C-C2W") < 1.0  # they publish values 2 ns apart for six satellites
    assert spread_ns(cas, code, "E C1C-C5Q") < 0.5
