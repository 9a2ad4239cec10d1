import io
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

import streamion
from streamion.base.errors import InputError
from streamion.filter.receivers import BIAS_JUMPED
from streamion.formats.bias_tables import BiasRow, bias_table
from streamion.gnss.epochs import NetworkEpoch, Rays, StationEpoch
from streamion.gnss.signals import bias_tecu_per_ns, pair_id
from streamion.gnss.time import gps_ms
from streamion.service.final import FinalSlantTec
from streamion.simulate.simulation import Simulation
from streamion.store.state import read_state, write_state
from tests.support import products
from tests.support.excerpts import write_excerpt
from tests.support.processes import Running
from tests.support.processes import streamion as command
from tests.support.recordings import write_recordings

PAIR = pair_id("C1C-C2W")
MIDNIGHT_MS = gps_ms(datetime(2020, 1, 2))


def solution(at, *, arc=1, offset=0.0, bias=np.nan, tie=0.0, generation=0, jumped=False):
    """G05 at one station, with a phase of 100 TECU. Without a `bias` it is tied to the map by `tie`."""
    values = {"satellite": 5, "pair": PAIR, "arc": arc, "phase_tecu": 100, "offset_tecu": offset}
    rays = Rays(*(np.array([values.get(name, 1)], dtype) for name, dtype in Rays.DTYPES.items()))
    time_ms, held = MIDNIGHT_MS + 30_000 * at, not np.isnan(bias)
    half_ns = bias / 2 / bias_tecu_per_ns(0, PAIR)
    rows = [BiasRow(owner, owner == "SITE", 0, PAIR, half_ns, 0.1) for owner in ("G05", "SITE")]
    return SimpleNamespace(
        epoch=NetworkEpoch.of(time_ms, [StationEpoch("SITE", time_ms, None, None, generation, "", rays)]),
        estimate=SimpleNamespace(
            biases=bias_table(rows * held),
            bias_tecu=np.array([bias]),
            station_problems={"SITE": BIAS_JUMPED} if jumped else {},
        ),
        calibrated=SimpleNamespace(
            stec_tecu=np.array([100 + (offset - bias if held else tie)]), sigma_tecu=np.array([9.0])
        ),
    )


def finish(final, out, solutions):
    for each in solutions:
        final.add(each)
    final.write(lambda share: None)
    return [float(row["stec_tecu"]) for row in products.slant_tec(out)]


