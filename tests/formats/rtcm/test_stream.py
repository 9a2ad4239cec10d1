from dataclasses import replace
from datetime import date, datetime

import numpy as np
import pytest

from streamion.formats.rtcm import cells as cells_module
from streamion.formats.rtcm.encode import encode_date, encode_station
from streamion.formats.rtcm.frames import frame
from streamion.formats.rtcm.grouping import MAX_MESSAGES
from streamion.formats.rtcm.recording import read_recording
from streamion.formats.rtcm.stream import StreamDecoder
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.signals import GLONASS, signal_id
from streamion.gnss.time import DAY_MS, HOUR_MS, WEEK_MS, from_utc, gps_ms
from tests.support.rtcm_streams import (
    DAY,
    MS_M,
    NOON,
    RECORDINGS,
    bits_to_bytes,
    epochs_of,
    in_order,
    links_of,
    msm4,
    recorded,
    without,
)

STROMLO = (-4467074.3577, 2683011.9038, -3667008.2845)


def decode(*payloads, **options):
    decoder = StreamDecoder(**({"start_ms": DAY} | options))
    return epochs_of(decoder.feed(b"".join(map(frame, payloads))) + decoder.flush()), decoder


def seconds(epochs):
    return [(epoch.time_ms - NOON) / 1000 for epoch in epochs]


def at(*times_s):
    return [msm4(NOON + round(1000 * time_s)) for time_s in times_s]


def glonass(time_ms, weekday=7, **options):
    stamp = weekday << 27 | (time_ms - 18_000 + 3 * HOUR_MS) % DAY_MS
    return msm4(stamp, number=1084, cells=((1, 2),), **options)


def legacy(time_ms, *, more=False, ahead_m=(0.0, 0.0), satellite=5):
    header = [(1004, 12), (0, 12), (time_ms % WEEK_MS, 30), (more, 1), (1, 5), (0, 4)]
    first = [(satellite, 6), (0, 1), (50_000, 24), (round(ahead_m[0] * 2000), 20), (127, 7), (70, 8), (0, 8)]
    return bits_to_bytes(
        [*header, *first, (3, 2), (100, 14), (round(ahead_m[1] * 2000), 20), (127, 7), (0, 8)]
    )


_PLACES = {1: (2, 10), 3: (2, 10, 16, 23), 8: (23,), 11: (2, 16, 23), 17: (10, 16), 22: (2, 10, 23)}
_PLACES |= {31: (2, 10, 16), 32: (2, 23)}
SPARSE = [(satellite, place) for satellite, places in _PLACES.items() for place in places]


def test_a_sparse_cell_mask_labels_each_cell():
    cells = SPARSE
    satellites = sorted({satellite for satellite, _ in cells})
    assert (len(set(cells)), len(satellites), len({place for _, place in cells})) == (20, 8, 4)
    (epoch,), _ = decode(msm4(NOON, cells=cells))
    names = {2: "1C", 10: "2W", 16: "2L", 23: "5Q"}
    assert links_of(epoch.observations) == [f"G{satellite:02d} {names[place]}" for satellite, place in cells]
    rough_ms = np.array([70.5 + satellites.index(satellite) for satellite, _ in cells])
    assert epoch.observations.code_m == pytest.approx((rough_ms + np.arange(20) / 2**24) * MS_M, abs=1e-7)
    assert epoch.observations.phase_m == pytest.approx((rough_ms - np.arange(20) / 2**29) * MS_M, abs=1e-7)


@pytest.mark.parametrize("kept_bytes", [2, 7, 8, 20, 40, -1])
def test_a_message_cut_short_is_counted_and_dropped(kept_bytes):
    short = msm4(NOON, cells=SPARSE, more=True)[:kept_bytes]
    (epoch,), decoder = decode(short, msm4(NOON, number=1094, cells=((2, 2),)))
    assert links_of(epoch.observations) == ["E02 1C"]
    assert decoder.notes == {"message 1074 is cut short": 1}


