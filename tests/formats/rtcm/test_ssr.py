from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyrtcm import RTCMReader

from streamion.base.errors import InputError
from streamion.formats.rtcm.ssr import encode_vtec, for_ssr_receivers, shells_for_ssr_receivers
from streamion.gnss.geodesy import SSR_SHELL, slant_factor, thin_shell
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.shells import Shells
from streamion.gnss.time import HOUR_MS, WEEK_MS
from tests.support.rtcm_streams import NOON, payloads_of, recorded
from tests.support.ssr import decode_vtec


def random_model(degree, seed=1):
    c_tecu, s_tecu = np.tril(np.random.default_rng(seed).uniform(-163, 163, (2, degree + 1, degree + 1)))
    s_tecu[:, 0] = 0
    return Coefficients(NOON, c_tecu, s_tecu, SSR_SHELL)


def encoded(model, **options):
    return encode_vtec(model, **({"message": "4076_201", "interval_s": 30, "quality_tecu": 1.0} | options))


def first_vtec(data, name):
    payloads = payloads_of(recorded(data, name), 1264, 4076)
    return next(one for one in payloads if one[0] == 0x4F or int.from_bytes(one[1:3]) >> 1 & 255 == 201)


@pytest.mark.parametrize(
    ("name", "second", "expected_tecu"),
    [
        ("igs_4076_201_x1", 30_300, [49.100, 32.756, 32.675]),
        ("ssr_1264_x1", 340_200, [53.287, 11.525, 30.292]),
        ("ssr_1264_x4", 171_720, [3.859, 5.069, 6.421]),
    ],
)
def test_real_messages_give_the_values_of_other_clients(data, name, second, expected_tecu):
    model = decode_vtec(first_vtec(data, name), NOON)
    assert (model.time_ms % WEEK_MS, model.degree, model.shell) == (1000 * second, 12, SSR_SHELL)
    values_tecu = model.series_at(model.time_ms, np.radians([0, 45, -35]), np.radians([0, 10, 149]))
    assert values_tecu == pytest.approx(expected_tecu, abs=0.001)


@pytest.mark.parametrize(("name", "message"), [("igs_4076_201_x1", "4076_201"), ("ssr_1264_x1", "1264")])
def test_a_real_message_is_encoded_to_the_same_bytes(data, name, message):
    payload = first_vtec(data, name)
    ours = encoded(decode_vtec(payload, NOON), message=message, interval_s=60, quality_tecu=0)[3:-3]
    header_bits = 47 if message == "4076_201" else 36
    identity = (2**25 - 1) << 8 * len(payload) - header_bits - 25  # the provider's own numbers
    assert int.from_bytes(ours) == int.from_bytes(payload) & ~identity


def test_the_order_is_the_outer_loop_and_may_be_below_the_degree(data):
    model = decode_vtec(first_vtec(data, "icd_example_synthetic"), NOON)
    assert np.abs(model.c_tecu).tolist() == [[1, 0, 0, 0], [2, 5, 0, 0], [3, 6, 8, 0], [4, 7, 9, 0]]
    assert np.abs(model.s_tecu).tolist() == [[0, 0, 0, 0], [0, 10, 0, 0], [0, 11, 13, 0], [0, 12, 14, 0]]


def test_the_peak_follows_the_sun():
    time_ms = NOON - NOON % WEEK_MS + 50_400_000
    sent = Coefficients(time_ms, np.array([[20.0, 0], [0, 10]]), np.zeros((2, 2)), SSR_SHELL)
    model = decode_vtec(encoded(sent)[3:-3], time_ms)
    assert model.vtec_at(time_ms, 0, np.radians([0, 180])) == pytest.approx([37.32, 2.68], abs=0.005)
    assert model.vtec_at(time_ms + 6 * HOUR_MS, 0, np.radians(-90)) == pytest.approx(37.32, abs=0.005)


