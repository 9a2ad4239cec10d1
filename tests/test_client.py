import asyncio
import json
import math
import re
import subprocess
import sys
import time
from dataclasses import replace
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
import trustme

from streamion import payloads
from streamion.client import Client, Model, StaleModelError
from streamion.gnss.geodesy import slant_factor
from streamion.gnss.time import from_unix, iso_utc
from streamion.net.mqtt import BrokerAddress
from streamion.outputs.mqtt import topics
from streamion.outputs.mqtt.publisher import MqttPublisher
from tests.support.manual import GUIDES, REFERENCE, blocks
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.solutions import START_MS, make_solution, true_vtec_tecu
from tests.support.ssr import decode_vtec
from tests.support.subscriber import running

MANUAL = "".join((REFERENCE / name).read_text() for name in ("formula.md", "mqtt.md"))
PAYLOAD = payloads.coefficients_payload(make_solution())
MODEL = Model.from_json(json.dumps(PAYLOAD))
VECTORS = [line.strip("| ").split(" | ") for line in MANUAL.splitlines() if " | 2024-03-2" in line]


def on_shell(message, shell, when, *angles_deg):
    """Steps 1 to 6, with nothing from the package."""
    sin, cos = math.sin, math.cos
    geodetic, lon, elevation, azimuth = map(math.radians, angles_deg)
    t = message["gps_seconds_of_week"] + (when - datetime.fromisoformat(message["time"])).total_seconds()
    lat = math.atan2((1 - 0.00669437999014) * sin(geodetic), cos(geodetic))
    psi = math.pi / 2 - elevation - math.asin(6371 * cos(elevation) / (6371 + shell["height_km"]))
    x = cos(psi) * cos(lat) - sin(psi) * cos(azimuth) * sin(lat)
    y = sin(psi) * sin(azimuth)
    z = cos(psi) * sin(lat) + sin(psi) * cos(azimuth) * cos(lat)
    lat_p = math.atan2(z, math.hypot(x, y))
    lon_s = lon + math.atan2(y, x) + (t - 50400) * math.tau / 86400
    total = 0
    for m in range(shell["degree"] + 1):
        older, q = 0, math.prod(range(1, 2 * m, 2)) * cos(lat_p) ** m
        for n in range(m, shell["degree"] + 1):
            if n > m:
                older, q = q, ((2 * n - 1) * sin(lat_p) * q - (n + m - 1) * older) / (n - m)
            p = q * math.sqrt((2 if m else 1) * (2 * n + 1) * math.factorial(n - m) / math.factorial(n + m))
            total += p * (shell["c"][n][m] * cos(m * lon_s) + shell["s"][n][m] * sin(m * lon_s))
    return total


def slant(height_km, elevation_deg, zenith_scale=1):
    sine = 6371 / (6371 + height_km) * math.sin(zenith_scale * math.radians(90 - elevation_deg))
    return 1 / math.sqrt(1 - sine**2)


def by_the_manual(message, when, *angles_deg):
    """The one shell's VTEC, slant TEC and L1 delay."""
    vtec, mapping = max(on_shell(message, message, when, *angles_deg), 0), message["mapping"]
    stec = vtec * slant(mapping["height_km"], angles_deg[2], mapping["zenith_scale"])
    return vtec, stec, 40.3e16 * stec / 1575.42e6**2


def through_shells(message, when, *angles_deg):
    """Each shell's V, then slant TEC and the L1 delay."""
    values = [on_shell(message, shell, when, *angles_deg) for shell in message["shells"]]
    factors = [slant(shell["height_km"], angles_deg[2]) for shell in message["shells"]]
    stec = max(np.dot(values, factors), 0)
    return *values, stec, 40.3e16 * stec / 1575.42e6**2


def publish(address, time_ms):
    async def once():
        async with running(MqttPublisher(address)) as publisher:
            publisher.offer(topics.messages(make_solution(time_ms)))
            assert await publisher.drain(60)

    asyncio.run(once())


def test_the_manuals_vectors_follow_from_its_formula_and_from_the_client():
    message = json.loads(re.search(r"```json\n(.*?)```", MANUAL, re.S)[1])
    older = {key: value for key, value in (PAYLOAD | message).items() if key != "shells"}
    assert sorted(map(len, VECTORS)) == [9] * 12 + [10] * 8
    for name, text, *cells in VECTORS:
        formula, sent = (by_the_manual, older) if len(cells) == 7 else (through_shells, PAYLOAD | message)
        when, angles_deg = datetime.fromisoformat(text), [float(cell) for cell in cells[:4]]
        *tecu, delay = formula(message, when, *angles_deg)
        assert [*(f"{each:.3f}" for each in tecu), f"{delay:.4f}"] == cells[4:], name
        found = Model.from_json(json.dumps(sent)).delay_m(when, *angles_deg)
        assert found.value == pytest.approx(delay, abs=1e-6), name