CASES = {
    "an arc over midnight takes its last offset, and all arcs the last biases": (
        [solution(-3, arc=7, offset=1), solution(-2, offset=9, bias=5), solution(0, offset=4, bias=20)],
        [81, 84, 84],
    ),
    "an arc without biases takes its last tie to the map": (
        [solution(-1, tie=-50), solution(0, tie=-60), solution(1, arc=2, tie=-70)],
        [40, 40, 30],
    ),
    "a swapped receiver keeps its own last biases": (
        [
            solution(0, bias=5),
            solution(1, bias=10),
            solution(2, arc=2, generation=1, bias=40),
            solution(3, arc=2, generation=1, bias=50),
        ],
        [90, 90, 50, 50],
    ),
    "arcs that ended before a bias jumped keep the earlier one": (
        [
            solution(0, bias=5),
            solution(1, arc=2, bias=10),
            solution(2, arc=2, bias=40, jumped=True),
            solution(3, arc=2, bias=50, jumped=True),
        ],
        [90, 50, 50, 50],
    ),
    "a receiver that the filter forgot keeps its last biases": (
        [solution(0, bias=5), solution(1, arc=2, bias=10), solution(2, arc=3, tie=-30)],
        [90, 90, 70],
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("saved_after", [None, 0, 1, 2])
def test_the_final_slant_tec_is_right_with_or_without_a_kill(case, saved_after, tmp_path):
    solutions, expected_tecu = CASES[case]
    final = FinalSlantTec(tmp_path)
    if saved_after is not None:
        for each in solutions[:saved_after]:
            final.add(each)
        final.flush()
        write_state(saved := io.BytesIO(), final.snapshot())
        finish(final, tmp_path, solutions[saved_after:])
        with max(tmp_path.glob("state/final/*")).open("ab") as torn:
            torn.write(b"half a record")
        final = FinalSlantTec(tmp_path)
        final.restore(read_state(saved))
    assert finish(final, tmp_path, solutions[saved_after:]) == pytest.approx(expected_tecu, abs=0.002)


def test_a_new_receiver_never_takes_the_biases_still_published_for_the_old_one(tmp_path):
    old, new = solution(0, bias=10), solution(1, arc=2, generation=1, tie=-55)
    new.estimate.biases = old.estimate.biases
    assert finish(FinalSlantTec(tmp_path), tmp_path, [old, new]) == pytest.approx([90, 45])


def test_lost_rays_are_an_error_and_not_a_shorter_file(tmp_path):
    final = FinalSlantTec(tmp_path)
    finish(final, tmp_path, [solution(-1), solution(0)])
    min(tmp_path.glob("state/final/*")).unlink()
    with pytest.raises(InputError, match="has lost rays"):
        FinalSlantTec(tmp_path).restore(final.snapshot())


@pytest.mark.slow
def test_a_killed_replay_ends_as_an_unbroken_one_and_never_mixes_with_real_time(tmp_path):
    write_recordings(tmp_path / "in", Simulation(3, MIDNIGHT_MS - 600_000, systems="G"), 25)
    (tmp_path / "config.toml").write_text("background = 'none'\n[files]\ncheckpoint_s = 0.2\n")
    replay = ("replay", tmp_path / "in", "--config", tmp_path / "config.toml", "--out")
    whole, killed = tmp_path / "whole", tmp_path / "killed"
    assert "final, not real-time" in command(*replay, whole, "--final")
    with Running(*replay, killed, "--final") as process:
        process.until(lambda: list(killed.glob("state/final/*_2020-01-02")))
    assert not streamion.open(killed).real_time
    assert "holds a replay with --final" in command(*replay, killed, status=1)
    command(*replay, killed, "--final")
    assert products.product_bytes(killed) == products.product_bytes(whole)
    assert len(list(killed.glob("stec/*"))) == 6 and not (killed / "state/final").exists()
    assert products.summary(whole)["real_time"] is False
    assert streamion.open(whole).slant_tec().attrs["real_time"] is False


@pytest.mark.slow
def test_areg_and_areq_agree_better_than_in_real_time(data, tmp_path):
    for path in sorted(data.glob("2020-001/obs/ARE[GQ]*")):
        write_excerpt(path, tmp_path / "in", 5, 9)
    replay = ("replay", tmp_path / "in", data / "2020-001/orbits", "--systems", "G", "--out")

    def spread_tecu(out):
        tec = streamion.open(out).slant_tec().query("elevation_deg > 15")
        both = tec.pivot(index=["time", "satellite"], columns="station", values="stec_tecu").dropna()
        assert len(both) > 2500
        return (both.AREG - both.AREQ).std()

    command(*replay, tmp_path / "real")
    assert "made without --final" in command(*replay, tmp_path / "real", "--final", status=1)
    command(*replay, tmp_path / "final", "--final")
    assert spread_tecu(tmp_path / "final") < min(0.84, spread_tecu(tmp_path / "real"))
    assert products.maps(tmp_path / "final").keys() == products.maps(tmp_path / "real").keys()


@pytest.mark.slow
def test_two_receivers_70_m_apart_see_the_same_change_of_slant_tec(data, tmp_path):
    command("replay", *sorted(data.glob("rtcm/obs/str?_msm?_weekroll*")), "--final", "--out", tmp_path)
    one, other = (rays for _, rays in streamion.open(tmp_path).slant_tec().groupby("station"))
    both = one.merge(other, on=["time", "satellite"])
    apart_tecu = both.stec_tecu_x - both.stec_tecu_y
    changes_tecu = apart_tecu - apart_tecu.groupby([both.arc_x, both.arc_y]).transform("mean")
    assert len(both) > 700 and products.rms(changes_tecu) <= 0.2