def test_more_than_64_cells_are_refused():
    _, decoder = decode(msm4(NOON, cells=[(number, number) for number in range(2, 11)]))
    assert decoder.notes == {"message 1074 announces more than 64 cells": 1}


def test_an_unknown_signal_is_counted_and_leaves_the_other_cells_intact():
    (epoch,), decoder = decode(msm4(NOON, cells=((5, 2), (5, 7), (5, 10))))
    assert links_of(epoch.observations) == ["G05 1C", "G05 2W"]
    assert epoch.observations.code_m[1] == pytest.approx((70.5 + 2 / 2**24) * MS_M, abs=1e-7)
    assert decoder.notes == {"GPS cell of an unknown signal": 1}


def test_beidou_signals_have_their_own_frequencies(data):
    cells = read_recording(recorded(data, "plain"), systems="C").observations
    for name, expected_hz in {"2I": 1_561_098_000, "7D": 1_207_140_000, "1X": 1_575_420_000}.items():
        assert set(cells.frequency_hz[cells.signal == signal_id(name)]) == {expected_hz}


def test_glonass_has_no_frequency_until_its_channel_is_known(data):
    stream, channels = recorded(data, "str2_msm4_22min"), {}
    options = {"interval_ms": 30_000, "systems": "R"}
    blind = read_recording(without(stream, 1020), **options)
    assert len(blind.observations) > 1000
    assert np.isnan(blind.observations.frequency_hz).all()
    assert [count for note, count in blind.notes.items() if "1020" in note] == [len(blind.observations)]
    learning = read_recording(stream, glonass_channels=channels, **options).observations
    assert np.isnan(learning.frequency_hz[0])
    assert np.isnan(learning.frequency_hz).mean() < 0.1
    told = read_recording(without(stream, 1020), glonass_channels=channels, **options).observations
    l1 = told.take(told.signal == signal_id("1C"))
    assert l1.frequency_hz.tolist() == [1602e6 + 562_500 * channels[key] for key in l1.satellite.tolist()]


def test_msm7_and_1020_name_the_same_channels(data):
    stream, from_msm = recorded(data, "oem729_msm7_allgnss"), {}
    read_recording(without(stream, 1020), glonass_channels=from_msm)
    orbits = [one for one in read_recording(stream).ephemerides if one.satellite // 100 == GLONASS]
    assert from_msm == {one.satellite: one.channel for one in orbits}


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDINGS)
def test_a_stream_in_pieces_gives_the_cells_of_the_whole_recording(data, name):
    stream, start_ms = recorded(data, name), from_utc(RECORDINGS[name])
    options = {"start_ms": start_ms, "glonass_channels": {}}
    read_recording(stream, interval_ms=DAY_MS, **options)  # so that both know the channels from the start
    decoder, size = StreamDecoder(**options), 1 if len(stream) < 20_000 else 997
    events = [event for at in range(0, len(stream), size) for event in decoder.feed(stream[at : at + size])]
    cells = Observations.concat([epoch.observations for epoch in epochs_of(events + decoder.flush())])
    expected = read_recording(stream, **options).observations
    assert in_order(cells).to_records().tobytes() == in_order(expected).to_records().tobytes()
    assert {name: getattr(cells, name).dtype for name in cells.DTYPES} == cells.DTYPES


def test_legacy_msm5_and_msm7_of_one_epoch_count_once(data):
    stream = recorded(data, "legacy_msm5_msm7_together")
    alone = read_recording(without(stream, 1004, 1012, 1075, 1085, 1095, 1125)).observations
    together = read_recording(stream).observations
    assert in_order(together).to_records().tobytes() == in_order(alone).to_records().tobytes()


def test_an_epoch_comes_with_its_last_message():
    decoder = StreamDecoder(start_ms=DAY)
    assert decoder.feed(frame(msm4(NOON, more=True)) + frame(glonass(NOON, more=True))) == []
    (epoch,) = decoder.feed(frame(msm4(NOON, number=1134)))
    assert links_of(epoch.observations) == ["G05 1C", "G05 2W", "R01 1C"]
    assert decoder.flush() == []


