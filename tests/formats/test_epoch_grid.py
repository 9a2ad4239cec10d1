import numpy as np
import pytest

from streamion.formats.epoch_grid import MOVED, UNEVEN, on_epochs
from streamion.formats.rtcm.encode import encode_msm7
from streamion.formats.rtcm.recording import read_recording
from streamion.formats.rtcm.stream import StreamDecoder
from streamion.gnss.observations import Observations
from streamion.gnss.signals import L1_HZ, SPEED_OF_LIGHT_M_S, signal_id
from tests.support.observation_text import START_MS

STEPS = np.arange(1, 13) * 30_000
CLOCKS = {
    "late": STEPS + 443,
    "seconds late": STEPS + 3997,
    "early": STEPS - 12_000,
    "drifting": STEPS + 20 + np.arange(12) * 9,
    "half a step off": STEPS + 14_998 + np.arange(12) % 2 * 3,
    "every second": np.arange(29, 365) * 1000 + 443,
    "every second, unevenly": np.arange(29, 365) * 1000 + 300 + np.arange(336) ** 2 % 7 * 25,
    "five a second": np.arange(140, 1805) * 200 + 70,
}


def kept(tags_ms, interval_ms=30_000):
    time_ms, notes = on_epochs(START_MS + tags_ms, interval_ms)
    return (time_ms[time_ms % interval_ms == 0] - START_MS).tolist(), notes


def stream(tags_ms):
    def cells(time_ms):
        values = (time_ms, 5, signal_id("1C"), 2e7, 2e7, L1_HZ, 100.0, False)
        return Observations(
            *(np.array([each], kind) for each, kind in zip(values, Observations.DTYPES.values(), strict=True))
        )

    return b"".join(encode_msm7(cells(START_MS + tag_ms)) for tag_ms in tags_ms.tolist())


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_clock_that_is_steadily_off_loses_no_epoch_of_a_file(clock):
    times_ms, notes = kept(CLOCKS[clock])
    assert times_ms == STEPS.tolist() and notes[MOVED] and not notes[UNEVEN]


@pytest.mark.parametrize("clock", [name for name in CLOCKS if "unevenly" not in name])
def test_nor_of_a_recording_and_at_most_three_of_a_stream(clock):
    data = stream(CLOCKS[clock])
    recorded = read_recording(data, start_ms=START_MS, interval_ms=30_000).observations
    assert (recorded.time_ms - START_MS).tolist() == STEPS.tolist()
    sent_s = (recorded.time_ms - START_MS) / 1000 - (recorded.code_m - 2e7) / SPEED_OF_LIGHT_M_S
    assert np.isin(np.round(sent_s * 1000), CLOCKS[clock]).all()
    live = StreamDecoder(start_ms=START_MS, interval_ms=30_000).feed(data)
    assert [epoch.time_ms - START_MS for epoch in live][-9:] == STEPS[3:].tolist()


@pytest.mark.parametrize(
    ("tags_s", "epochs_s"),
    [
        ([*range(0, 130, 20)], [0, 60, 120]),
        ([*range(23), *range(33, 65)], [0, 60]),
        ([*range(8), *range(37, 65)], [0, 60]),
        ([0, 30, 60, 97, 120, 150], [0, 30, 60, 120, 150]),
    ],
    ids=["another step", "short gap", "gap of one interval", "one stray tag"],
)
def test_a_good_clocks_other_epochs_never_stand_in(tags_s, epochs_s):
    tags_ms, epochs_ms = np.array(tags_s) * 1000, [1000 * each for each in epochs_s]
    assert kept(tags_ms)[0] == epochs_ms
    recorded = read_recording(stream(tags_ms), start_ms=START_MS, interval_ms=30_000).observations
    assert (recorded.time_ms - START_MS).tolist() == epochs_ms
