"""Real RTCM recordings, through the real commands."""

import gzip
import time
from collections import defaultdict

import numpy as np
import pytest

from streamion.formats.rtcm.frames import FrameReader, frame
from tests.support import products
from tests.support.namespace import network_namespace
from tests.support.processes import COMMAND, Running, streamion

pytestmark = pytest.mark.slow


def recording(data, name):
    return data / "rtcm" / f"{name}.rtcm3.gz"


def test_rtklibs_caster_yields_slant_tec_for_three_systems(data, program, tmp_path):
    stream = gzip.decompress(recording(data, "obs/str2_msm4_22min").read_bytes())
    with network_namespace(program) as inside:
        server = inside.start_str2str_caster(2101, "STR2", "me:secret")
        arguments = (
            "run",
            "ntrip://me:secret@127.0.0.1:2101/STR2",
            "--date",
            "2018-07-12",
            "--out",
            tmp_path,
        )
        with Running(*arguments, command=inside.command(*COMMAND)) as service:

            def greeted():
                server.stdin.write(stream[:2000])
                return "1 of 1 streams" in service.log

            service.until(greeted)
            for start in range(0, len(stream), 4000):
                server.stdin.write(stream[start : start + 4000])
                time.sleep(0.03)
            path = tmp_path / "stec" / "STR2_2018-07-12.csv"
            service.until(lambda: path.exists() and "T23:58:42Z" in path.read_text())
            service.stop()
            assert "secret" not in service.log
    high = [
        row
        for row in products.slant_tec(tmp_path)
        if row["time"] > "2018-07-12T23:55" and float(row["elevation_deg"]) > 30
    ]
    for system in "GEC":
        vtec_tecu = [float(row["vtec_tecu"]) for row in high if row["satellite"][0] == system]
        assert len(vtec_tecu) >= 7 and 2 < np.median(vtec_tecu) < 15


@pytest.fixture(scope="module")
def weekroll(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("weekroll")
    streamion(
        "replay",
        recording(data, "obs/str1_msm7_weekroll"),
        recording(data, "obs/str2_msm4_weekroll"),
        "--out",
        out,
    )
    return products.slant_tec(out, "STR1_MSM7_WEEKROLL"), products.slant_tec(out, "STR2_MSM4_WEEKROLL")


def test_arcs_cross_the_end_of_the_week(weekroll):
    for rows in weekroll:
        before, after = (
            {row["arc"] for row in rows if row["time"] == at}
            for at in ("2018-07-14T23:59:12Z", "2018-07-15T00:00:12Z")
        )
        assert len(before) > 20 and len(before - after) <= 1


def test_two_receivers_70_m_apart_see_the_same_change_of_slant_tec(weekroll):
    other = {(row["time"], row["satellite"]): row for row in weekroll[1]}
    arcs = defaultdict(list)
    for row in weekroll[0]:
        if twin := other.get((row["time"], row["satellite"])):
            arcs[row["arc"], twin["arc"]].append(float(row["phase_tecu"]) - float(twin["phase_tecu"]))
    changes = np.concatenate(
        [np.subtract(differences, np.mean(differences)) for differences in arcs.values()]
    )
    assert len(changes) > 700 and products.rms(changes) <= 0.2


def test_glonass_waits_for_its_channels_and_says_why(data, tmp_path):
    payloads = FrameReader().feed(gzip.decompress(recording(data, "obs/str2_msm4_22min").read_bytes()))
    for name, left_out in [("whole", None), ("bare", 1020)]:
        kept = (payload for payload in payloads if int.from_bytes(payload[:2]) >> 4 != left_out)
        (tmp_path / f"{name}.bin").write_bytes(b"".join(map(frame, kept)))
        said = streamion("replay", tmp_path / f"{name}.bin", "--out", tmp_path / name)
        assert ("GLONASS channel unknown" in said) == bool(left_out)
        assert any(row["satellite"][0] == "R" for row in products.slant_tec(tmp_path / name)) != bool(
            left_out
        )


def test_a_bare_stream_says_what_is_missing_and_then_runs(data, tmp_path):
    rome = recording(data, "obs/roma_msm5_45min")
    said = streamion("replay", rome, "--out", tmp_path, status=1)
    assert all(
        hint in said for hint in ("--date", "--position ROMA_MSM5_45MIN=X,Y,Z", "ephemerides are missing")
    )
    position = "roma_msm5_45min=4649404,1029617,4228992"
    streamion(
        "replay", rome, recording(data, "ssr/roma_corr_1264_eph"), "--position", position, "--out", tmp_path
    )
    summary = products.summary(tmp_path)
    assert summary["first_time"].startswith("2026-02-06T20:0") and summary["rays"]["used"] > 500


def test_a_change_of_receiver_is_logged_and_no_usable_ray_is_an_error(data, tmp_path):
    inputs = recording(data, "obs/switch_legacy_msm"), recording(data, "eph/eph_short")
    said = streamion("replay", *inputs, "--out", tmp_path, status=1)
    assert "receiver changed from" in said and "position moved" in said
    assert "no ray could be used" in said and "no ephemeris" in said
    assert not list(tmp_path.rglob("*.INX"))
