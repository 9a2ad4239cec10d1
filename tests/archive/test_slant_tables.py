import gzip

import hatanaka
import numpy as np
import pandas as pd
import pytest

from streamion.archive.inputs import Reading, read_input
from streamion.archive.playback import Archive
from streamion.arcs.station_side import StationSide
from streamion.formats.epoch_grid import MOVED
from streamion.gnss.epochs import Rays
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import iso_utc, parse_utc
from tests.support.observation_text import POSITION_M, SAVED_AS
from tests.support.processes import streamion

START_MS = parse_utc("2024-02-29T23:49:42Z")
HEADER = "time,satellite,signals,arc,elevation_deg,azimuth_deg,stec_tecu\n"


def table(epochs=range(3), late_ms=0, arc=lambda at: 7):
    rows = (
        f"{iso_utc(START_MS + 30_000 * at + late_ms)},{name},{signals},{arc(at)},"
        f"45.5,270.25,{tecu + at / 100:.2f}\n"
        for at in epochs
        for name, signals, tecu in [("G05", "C1W-C2W", -12.5), ("E11", "C1X-C5X", 30.0)]
    )
    return HEADER + "".join(rows)


def read(folder, content, name="ROOF_2024-02-29.csv", **reading):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_input(folder / name, Reading(**reading))


def rays_of(folder):
    side = StationSide(Orbits())
    side.locate("ROOF", POSITION_M)
    with Archive(Reading()) as archive:
        archive.read([folder])
        epochs = list(archive.epochs(side))
    assert not any(station.problems for epoch in epochs for station in epoch.stations)
    rays = Rays.concat([epoch.rays for epoch in epochs])
    return rays.take(rays.satellite == 5)


def test_rows_become_rays_without_orbits(tmp_path):
    read(tmp_path, table(range(20)))
    rays = rays_of(tmp_path)
    assert rays.levelled_tecu == pytest.approx(-12.5 + np.arange(20) / 100)
    assert np.degrees([rays.elevation_rad[0], rays.azimuth_rad[0]]) == pytest.approx([45.5, 270.25])
    assert rays.rate_tecu_min[1:] == pytest.approx(0.02) and rays.young.sum() == 10


def test_a_table_of_phase_alone_gives_its_changes_and_no_level(tmp_path):
    read(tmp_path, table(range(20)).replace("stec_tecu", "phase_tecu"))
    rays = rays_of(tmp_path)
    assert rays.phase_tecu == pytest.approx(np.arange(20) / 100) and len(set(rays.arc)) == 1
    assert np.isnan(rays.levelled_tecu).all()
    assert rays.rate_tecu_min[1:] == pytest.approx(0.02) and rays.young.sum() == 10


def test_an_arc_ends_with_its_label_but_not_with_the_day(tmp_path):
    read(tmp_path, table(range(20), arc=lambda at: "a" if at < 5 else "b"))
    read(tmp_path, table(range(20, 30), arc=lambda at: "b"), "ROOF_2024-03-01.csv")
    assert np.unique(rays_of(tmp_path).arc, return_counts=True)[1].tolist() == [5, 25]


def test_the_bias_is_added_back_and_the_phase_is_kept_apart(tmp_path):
    header, *rows = table().splitlines()
    rows = [f"{row},10,{100 + at // 2 / 10}" for at, row in enumerate(rows)]
    read(tmp_path, "\n".join([header + ",bias_tecu,phase_tecu", *rows]))
    rays = rays_of(tmp_path)
    assert rays.levelled_tecu == pytest.approx([-2.5, -2.49, -2.48])
    assert np.diff(rays.phase_tecu) == pytest.approx(0.1)


