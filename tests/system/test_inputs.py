"""`streamion replay` on files and folders as people really have them."""

import gzip
import hashlib
import os
import resource
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import hatanaka
import numpy as np
import pytest

from streamion.archive.inputs import Input, InputReport, Reading, find_files, read_input, rinex_station
from streamion.formats.rtcm.encode import encode_date, encode_ephemeris
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, satellite_name, signal_id
from streamion.simulate.simulation import Simulation
from tests.support import products
from tests.support.observation_text import (
    POSITION_M,
    SAVED_AS,
    START_MS,
    epoch_2,
    epoch_3,
    event,
    header,
    labelled,
    position_line,
    receiver_line,
    simple_3,
    types_2,
    types_3,
)
from tests.support.orbits import GLONASS
from tests.support.processes import COMMAND, streamion

SIMULATION = Simulation(5, START_MS, systems="G", interval_ms=1000)
A, B, C, D, E = SIMULATION.sites
END_S = 720
TYPES = "C1C L1C C2W L2W"
MEMORY_CAP_BYTES = 1400 << 20


@cache
def observed(at_s):
    return SIMULATION.observe(START_MS + 1000 * at_s)


def records(station, at_s, types=TYPES, missing=None):
    """Every second minute one satellite has no L2 phase, and no satellite ever has C1W."""
    cells, found = observed(at_s)[station], {}
    cycles = cells.phase_m * cells.frequency_hz / SPEED_OF_LIGHT_M_S
    for satellite in np.unique(cells.satellite).tolist():
        values = {}
        for name in ("1C", "2W"):
            (row,) = np.flatnonzero((cells.satellite == satellite) & (cells.signal == signal_id(name)))
            values |= {f"C{name}": cells.code_m[row], f"L{name}": cycles[row]}
        if not found and at_s % 120 == 0:
            del values["L2W"]
        found[satellite_name(satellite)] = [values.get(kind, missing) for kind in types.split()]
    return found


def head(station, types=TYPES, version=3.04):
    listed = types_3("G", types) if version >= 3 else types_2(types)
    text = header(listed, version=version).replace(f"{'TEST':20}", f"{station:20}")
    return text.replace(position_line(POSITION_M), position_line(SIMULATION.sites[station]))


def body(station, start_s=0, stop_s=END_S, step_s=30, epoch=epoch_3, **how):
    return "".join(epoch(at_s, **records(station, at_s, **how)) for at_s in range(start_s, stop_s, step_s))


def folder_of(folder, files):
    orbits = b"".join(map(encode_ephemeris, SIMULATION.ephemerides(START_MS)))
    folder.mkdir()
    for name, content in (files | {"orbits": encode_date(START_MS) + orbits}).items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def replay_arguments(folder):
    return "replay", folder, "--out", folder / "out", "--background", "none"


@pytest.mark.slow
def test_other_rates_splits_events_zeros_and_cuts_give_the_results_of_plain_files(tmp_path):
    plain = folder_of(tmp_path / "plain", {name: head(name) + body(name) for name in SIMULATION.sites})
    other_order, with_c1w = "L2W C2W L1C C1C", f"C1W {TYPES}"
    files = {
        "1 s, first part": gzip.compress((head(A) + body(A, 0, 100, 1)).encode()),
        "1 s, second part": head(A) + body(A, 100, END_S, 1),
        "15 s, overlapping.csv": hatanaka.rnx2crx((head(B) + body(B, 300, END_S, 15)).encode()),
        "15 s, overlapping.sp3": SAVED_AS["lower case"](head(B) + body(B, 0, 450, 15)),
        "events": head(C)
        + body(C, 0, 300)
        + event(5)
        + event(4, labelled("Other types from here on", "COMMENT"), types_3("G", other_order))
        + body(C, 300, types=other_order),
        "zeros": SAVED_AS["bom"](head(D, with_c1w) + body(D, types=with_c1w, missing=0.0)),
        "cut": SAVED_AS["crlf"](head(E, "C1 L1 P2 L2", 2.11) + body(E, 0, END_S + 30, epoch=epoch_2))[:-90],
    }
    real = folder_of(tmp_path / "real", files)
    streamion(*replay_arguments(plain))
    assert f"{real}/cut: last epoch cut short and left out (1)" in streamion(*replay_arguments(real))
    assert all(each["rays_used"] for each in products.summary(real / "out")["stations"].values())
    wanted, made = (products.product_bytes(folder / "out") for folder in (plain, real))
    assert [name for name in wanted.keys() | made.keys() if wanted.get(name) != made.get(name)] == [
        "summary.json"
    ]