def test_the_client_agrees_with_the_formula_at_degree_15_on_arrays():
    random = np.random.default_rng(1)

    def series(degree):
        c_tecu, s_tecu = np.tril(random.normal(size=(2, degree + 1, degree + 1)))
        c_tecu[0, 0] = 15
        return {"degree": degree, "c": c_tecu.tolist(), "s": s_tecu.tolist()}

    shells = [{"height_km": km, **series(degree)} for km, degree in [(270, 15), (550, 12), (2500, 8)]]
    message = PAYLOAD | series(15) | {"shells": shells}
    model, when = Model.from_json(json.dumps(message)), MODEL.time + timedelta(seconds=200)
    angles_deg = random.uniform([-90, -180, 0, 0], [90, 180, 90, 360], (50, 4))
    found = model.stec_tecu(when, *angles_deg.T)
    np.testing.assert_allclose(found.value, [through_shells(message, when, *row)[-2] for row in angles_deg])
    assert found.sigma.shape == (50,)
    vertical = [by_the_manual(message, when, *row[:2], 90, 0)[0] for row in angles_deg]
    np.testing.assert_allclose(model.vtec_tecu(when, *angles_deg.T[:2]).value, vertical)


def test_a_regions_layer_is_added_where_rays_cross_it():
    solution = make_solution()
    message = payloads.regional_payload(solution, "europe")
    fine, when = MODEL.with_region(json.dumps(message)), MODEL.time

    def added_tecu(*angles_deg):
        return fine.stec_tecu(when, *angles_deg).value - MODEL.stec_tecu(when, *angles_deg).value

    assert added_tecu(50.19, 5, 90, 0) == pytest.approx(1, abs=0.001)
    assert added_tecu(50.19, 5, 30, 0) == pytest.approx((1 + 0.6012) * slant(506.7, 30, 0.9782), abs=0.002)
    assert added_tecu([58, -30], [5, 5], [15, 90], 0).tolist() == [0, 0]
    flat = {
        key: np.full_like(message[key], value).tolist()
        for key, value in [("vtec_tecu", 7), ("sigma_tecu", 0.5)]
    }
    replaced = fine.with_region(json.dumps(message | flat))
    assert replaced.vtec_tecu(when, 50, 5) == pytest.approx((7, 0.5), abs=0.001)
    assert replaced.vtec_tecu(when, -30, 5) == MODEL.vtec_tecu(when, -30, 5)


def test_a_regions_layer_of_another_time_or_without_its_correction_is_refused():
    old = payloads.regional_payload(make_solution(START_MS - 330_000), "europe")
    with pytest.raises(StaleModelError, match="the region's layer is for 2024-03-20T11:54:12"):
        MODEL.with_region(json.dumps(old))
    for message in (PAYLOAD, old | {"correction_tecu": None}):
        with pytest.raises(ValueError, match="not a regional message"):
            MODEL.with_region(json.dumps(message))


def test_the_model_gives_the_map_back_and_turns_with_the_sun():
    found = MODEL.vtec_tecu(MODEL.time + timedelta(seconds=300), 0, [[-60], [120]])
    expected_tecu = true_vtec_tecu(START_MS + 300_000, 0.0, np.radians([[-60], [120]]))
    np.testing.assert_allclose(found.value, expected_tecu, atol=0.01)


def test_sigma_holds_the_maps_and_the_misfit_and_scales_with_the_value():
    solution = make_solution()
    solution = replace(solution, coefficients=replace(solution.coefficients, fit_rms_tecu=2.0))
    model = Model.from_json(json.dumps(payloads.coefficients_payload(solution)))
    for lon_deg in (-40, 60, 180):
        map_tecu = solution.map.grid.sample(solution.map.sigma_tecu, 0.0, np.radians(lon_deg))
        assert model.vtec_tecu(model.time, 0, lon_deg).sigma == pytest.approx(np.hypot(map_tecu, 2), abs=0.01)
    stec, delay = model.stec_tecu(model.time, 5, 5, 15, 0), model.delay_m(model.time, 5, 5, 15, 0, 1227.6e6)
    assert delay == pytest.approx([0.26742 * stec.value, 0.26742 * stec.sigma], rel=1e-4)
    assert type(delay.value) is type(delay.sigma) is float


def test_the_local_sigma_is_read_at_the_pierce_point_and_is_the_whole_one_in_an_older_message():
    solution = make_solution()
    by_latitude = 1 + np.degrees(solution.map.grid.nodes_rad[0]) / 100
    solution = replace(solution, estimate=replace(solution.estimate, local_sigma_tecu=by_latitude))
    message = payloads.coefficients_payload(solution)
    model, northwards = Model.from_json(json.dumps(message)), (0, 0, 30, 0)
    expected_tecu = 1.06 * slant(506.7, 30, 0.9782)  # the ray crosses the shell at 6 degrees north
    assert model.local_sigma_tecu(model.time, *northwards) == pytest.approx(expected_tecu, abs=0.01)
    del message["local_sigma_tecu"]
    older = Model.from_json(json.dumps(message))
    assert older.local_sigma_tecu(older.time, *northwards) == older.stec_tecu(older.time, *northwards).sigma