SPREADSHEETS = {
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "title": lambda text: f"Exported TEC\n\n{text}# end\n".encode(),
    "joined": lambda text: (text + HEADER).encode(),
    "offset": lambda text: text.replace("T23", " 22").replace("Z", "-01:00").encode(),
    "index": lambda text: "".join(
        f"{at or ''},{row}" for at, row in enumerate(text.splitlines(True))
    ).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("saved", SAVED_AS | SPREADSHEETS)
def test_however_it_was_saved_it_reads_the_same(tmp_path, saved):
    found = read(tmp_path, (SAVED_AS | SPREADSHEETS)[saved](table()))
    assert (found.report.reason, found.report.notes) == ("", {})
    assert found.links.to_records().tobytes() == read(tmp_path, table()).links.to_records().tobytes()


@pytest.mark.parametrize(
    ("name", "station"),
    [("roof_2024-02-29.csv.gz", "ROOF"), ("MY_BASE_2019_20240229.csv", "MY_BASE_2019"), ("ROOF.csv", "ROOF")],
)
def test_the_station_is_the_name_before_the_date(tmp_path, name, station):
    assert read(tmp_path, table(), name).report.station == station


def test_times_on_whole_utc_minutes_move_to_the_nearest_epoch(tmp_path):
    found = read(tmp_path, table(late_ms=-12_000), systems="G")
    assert (found.links.time_ms - START_MS).tolist() == [0, 30_000, 60_000]
    assert found.report.notes == {MOVED: 3}


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("azimuth_deg", "az", "it lacks azimuth_deg"),
        ("-12.49", "-1.2e17", "line 4: stec_tecu cannot be -1.2e+17"),
        ("-12.49", "#DIV/0!", "line 4, stec_tecu: '#DIV/0!' is not a number"),
        ("-12.49", "-12,49", "line 4: 8 values under 7 headings"),
        ("45.5", "0.8", "give degrees, not radians"),
        ("2024-02-29T23:49:42Z", "02/03/2024 23:49", "line 2, time"),
        ("C1X-C5X", "L1L5", "line 3, signals"),
        ("E11", "11", "line 3, satellite"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, old, new, reason):
    report = read(tmp_path, table().replace(old, new)).report
    assert report.status == "unreadable" and reason in report.reason


def test_rows_that_are_left_out_are_counted(tmp_path):
    found = read(tmp_path, table().replace("-12.49", "NaN").replace("C1X-C5X", "C5X-C1X", 1) + table([2]))
    assert len(found.links) == 4 and sorted(found.report.notes.values()) == [1, 1, 2]


def test_two_stations_in_one_table_are_never_merged(tmp_path):
    rows = [f"{name},{row}" for name in "AB" for row in table().splitlines(True)[1:]]
    assert "holds 2 stations" in read(tmp_path, "".join([f"station,{HEADER}", *rows])).report.reason
    joined = table() + table().replace("45.5", "44.2")
    assert "several stations" in read(tmp_path, joined).report.reason
    assert len(read(tmp_path, table() + table()).links) == 6


def test_azimuths_in_radians_are_refused(tmp_path):
    four = table() + table().replace("G05", "G06").replace("E11", "E12")
    assert len(read(tmp_path, four).links) == 12
    assert "not radians" in read(tmp_path, four.replace("270.25", "4.72")).report.reason


@pytest.mark.slow
def test_real_tables_replay_and_our_own_give_the_same_again(data, tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("BRUX", "GRAS", "WTZR"):
        lines = gzip.decompress((data / f"2018-308/stec/{name}_2018-11-04.csv.gz").read_bytes())
        (tmp_path / f"in/{name}_2018-11-04.csv").write_bytes(b"".join(lines.splitlines(True)[:500]))
    stations = data / "2018-308/stations.csv"
    assert "the position is missing" in streamion(
        "replay", tmp_path / "in", "--out", tmp_path / "0", status=1
    )
    for source, out in [("in", "1"), ("1/stec", "2")]:
        said = streamion(
            "replay", tmp_path / source, stations, "--background", "none", "--out", tmp_path / out
        )
        assert "3 used" in said
    given, first, second = (
        pd.read_csv(tmp_path / folder / "BRUX_2018-11-04.csv") for folder in ("in", "1/stec", "2/stec")
    )
    assert (first.stec_tecu + first.bias_tecu).to_numpy() == pytest.approx(given.stec_tecu, abs=0.002)
    assert second.stec_tecu.to_numpy() == pytest.approx(first.stec_tecu, abs=0.1)


@pytest.mark.slow
def test_a_stations_rinex_fills_a_gap_in_its_stored_tables(data, tmp_path):
    """The tables lack 00:20 to 00:40, and the RINEX file holds 00:15 to 00:40."""
    text = hatanaka.decompress(next(data.glob("2020-001/obs/BRUX*.crx.gz")).read_bytes())
    starts = [text.index(b"> 2020 01 01 " + time) for time in (b"00 00", b"00 15", b"00 40", b"01 00")]
    (tmp_path / "whole.rnx").write_bytes(text[: starts[3]])
    (tmp_path / "gap.rnx").write_bytes(text[: starts[0]] + text[starts[1] : starts[2]])

    def replayed(*inputs, out):
        orbits = data / "2020-001/orbits/brdc0010.20n.gz"
        streamion(
            "replay", *inputs, orbits, "--systems", "G", "--background", "none", "--out", out, cwd=tmp_path
        )
        return pd.read_csv(tmp_path / out / "stec/BRUX_2020-01-01.csv")

    whole = replayed("whole.rnx", out="1")
    kept = whole[~whole.time.between("2020-01-01T00:19:42Z", "2020-01-01T00:39:12Z")]
    kept.to_csv(tmp_path / "BRUX_2020-01-01.csv", index=False)
    joined = replayed("BRUX_2020-01-01.csv", "gap.rnx", out="2")
    both = whole.merge(joined, on=["time", "satellite"], suffixes=("", "_joined"))
    assert len(kept) < 0.7 * len(whole) and len(both) == len(joined) > 0.99 * len(whole)
    levels_apart_tecu = both.eval("stec_tecu_joined + bias_tecu_joined - stec_tecu - bias_tecu").abs()
    assert levels_apart_tecu[both.time > "2020-01-01T00:40"].max() < 0.01 and levels_apart_tecu.median() < 1
    assert joined.groupby("satellite").arc.nunique().median() == 3