def test_an_epoch_whose_last_message_is_lost_comes_with_the_next_one_or_a_flush():
    decoder = StreamDecoder(start_ms=DAY)
    assert decoder.feed(frame(msm4(NOON, more=True))) == []
    assert seconds(decoder.feed(frame(msm4(NOON + 1000, more=True)))) == [0]
    assert seconds(decoder.flush()) == [1]


def test_a_stream_that_ends_each_epoch_twice_is_understood_after_the_first():
    times_ms = range(NOON, NOON + 400_000, 10_000)
    payloads = [one for t in times_ms for one in (legacy(t), msm4(t, number=1094, cells=((2, 2),)))]
    epochs, _ = decode(*payloads)
    assert [len(epoch.observations) for epoch in epochs] == [2] + [3] * 39
    assert len(read_recording(b"".join(map(frame, payloads)), start_ms=DAY).observations) == 120


def test_an_epoch_cannot_grow_without_end():
    (epoch,), decoder = decode(*[msm4(NOON, more=True)] * (MAX_MESSAGES + 5))
    assert len(epoch.observations) == 2
    assert decoder.notes[f"observations beyond {MAX_MESSAGES} messages in one epoch"] == 5


def test_skipped_epochs_are_not_decoded_but_tell_the_time(monkeypatch):
    read, layout_of = [], cells_module.layout_of
    monkeypatch.setattr(cells_module, "layout_of", lambda payload: read.append(payload) or layout_of(payload))
    epochs, decoder = decode(*at(*range(-5, 65)), interval_ms=30_000)
    assert (seconds(epochs), len(read), decoder.time_ms) == ([0, 30, 60], 3, NOON + 64_000)


def test_an_epoch_of_unwanted_systems_is_still_an_epoch():
    (epoch,), _ = decode(*at(0), systems="E")
    assert len(epoch.observations) == 0


@pytest.mark.parametrize("late_ms", [-1, 1])
def test_a_stamp_just_off_the_epoch_is_moved_to_it_with_its_ranges(late_ms):
    (epoch,), _ = decode(msm4(NOON + late_ms), interval_ms=30_000)
    assert epoch.observations.time_ms.tolist() == [epoch.time_ms] * 2 == [NOON] * 2
    assert epoch.observations.code_m[0] == pytest.approx((70.5 - late_ms) * MS_M, abs=1e-7)


def test_ten_epochs_a_second_stay_apart():
    assert seconds(decode(*at(0, 0.1, 0.2, 0.9, 1))[0]) == [0, 0.1, 0.2, 0.9, 1]
    assert seconds(decode(*at(0, 0.1, 0.2, 0.9, 1), interval_ms=1000)[0]) == [0, 1]


@pytest.mark.parametrize("step_s", [1, 30, 600])
def test_legacy_phase_is_unwrapped_whatever_epochs_are_skipped(step_s):
    times_s, span_m = np.arange(0, 1801), 1500 * MS_M * 1000 / np.array([1575.42e6, 1227.6e6])
    ahead_m = np.array([120.0, -160.0]) + times_s[:, None] * [0.05, -0.05]
    sent_m = (ahead_m + span_m / 2) % span_m - span_m / 2
    assert (np.ptp(sent_m, axis=0) > 250).all()
    payloads = [legacy(NOON + 1000 * int(t), ahead_m=pair) for t, pair in zip(times_s, sent_m, strict=True)]
    cells = read_recording(
        b"".join(map(frame, payloads)), start_ms=DAY, interval_ms=1000 * step_s
    ).observations
    assert cells.phase_m.reshape(-1, 2) - cells.code_m[0] == pytest.approx(ahead_m[::step_s], abs=0.0003)