def test_pyrtcm_reads_the_same_coefficients():
    model = random_model(15)
    said = vars(RTCMReader.parse(encoded(model, interval_s=20, quality_tecu=1.23)))
    for field, values_tecu, first in (("IDF039", model.c_tecu, 0), ("IDF040", model.s_tecu, 1)):
        expected = [values_tecu[n, m] for m in range(first, 16) for n in range(m, 16)]
        assert [value for key, value in said.items() if key.startswith(field)] == pytest.approx(
            expected, abs=0.0025
        )
    assert (said["IDF003"], said["IDF004"], said["IDF041"]) == (NOON % WEEK_MS // 1000, 5, 1.25)


@given(st.integers(0, 16), st.integers(0, 999), st.sampled_from(["4076_201", "1264"]))
def test_any_model_survives_encoding(degree, seed, message):
    model = random_model(degree, seed)
    back = decode_vtec(encoded(model, message=message)[3:-3], NOON + 70 * HOUR_MS)
    assert back.time_ms == NOON
    assert back.c_tecu[: degree + 1, : degree + 1] == pytest.approx(model.c_tecu, abs=0.0025)
    assert back.s_tecu[: degree + 1, : degree + 1] == pytest.approx(model.s_tecu, abs=0.0025)


@pytest.mark.parametrize(
    ("quality_tecu", "sent"), [(0.001, 0.05), (0.15, 0.15), (np.inf, 25.55), (np.nan, 0)]
)
def test_quality_is_rounded_up_and_never_wraps(quality_tecu, sent):
    assert pytest.approx(sent) == RTCMReader.parse(encoded(random_model(2), quality_tecu=quality_tecu)).IDF041


@pytest.mark.parametrize("value_tecu", [163.84, -163.84, np.nan])
def test_a_coefficient_out_of_range_is_refused(value_tecu):
    with pytest.raises(InputError, match=r"163\.835"):
        encoded(replace(random_model(1), c_tecu=np.full((2, 2), value_tecu)))


def test_other_and_broken_messages_are_refused():
    payload = encoded(random_model(3), message="1264")[3:-3]
    two_layers = payload[:8] + bytes([payload[8] | 1]) + payload[9:]
    unavailable = payload[:-2] + b"\x80\0"
    for bad, cause in {
        payload[:-1]: "short",
        b"\x3e\xd0": "neither",
        two_layers: "layers",
        unavailable: "unav",
    }.items():
        with pytest.raises(InputError, match=cause):
            decode_vtec(bad, NOON)


def test_scaling_halves_the_slant_error_of_a_plain_shell():
    ours = Coefficients(NOON, np.array([[1.0]]), np.array([[0.0]]))
    scaled = for_ssr_receivers(ours)
    elevation_rad = np.arcsin(np.linspace(np.sin(np.radians(10)), 1, 500))
    wanted, applied = slant_factor(elevation_rad), slant_factor(elevation_rad, SSR_SHELL)
    errors = [np.sqrt(np.mean((scale * applied - wanted) ** 2)) for scale in (1, scaled.c_tecu[0, 0])]
    assert errors[1] < 0.5 * errors[0]
    assert scaled.shell == SSR_SHELL
    assert for_ssr_receivers(scaled).c_tecu == scaled.c_tecu


def layer(height_km, degree, seed=1):
    return replace(random_model(degree, seed), shell=thin_shell(height_km))


@pytest.mark.parametrize("sizes", [[(350, 15), (2500, 12)], [(270, 15), (550, 12), (1200, 1), (2550, 7)]])
def test_pyrtcm_reads_back_every_layer(sizes):
    layers = [layer(*size, seed) for seed, size in enumerate(sizes)]
    said = vars(RTCMReader.parse(encode_vtec(*layers, interval_s=30, quality_tecu=1)))
    assert said["IDF035"] + 1 == len(layers)
    for number, sent in enumerate(layers, 1):
        head = [said[f"IDF0{field}_0{number}"] for field in (36, 37, 38)]
        assert head == [sent.shell.height_km, sent.degree - 1, sent.degree - 1]
        for first, (field, part) in enumerate([("IDF039", sent.c_tecu), ("IDF040", sent.s_tecu)]):
            expected = [part[n, m] for m in range(first, len(part)) for n in range(m, len(part))]
            found = [value for key, value in said.items() if key.startswith(f"{field}_0{number}_")]
            assert found == pytest.approx(expected, abs=0.0025)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [([(350, 15), (2500, 15)], "1023 bytes"), ([(2560, 1)], "2550 km"), ([(350, 1)] * 5, "1 to 4 layers")],
)
def test_layers_that_no_message_holds_are_refused(sizes, cause):
    with pytest.raises(InputError, match=cause):
        encode_vtec(*(layer(*size) for size in sizes), interval_s=30, quality_tecu=1)


@pytest.mark.parametrize(
    ("sent_tecu", "expected_tecu"), [([9, 4, 2], [9, 4, 2]), ([9, -1, 2], [8, 0, 2]), ([9, 1, -3], [7, 0, 0])]
)
def test_a_negative_shell_is_taken_from_its_neighbours_as_receivers_would_drop_it(sent_tecu, expected_tecu):
    shells = [
        Coefficients(NOON, np.array([[value_tecu]], float), np.zeros((1, 1)), thin_shell(height_km))
        for value_tecu, height_km in zip(sent_tecu, (230, 550, 2550), strict=True)
    ]
    layers = shells_for_ssr_receivers(Shells(tuple(shells)))
    assert [each.c_tecu[0, 0] for each in layers] == pytest.approx(expected_tecu, abs=1e-9)
    assert [each.shell for each in layers] == [each.shell for each in shells]
