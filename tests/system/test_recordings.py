"""Real RTCM recordings, through the real commands."""

import math
import time
from collections import defaultdict
from datetime import datetime

import numpy as np
import pytest

from streamion.formats.rtcm.frames import frame
from streamion.gnss.time import WEEK_MS, gps_ms, iso_utc
from tests.support import products
from tests.support.namespace import network_namespace
from tests.support.processes import COMMAND, Running, streamion
from tests.support.rtcm_streams import payloads_of, pyrtcm_cells, recorded, without
from tests.support.scripted import ScriptedCaster
from tests.support.watched import Watched, levelled_tecu, links, relayed

pytestmark = pytest.mark.slow


def recording(data, name):
    return data / "rtcm" / f"{name}.rtcm3.gz"


def at_ms(*calendar):
    return gps_ms(datetime(*calendar))


def test_rtklibs_caster_yields_slant_tec_for_three_systems(data, program, tmp_path):
    stream = recorded(data, "str2_msm4_22min")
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
    for name, left_out in [("whole", None), ("bare", 1020)]:
        (tmp_path / f"{name}.bin").write_bytes(without(recorded(data, "str2_msm4_22min"), left_out))
        said = streamion("replay", tmp_path / f"{name}.bin", "--out", tmp_path / name)
        assert ("GLONASS channel unknown" in said) == bool(left_out)
        assert any(row["satellite"][0] == "R" for row in products.slant_tec(tmp_path / name)) != bool(
            left_out
        )


def test_a_bare_stream_says_what_is_missing_and_then_runs(data, tmp_path):
    rome = recording(data, "obs/roma_msm5_45min")
    said = streamion("replay", rome, "--out", tmp_path, status=1)
    assert "--date" in said and "ephemerides are missing" in said
    streamion("replay", rome, recording(data, "ssr/roma_corr_1264_eph"), "--out", tmp_path)
    summary = products.summary(tmp_path)
    assert summary["first_time"].startswith("2026-02-06T20:0") and summary["rays"]["used"] > 500
    [station] = summary["stations"].values()
    assert math.dist(station["position_m"], (4649386, 1029611, 4229029)) < 20


def test_a_change_of_receiver_is_logged_and_no_usable_ray_is_an_error(data, tmp_path):
    inputs = recording(data, "obs/switch_legacy_msm"), recording(data, "eph/eph_short")
    said = streamion("replay", *inputs, "--out", tmp_path, status=1)
    assert "receiver changed from" in said and "position moved" in said
    assert "no ray could be used" in said and "no ephemeris" in said
    assert not list(tmp_path.rglob("*.INX"))


def test_every_second_of_the_week_end_is_solved_and_an_orbit_two_days_old_is_not_used(data, tmp_path):
    stream = recording(data, "obs/str1_msm7_weekroll")
    streamion("replay", stream, "--interval", 1, "--systems", "E", "--background", "none", "--out", tmp_path)
    summary, found = products.summary(tmp_path), links(tmp_path, "STR1_MSM7_WEEKROLL")
    assert (summary["epochs"], summary["first_time"]) == (1126, "2018-07-14T23:50:00Z")  # 23:50:18 GPS
    assert summary["left_out"]["no ephemeris for this time"] == ["E12"] and "E12" not in found
    assert sum(len(rows) == 1126 and rows[0]["arc"] == rows[-1]["arc"] for rows in found.values()) >= 3


def test_a_casters_chunks_may_cut_through_frames_and_come_a_byte_at_a_time(data, tmp_path):
    reply = recorded(data, "bcep_dlr_rtcm3eph01")

    def in_pieces(size):
        def script(visit):
            for start in range(0, 0 if visit.number else len(reply), size):
                visit.send(reply[start : start + size])
            visit.pause(None)

        return script

    with (
        ScriptedCaster({"WHOLE": in_pieces(len(reply)), "BYTES": in_pieces(1)}) as caster,
        Watched(tmp_path, *caster.urls, "--date", "2019-02-06", "--background", "none") as service,
    ):
        sight = service.look_until(lambda sight: all(row["reconnects"] for row in sight.streams.values()))
        service.stop()
    assert [(row["frames"], row["bad_frames"]) for row in sight.streams.values()] == [(470, 0)] * 2