def test_messages_without_full_ranges_are_named():
    _, decoder = decode(msm4(NOON, number=1073))
    assert list(decoder.notes) == ["message 1073 lacks full ranges on two frequencies: use MSM4 to 7"]


class TestTime:
    def test_all_systems_meet_in_one_epoch_across_the_end_of_the_week(self):
        end_ms = gps_ms(datetime(2024, 3, 17))
        times_ms = range(end_ms - 30_000, end_ms + 30_000, 1000)
        epochs, decoder = decode(
            *(
                one
                for t in times_ms
                for one in (glonass(t, 0, more=True), msm4(t, more=True), msm4(t - 14_000, number=1124))
            ),
            start_ms=from_utc(date(2024, 3, 16)),
            glonass_channels={101: 1},
        )
        assert [(epoch.time_ms, len(epoch.observations)) for epoch in epochs] == [(t, 5) for t in times_ms]
        assert not decoder.notes

    def test_live_stamps_go_in_the_week_of_the_clock(self):
        (epoch,), _ = decode(*at(0), start_ms=None, clock=lambda: NOON + 50 * WEEK_MS + 3 * DAY_MS)
        assert epoch.time_ms == NOON + 50 * WEEK_MS

    def test_a_recording_is_followed_for_weeks(self):
        times_s = list(range(0, 20 * 86_400, 900))
        assert seconds(decode(*at(*times_s))[0]) == times_s

    def test_glonass_alone_is_followed_over_days_without_a_weekday(self):
        times_ms = list(range(NOON, NOON + 3 * DAY_MS, 900_000))
        assert [epoch.time_ms for epoch in decode(*map(glonass, times_ms))[0]] == times_ms

    def test_without_a_date_decoding_begins_at_the_streams_own(self):
        epochs, decoder = decode(*at(0), encode_date(NOON)[3:-3], *at(1), start_ms=None)
        assert (seconds(epochs), decoder.notes.total()) == ([1], 1)

    @pytest.mark.parametrize("wild_s", [10, 3600, 302_000, 302_400, -100, -302_000])
    def test_one_wild_stamp_costs_only_itself(self, wild_s):
        epochs, decoder = decode(*at(0, 1, 2, wild_s, 4, 5, 6))
        assert (seconds(epochs), decoder.time_ms) == ([0, 1, 2, 4, 5, 6], NOON + 6000)
        assert decoder.notes == {"epoch with a wild time stamp": 1}

    def test_a_wild_stamp_inside_an_epoch_leaves_the_epoch_whole(self):
        wild = msm4(NOON + DAY_MS, number=1094, more=True)
        (epoch,), _ = decode(msm4(NOON, more=True), wild, glonass(NOON))
        assert links_of(epoch.observations) == ["G05 1C", "G05 2W", "R01 1C"]

    def test_a_wild_first_stamp_does_not_wedge_the_stream(self):
        assert seconds(decode(*at(300_000, -40_000, -39_999, -39_998))[0])[1:] == [-40_000, -39_999, -39_998]

    @pytest.mark.parametrize("jump_s", [100, 86_400, -86_400])
    def test_a_lasting_jump_is_followed_and_so_is_the_way_back(self, jump_s):
        times_s = [0, 1, 2, jump_s + 3, jump_s + 4, jump_s + 5, 6, 7, 8]
        assert seconds(decode(*at(*times_s))[0]) == times_s

    def test_a_clock_that_wanders_round_the_week_comes_back_to_the_same_week(self):
        times_s = [start_s + step_s for start_s in (0, 200_000, 400_000, 10) for step_s in range(3)]
        assert seconds(decode(*at(*times_s))[0])[-3:] == [10, 11, 12]

    def test_after_an_outage_an_epoch_that_agrees_with_the_clock_is_not_held_back(self):
        now = [NOON]
        decoder = StreamDecoder(clock=lambda: now[0])
        decoder.feed(b"".join(map(frame, at(-1, 0))))
        now[0] += 501_000
        assert seconds(decoder.feed(frame(*at(500)))) == [500]

    def test_epochs_that_a_caster_repeats_come_once(self):
        assert seconds(decode(*at(0, 1, 2, 3, 1, 2, 3, 4))[0]) == [0, 1, 2, 3, 4]

    def test_an_impossible_stamp_is_dropped(self):
        epochs, decoder = decode(msm4(2**27 - 1, number=1084), *at(0))
        assert (seconds(epochs), decoder.notes) == ([0], {"observations with an impossible time stamp": 1})

    def test_beidou_stamped_in_gps_time_joins_its_epoch(self):
        times_ms = (NOON, NOON + 1000, NOON + 2000)
        epochs, _ = decode(*(one for t in times_ms for one in (msm4(t, more=True), msm4(t, number=1124))))
        assert [(epoch.time_ms, len(epoch.observations)) for epoch in epochs] == [(t, 4) for t in times_ms]

    @pytest.mark.parametrize(("wrong_s", "first"), [(1, False), (-1, False), (18, False), (1, True)])
    def test_glonass_with_wrong_leap_seconds_does_not_cost_the_other_systems(self, wrong_s, first):
        payloads = []
        for t in range(NOON, NOON + 5000, 1000):
            pair = [msm4(t, more=True), glonass(t + 1000 * wrong_s, more=True)]
            payloads += [*(pair[::-1] if first else pair), msm4(t, number=1094, cells=((2, 2),))]
        epochs, decoder = decode(*payloads)
        assert seconds(epochs) == [0, 1, 2, 3, 4]
        assert {tuple(links_of(epoch.observations)) for epoch in epochs} == {("G05 1C", "G05 2W", "E02 1C")}
        assert [count for note, count in decoder.notes.items() if "leap seconds" in note] == [5]


