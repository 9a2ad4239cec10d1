"""The shortcuts for whole files give what the epoch-by-epoch code gives."""

import numpy as np
import pytest

from streamion.archive.inputs import Reading
from streamion.archive.navigation import only_systems
from streamion.archive.playback import Archive
from streamion.arcs.levelling import level_whole
from streamion.arcs.station_side import StationSide
from streamion.formats.files import read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.gnss.epochs import Rays
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import SYSTEMS
from streamion.research.receivers import ReceiverReader
from tests.support.excerpts import write_excerpt

MIXED_ORBITS = "2024-010/orbits/BRDC00IGS_R_20240100000_01D_MN.rnx.gz"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observations", "orbits", "interval_s"),
    [
        ("2024-010/obs/BELE00BRA_R_20240100000_01D_30S_MO.crx.gz", MIXED_ORBITS, 30),  # plasma bubbles
        ("2020-002/obs/AREQ00PER_R_20200020000_01D_30S_MO.crx.gz", "2020-002/orbits", 120),
    ],
)
def test_whole_arcs_are_the_streaming_ones(data, tmp_path, observations, orbits, interval_s):
    with Archive(Reading(interval_ms=interval_s * 1000)) as archive:
        archive.read([data / orbits, write_excerpt(data / observations, tmp_path, 0, 3)])
        [whole] = ReceiverReader(archive, interval_s * 1000)
        epochs = list(archive.epochs(StationSide(Orbits(), interval_s * 1000)))
    streamed = Rays.concat([epoch.rays for epoch in epochs])
    time_ms = np.concatenate([np.full(len(epoch.rays), epoch.time_ms) for epoch in epochs])
    _, here, there = np.intersect1d(
        whole.time_ms * 1000 + whole.rays.satellite, time_ms * 1000 + streamed.satellite, return_indices=True
    )
    assert len(here) >= 0.9995 * max(len(streamed), len(whole.rays)) > 2000
    ours, streamed, time_ms = whole.rays.take(here), streamed.take(there), time_ms[there]
    assert np.degrees(np.abs(ours.elevation_rad - streamed.elevation_rad)).max() < 0.005

    starts, streamed_starts = (rays.arc // 1000 * 1000 == time_ms for rays in (ours, streamed))
    assert (starts != streamed_starts).sum() <= 0.03 * starts.sum()
    same = ours.arc == streamed.arc
    assert np.allclose(ours.phase_tecu[same], streamed.phase_tecu[same])
    assert np.isclose(ours.roti_tecu_min, streamed.roti_tecu_min, atol=1e-4, equal_nan=True).mean() > 0.99
    last = len(ours) - 1 - np.unique(streamed.arc[::-1], return_index=True)[1]
    last = last[same[last]]
    assert np.median(np.abs(ours.offset_tecu - streamed.offset_tecu)[last]) < 0.001
    assert np.median(
        ours.offset_variance_tecu2[last] / streamed.offset_variance_tecu2[last]
    ) == pytest.approx(1, 0.01)


def test_a_blunder_at_the_start_of_an_arc_does_not_move_its_level():
    difference_tecu = np.array([900, *[4, 6] * 20, 7.0])
    arc = np.array([0] * 41 + [1])
    offset_tecu, variance_tecu2 = level_whole(difference_tecu, np.full(42, 1.0), 30, arc)
    assert offset_tecu == pytest.approx([5] * 41 + [7])
    assert variance_tecu2[-1] > 20 * variance_tecu2[0]


@pytest.mark.slow
def test_leaving_out_other_systems_keeps_every_wanted_record_and_line_number(data):
    text = read_file(data / MIXED_ORBITS)
    every = read_navigation(text).ephemerides
    for systems in ("G", "RC"):
        trimmed = only_systems(text, systems)
        navigation = read_navigation(trimmed)
        assert navigation.ephemerides == [each for each in every if SYSTEMS[each.satellite // 100] in systems]
        assert trimmed.count(b"\n") == text.count(b"\n") and not navigation.notes
    gps_alone = only_systems(text, "G")
    assert only_systems(gps_alone, "E") == gps_alone