def test_a_model_is_refused_outside_its_time_in_any_time_zone():
    last = MODEL.valid_until
    for same in (last.replace(tzinfo=None), last.astimezone(timezone(timedelta(hours=9)))):
        assert MODEL.vtec_tecu(same, 0, 0) == MODEL.vtec_tecu(last, 0, 0)
    for stale in (
        last + timedelta(seconds=1),
        MODEL.time - timedelta(seconds=301),
        last + timedelta(weeks=1),
    ):
        with pytest.raises(StaleModelError, match=r"holds until 2024-03-20T12:04:42.*forecast\(\)"):
            MODEL.vtec_tecu(stale, 0, 0)


@pytest.mark.parametrize(
    ("name", "value"),
    [("lat_deg", 91), ("lon_deg", np.nan), ("elevation_deg", [5, -1]), ("frequency_hz", 1575.42)],
)
def test_an_argument_out_of_range_is_named(name, value):
    arguments = {"lat_deg": 0, "lon_deg": 0, "elevation_deg": 30, "azimuth_deg": 0} | {name: value}
    with pytest.raises(ValueError, match=name):
        MODEL.delay_m(MODEL.time, **arguments)


@pytest.mark.parametrize("key", sorted(PAYLOAD.keys() - {"stations", "rays", "state", "simulated"}))
def test_a_damaged_message_is_a_value_error(key):
    for damage in (None, "text", [[1.0]], {}):
        with pytest.raises(ValueError, match="not a coefficients message"):
            Model.from_json(json.dumps(PAYLOAD | {key: damage}))


def test_the_manual_states_what_an_ssr_receivers_mapping_leaves():
    solution = make_solution()
    sent = decode_vtec(topics.ssr_frame(solution)[3:-3], START_MS)
    scale = sent.c_tecu[0, 0] / solution.coefficients.c_tecu[0, 0]
    elevations, stated = (
        np.array(re.findall(r"[-+\d.]+", re.search(rf"\| {row} \|(.*)", MANUAL)[1]), float)
        for row in ("Elevation", "Difference, %")
    )
    plain = 1 / np.sqrt(1 - (6370 / 6820 * np.cos(np.radians(elevations))) ** 2)
    assert f"times {scale:.3f}," in MANUAL
    np.testing.assert_allclose(
        100 * (scale * plain / slant_factor(np.radians(elevations)) - 1), stated, atol=0.07
    )


@pytest.mark.slow
def test_the_manuals_five_lines_run_against_a_real_broker(program, tmp_path):
    [example] = blocks(GUIDES / "corrections.md", "python")
    assert len([line for line in example.splitlines() if line]) == 5
    loaded = (
        "import sys; print(*{name.split('.')[1] for name in sys.modules if name.startswith('streamion.')})"
    )
    with Mosquitto(program("mosquitto"), tmp_path) as broker:
        now_ms = from_unix(int(time.time()))
        publish(BrokerAddress.parse(broker.url), now_ms)
        code = example.replace("mqtt://127.0.0.1:1883", broker.url) + loaded
        result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stderr == ""
    printed, packages = result.stdout.splitlines()
    message = payloads.coefficients_payload(make_solution(now_ms))
    delay_m = through_shells(message, datetime.fromisoformat(message["time"]), 47, 8.3, 30, 120)[-1]
    assert float(printed.split()[2]) == pytest.approx(delay_m, abs=0.1)
    assert set(packages.split()) == {"base", "client", "gnss", "net"}


@pytest.mark.slow
def test_the_client_follows_epochs_past_rubbish_and_a_restart_over_tls(program, tmp_path):
    authority, ca_file, certificate = trustme.CA(), tmp_path / "ca.pem", tmp_path / "server.pem"
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)

    async def send_rubbish():
        async with address.client() as sender:
            await sender.publish(topics.COEFFICIENTS, b"\xff[", qos=1)

    with Mosquitto(
        program("mosquitto"), tmp_path, credentials=("me", "p@/"), certificate=certificate
    ) as broker:
        url = broker.url.replace("//", "//me:p%40%2F@")
        address = BrokerAddress.parse(url, ca_file=ca_file)
        publish(address, START_MS)
        with Client(url, ca_file=ca_file) as client:
            first = client.model()
            asyncio.run(send_rubbish())
            with pytest.raises(TimeoutError):
                client.model(after=first, timeout_s=0.2)
            broker.stop()
            assert client.model() is first
            broker.start()
            publish(address, START_MS + 30_000)
            assert client.model(after=first).time == datetime.fromisoformat(iso_utc(START_MS + 30_000))
        with Client(url) as untrusting, pytest.raises(TimeoutError):
            untrusting.model(timeout_s=0.5)


def test_with_no_broker_the_wait_ends_with_the_cause_and_closing_twice_is_harmless():
    with Client(f"mqtt://127.0.0.1:{free_port()}") as client, pytest.raises(TimeoutError, match="the broker"):
        client.model(timeout_s=0.1)
    client.close()


@pytest.mark.parametrize(
    "url", ["broker", "http://broker", "mqtt://me:secret", "mqtt://me:secret@broker/path"]
)
def test_a_bad_url_is_refused_without_quoting_it(url):
    with pytest.raises(ValueError, match="mqtt://HOST") as refusal:
        Client(url)
    assert "secret" not in str(refusal.value)
