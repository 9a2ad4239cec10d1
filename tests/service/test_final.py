import os
import re
import shutil
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamion
from streamion.gnss.time import HOUR_MS, gps_ms
from streamion.store.maps import read_maps, read_states
from tests.support import products
from tests.support.excerpts import write_excerpt
from tests.support.processes import Running
from tests.support.processes import streamion as command
from tests.support.recordings import write_recordings
from tests.support.simulation import BiasJump, Simulation

pytestmark = pytest.mark.slow

MIDNIGHT_MS = gps_ms(datetime(2020, 1, 2))


def final_bytes(out):
    paths = [*out.rglob("*FIN_*"), *out.rglob("*.final.*"), *out.glob("stec/*")]
    return {path.relative_to(out): path.read_bytes() for path in paths}


def test_a_killed_replay_ends_as_an_unbroken_one_and_never_mixes_with_real_time(tmp_path):
    write_recordings(tmp_path / "in", Simulation(3, MIDNIGHT_MS - 600_000, systems="G"), 25)
    (tmp_path / "config.toml").write_text("background = 'none'\n[files]\ncheckpoint_s = 0.2\n")
    replay = ("replay", tmp_path / "in", "--config", tmp_path / "config.toml", "--out")
    whole, killed = tmp_path / "whole", tmp_path / "killed"
    assert "final, not real-time" in command(*replay, whole, "--final")
    with Running(*replay, killed, "--final") as process:
        process.until(lambda: list(killed.glob("coefficients/*.final.jsonl")))
    assert not streamion.open(killed).real_time
    assert "holds a replay with --final" in command(*replay, killed, status=1)
    command(*replay, killed, "--final")
    assert products.product_bytes(killed) == products.product_bytes(whole)
    assert final_bytes(killed) == final_bytes(whole)
    assert len(list(killed.glob("stec/*"))) == 6 and not (killed / "state/final").exists()
    assert products.summary(whole)["real_time"] is False
    tec = streamion.open(whole).slant_tec()
    assert tec.attrs["real_time"] is False
    level_tecu = (tec.stec_tecu - tec.phase_tecu).groupby([tec.station, tec.arc])
    assert level_tecu.size().max() > 45 and level_tecu.agg(np.ptp).max() < 0.003  # across midnight too


@pytest.fixture(scope="module")
def arequipa(data, tmp_path_factory):
    """Four hours of two receivers that share a site, in real time, and final with the last hours added."""
    folder = tmp_path_factory.mktemp("arequipa")
    replay = ("replay", folder / "in", data / "2020-001/orbits", "--systems", "GR", "--out")
    for hours in [(5, 6), (6, 9)]:
        for path in sorted(data.glob("2020-001/obs/ARE[GQ]*")):
            write_excerpt(path, folder / "in", *hours)
        command(*replay, folder / "final", "--final")
    command(*replay, folder / "real")
    assert "made without --final" in command(*replay, folder / "real", "--final", status=1)
    return folder


def test_areg_and_areq_agree_better_than_in_real_time(arequipa):
    def spread_tecu(out):
        tec = streamion.open(out).slant_tec().query("elevation_deg > 15")
        tec = tec[tec.satellite.str[0] == "G"]
        both = tec.pivot(index=["time", "satellite"], columns="station", values="stec_tecu").dropna()
        assert len(both) > 2500
        return (both.AREG - both.AREQ).std()

    assert spread_tecu(arequipa / "final") < min(0.84, spread_tecu(arequipa / "real"))


def test_final_maps_have_the_real_time_epochs_and_are_good_from_the_first(arequipa):
    [real_time], [final] = (list(arequipa.glob(f"final/maps/*{kind}_*")) for kind in ("RTS", "FIN"))
    assert real_time.read_bytes() == (arequipa / "real/maps" / real_time.name).read_bytes()
    before, after = read_maps(real_time), read_maps(final)
    assert after.time_ms.tolist() == before.time_ms.tolist()
    assert set(read_states(final, after.time_ms.tolist())) == {"good"}
    sigmas_tecu = np.array([after.sigma_tecu[0], before.sigma_tecu[0]])
    assert np.divide(*sigmas_tecu.mean(axis=(1, 2))) < 0.8
    assert np.divide(*after.grid.sample(sigmas_tecu, *np.radians([-16.5, -71.5]))) < 0.5  # over Arequipa
    assert set(streamion.open(arequipa / "final").biases(final=True).station.values) == {"AREG", "AREQ"}


def test_calibrated_tec_gives_the_same_answer(data, arequipa):
    final = streamion.open(arequipa / "final").slant_tec()
    tec = streamion.calibrated_tec(arequipa / "in", data / "2020-001/orbits", systems="GR")
    both = final.merge(tec, on=["station", "time", "satellite"])
    assert len(both) > 0.995 * max(len(final), len(tec))
    assert products.rms(both.stec_tecu_x - both.stec_tecu_y) < 0.02