@pytest.mark.slow
def test_bad_and_huge_files_are_named_and_the_rest_is_used_under_a_memory_cap(tmp_path):
    navigation = labelled(f"{3.04:9.2f}{'':11}N", "RINEX VERSION / TYPE") + labelled("", "END OF HEADER")
    files = {
        "a": head(A) + body(A, 0, 300) + event(4, receiver_line("ANOTHER")) + body(A, 300),
        "b": head(B) + body(B).replace("> 2024 03 01 00 05  0", "> 2094 03 01 00 05  0"),
        "namesake": head(C).replace(C, B) + body(C),
        "bomb": gzip.compress(bytes(16 << 20)) * 256,
        "endless navigation": gzip.compress(navigation.encode() + b"ab\n" * 20_000_000, 1),
        "endless header": head(D).replace("END OF HEADER", "COMMENT") + labelled("", "COMMENT") * 10_000,
        "list": "ROOF,50.8,4.36,158\nMAST,50.9,4.3x,160\nYARD,50.7,4.37,150\n",
    }
    folder = folder_of(tmp_path / "in", files)
    (folder / "loop").symlink_to("loop")
    os.mkfifo(folder / "pipe")
    for name, size in [("film", 1500 << 20), ("disk image", 2 << 30)]:
        with (folder / name).open("wb") as file:
            file.truncate(size)
    done = subprocess.run(
        [*COMMAND, *replay_arguments(folder)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP_BYTES,) * 2),
    )
    assert done.returncode == 3, done.stderr
    causes = {
        "bomb": "it expands more than 50 times",
        "disk image": "it is larger than the limit of 1536 MiB",
        "endless header": "it is cut short, or has no END OF HEADER in its first 10,000 lines",
        "endless navigation": "it has more than the limit of 2,000,000 lines",
        "film": "it does not fit in the memory",
        "list": "line 2: '4.3X' is not a number",
        "loop": "Too many levels of symbolic links",
        "namesake": f"its station is called {B} like that of {folder}/b, but stands elsewhere",
    }
    assert done.stdout.count("Unreadable:") == len(causes)
    for name, cause in causes.items():
        assert f"Unreadable: {folder}/{name}: {cause}" in done.stdout
    assert f"{A}: receiver changed from 'FIRST RECEIVER' to 'ANOTHER'" in done.stderr
    assert f"{folder}/b: epochs with a wild time stamp left out (1)" in done.stdout
    summary = products.summary(folder / "out")
    assert summary["epochs"] == END_S // 30 and summary["stations"][B]["rays_used"]


@pytest.mark.slow
def test_a_mistyped_config_key_gets_its_line_and_a_suggestion(tmp_path):
    (tmp_path / "c.toml").write_bytes(b"# Z\xfcrich\x85\r\n\r\nIntervall_s = 15\r\n")
    said = streamion("replay", ".", "--config", "c.toml", status=2, cwd=tmp_path)
    assert "c.toml, line 3: unknown key intervall_s. Did you mean interval_s?" in said


@pytest.mark.parametrize(
    ("marker", "file", "station"),
    [
        ("BRUS 13101M004", "kour3010.03o", "BRUS"),
        ("Kourou", "kour3010.03o.gz", "KOUR"),
        ("Gold Coast", "gcst0100.24o", "GCST"),
        ("GOLD COAST", "gcst0100.24o", "GCST"),
        ("Gold Coast", "data", "GOLD_COAST"),
        ("ALGO CACS-GSD 883160 Algonquin Park", "data", "ALGO"),
        ("BELE", "BELE01BRA_R_20240100000_01D_30S_MO.rnx", "BELE01BRA"),
        ("Kourou", "data", "KOUROU"),
        ("", "roof top.rnx", "ROOF_TOP"),
    ],
)
def test_a_file_name_counts_only_by_the_convention_or_without_a_marker(marker, file, station):
    assert rinex_station(marker, Path(file)) == station


def test_garbled_glonass_sets_do_not_decide_a_channel():
    sets = [replace(GLONASS, channel=channel) for channel in (-4, -4, 3, 99, 99, 99)]
    zeroed = replace(GLONASS, channel=0, position_m=(0.0, 0.0, 0.0))
    found = Input(InputReport(Path()), ephemerides=[*sets, zeroed, zeroed, zeroed])
    assert found.glonass_channels == {GLONASS.satellite: -4}


def test_links_that_lead_in_a_ring_give_each_file_once(tmp_path):
    for name, other in ("ab", "ba"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "link").symlink_to(f"../{other}")
        (tmp_path / name / f"{name}.rnx").touch()
    assert [path.name for path in find_files([tmp_path])] == ["a.rnx", "b.rnx"]


def test_a_pipe_is_hashed_by_what_came_through_it():
    content, (reading, writing) = simple_3().encode(), os.pipe()
    os.write(writing, content)
    os.close(writing)
    report = read_input(Path(f"/dev/fd/{reading}"), Reading()).report
    os.close(reading)
    assert (report.status, report.sha256) == ("used", hashlib.sha256(content).hexdigest())