class TestStation:
    def test_a_real_station_is_described_once(self, data):
        events = StreamDecoder(start_ms=from_utc(date(2018, 7, 12)), interval_ms=DAY_MS).feed(
            recorded(data, "str2_msm4_22min")
        )
        infos = [event for event in events if isinstance(event, StationInfo)]
        assert len(infos) <= 3
        assert infos[-1].position_m == pytest.approx(STROMLO, abs=1e-6)
        assert (infos[-1].receiver, infos[-1].antenna) == ("TRIMBLE NETR9", "LEIAR25.R3      NONE")

    def test_changes_in_mid_stream_are_reported_with_their_time(self, data):
        infos = read_recording(recorded(data, "switch_legacy_msm")).infos
        assert {info.receiver for info in infos} - {None} == {"LEICA GR25", "TRIMBLE NETR9", "TRIMBLE SPS855"}
        assert len({info.position_m for info in infos} - {None}) > 2
        assert 300_000 < infos[-1].time_ms - infos[0].time_ms < 452_000

    def test_a_change_counts_from_after_the_last_finished_epoch(self):
        decoder, info = StreamDecoder(start_ms=DAY), StationInfo(0, STROMLO, "A", "B", virtual=True)
        first = decoder.feed(encode_station(info))[-1]
        assert replace(first, position_m=STROMLO) == info
        assert decoder.feed(frame(*at(0)) + encode_station(info))[1:] == []
        changed = decoder.feed(encode_station(replace(info, receiver="C")))
        assert changed == [replace(first, time_ms=NOON + 1, receiver="C")]

    def test_a_position_of_zeros_is_not_a_position(self):
        decoder = StreamDecoder(start_ms=DAY)
        assert decoder.feed(encode_station(StationInfo(0, (0.0, 0.0, 0.0)))) == []
        assert list(decoder.notes) == ["message 1006 gives a position that is not on the ground"]

    def test_control_characters_do_not_get_into_names(self):
        (info,) = StreamDecoder(start_ms=DAY).feed(encode_station(StationInfo(0, receiver="A\r\n\x1b\0B ")))
        assert info.receiver == "AB"