def test_two_receivers_70_m_apart_see_the_same_change_of_slant_tec(data, tmp_path):
    command("replay", *sorted(data.glob("rtcm/obs/str?_msm?_weekroll*")), "--final", "--out", tmp_path)
    one, other = (rays for _, rays in streamion.open(tmp_path).slant_tec().groupby("station"))
    both = one.merge(other, on=["time", "satellite"])
    apart_tecu = both.stec_tecu_x - both.stec_tecu_y
    changes_tecu = apart_tecu - apart_tecu.groupby([both.arc_x, both.arc_y]).transform("mean")
    assert len(both) > 700 and products.rms(changes_tecu) <= 0.2


def test_a_bias_jump_is_followed_and_a_monitor_station_has_no_influence(tmp_path):
    start_ms = MIDNIGHT_MS + 6 * HOUR_MS
    jump = BiasJump("SIM001", start_ms + HOUR_MS // 2)
    write_recordings(tmp_path / "in", Simulation(4, start_ms, systems="G", faults=[jump]), 75)
    config = "background = 'none'\ninterval_s = 60\n"
    config += "[[regions]]\nname = 'alps'\nsouth_deg = 44\nnorth_deg = 48\nwest_deg = 6\neast_deg = 14\n"
    (tmp_path / "with.toml").write_text(f"monitor = ['SIM004']\n{config}")
    (tmp_path / "without.toml").write_text(f"{config}[files]\nslant_tec = false\n")
    for name in ("with", "without"):
        settings = ("--config", tmp_path / f"{name}.toml", "--out", tmp_path / name)
        command("replay", tmp_path / "in", "--final", *settings)
        (tmp_path / "in/SIM004.rtcm3").unlink(missing_ok=True)

    held_out, absent = streamion.open(tmp_path / "with"), streamion.open(tmp_path / "without")
    assert held_out.maps(final=True).vtec_tecu.equals(absent.maps(final=True).vtec_tecu)
    assert absent.regional_maps(final=True)["alps"].sizes["time"] == 6
    assert absent.slant_tec_at("2020-01-02T06:30Z", 46, 10, 40, 0, final=True).notna().all().all()
    assert not (tmp_path / "without/stec").exists()
    assert held_out.slant_tec("SIM004").stec_tecu.notna().all()
    tec = held_out.slant_tec("SIM001").query("elevation_deg > 30")
    before, after = tec[tec.time < "2020-01-02T06:29Z"], tec[tec.time > "2020-01-02T06:45Z"]
    moved_tecu = after.groupby("satellite").bias_tecu.mean() - before.groupby("satellite").bias_tecu.mean()
    assert moved_tecu.median() == pytest.approx(28.5, abs=2)  # 10 ns


def test_the_timers_script_fills_an_outage_from_late_files(data, arequipa, tmp_path):
    out = shutil.copytree(arequipa / "real", tmp_path / "out")
    for table in out.glob("stec/*"):
        lines = table.read_text().splitlines(keepends=True)
        table.write_text("".join(line for line in lines if not re.match("2020-01-01T0(5:[23]|7|8)", line)))
    (tmp_path / "config.toml").write_text("systems = 'G'\n")

    def final_states():
        script = Path(__file__).parents[2] / "services/final/final.sh"
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        arguments = ["sh", script, tmp_path / "config.toml", out, "2020-01-01"]
        subprocess.run(arguments, env=os.environ | {"PATH": path}, check=True)
        return streamion.open(out).maps(final=True).state.values.tolist()

    assert "degraded" in final_states()[:4]
    late = shutil.copytree(data / "2020-001/orbits", out / "late/2020-01-01")
    shutil.copy(arequipa / "in/AREG_5.rnx", late)
    assert final_states() == ["good"] * 7
    assert streamion.open(out).real_time and list(out.glob("coefficients/2020-01-01.final.jsonl"))


def test_an_arc_with_impossible_tec_is_left_out_and_named(arequipa, tmp_path):
    (tmp_path / "in").mkdir()
    for path in arequipa.glob("real/stec/*"):
        table = pd.read_csv(path).query("time < '2020-01-01T06'")
        if path.name.startswith("AREG"):  # an arc between two marks
            brief = (table.satellite == "G02") & table.time.str.contains("T05:5[12]")
            table.loc[brief, ["stec_tecu", "phase_tecu", "arc"]] -= 250
        table.to_csv(tmp_path / "in" / path.name, index=False)
    places = [f"--position={name}=-16.4655,-71.4928,2489" for name in ("AREG", "AREQ")]
    said = command("replay", tmp_path / "in", *places, "--final", "--out", tmp_path / "out")
    tec = streamion.open(tmp_path / "out").slant_tec()
    assert "AREG: 4 rows of G02 left out: impossible TEC" in said
    assert len(tec) > 1000 and (tec.stec_tecu > -10 - 3 * tec.sigma_tecu).all()