def test_in_a_live_stream_glonass_begins_when_its_channels_come(data, tmp_path):
    payloads = payloads_of(recorded(data, "str2_msm4_22min"))[:3300]
    early, late = (b"".join(map(frame, part)) for part in (payloads[:2300], payloads[2300:]))
    with relayed(tmp_path, ["STR2"], at_ms(2018, 7, 12), "--background", "none") as (service, relays):
        relays["STR2"].put(without(early, 1020))
        service.reached(at_ms(2018, 7, 12, 23, 43, 30))
        sight = service.look_until(lambda sight: sight.streams["STR2"]["discarded"])
        relays["STR2"].put(late)
        service.reached(at_ms(2018, 7, 12, 23, 46))
        service.stop()
    assert "GLONASS channel unknown" in sight.stations["STR2"]["reason"] and sight.logged("STR2", "channel")
    assert "glonass_channel" in sight.causes("satellite_left_out")
    times = [row["time"] for row in products.slant_tec(sight.out) if row["satellite"][0] == "R"]
    assert len(times) > 20 and min(times) > sight.status["time"]


def test_beidou_slant_tec_rests_on_the_frequency_of_b1i(data, tmp_path):
    """An arc's first value is its code's, worked out here from what pyrtcm reads."""
    stream, start_ms = recorded(data, "plain"), at_ms(2024, 8, 18, 21, 14, 25)
    with relayed(tmp_path, ["DARE"], start_ms, "--interval", 1, "--background", "none") as (service, relays):
        relays["DARE"].put(b"".join(map(frame, payloads_of(stream, 1006, 1042))) + stream)
        service.reached(start_ms + 5000)
        service.stop()
    code_m = {
        (iso_utc(start_ms - start_ms % WEEK_MS + (int.from_bytes(payload[3:7]) >> 2) + 14_000), link): code_m
        for payload in payloads_of(stream, 1127)
        for link, code_m, *_ in pyrtcm_cells(payload)
    }
    second_hz = {"6I": 1268.52e6, "7I": 1207.14e6}
    firsts = [rows[0] for name, rows in links(service.out, "DARE").items() if name[0] == "C"]
    assert len(firsts) >= 6 and any(link.endswith("7D") for _, link in code_m)
    for row, tecu in zip(firsts, levelled_tecu(firsts), strict=True):
        first, second = row["signals"][1:].split("-C")
        first_m, second_m = (code_m[row["time"], f"{row['satellite']} {each}"] for each in (first, second))
        metres_per_tecu = 40.3e16 * (second_hz[second] ** -2 - 1561.098e6**-2)
        assert first == "2I" and tecu == pytest.approx((second_m - first_m) / metres_per_tecu, abs=0.01)


def test_legacy_msm5_and_msm7_together_give_what_msm7_gives_alone(data, tmp_path):
    stream, start_ms = recorded(data, "legacy_msm5_msm7_together"), at_ms(2026, 7, 5, 16, 38, 21)
    streams = {"ALL": stream, "MSM7": without(stream, 1004, 1012, 1075, 1085, 1095, 1125)}
    with relayed(tmp_path, streams, start_ms, "--interval", 1, "--background", "none") as (service, relays):
        for name, relay in relays.items():
            relay.put(b"".join(map(frame, payloads_of(stream, 1005, 1046))) + streams[name])
        service.reached(start_ms + 18_000)
        sight = service.look_until(lambda sight: sight.metric("discarded_total", cause="repeated"))
        service.stop()
    mine, alone = (products.slant_tec(sight.out, name)[:60] for name in streams)
    assert len(mine) == 60 and mine == alone
    assert len({(row["time"], row["satellite"]) for row in mine}) == len(mine)
