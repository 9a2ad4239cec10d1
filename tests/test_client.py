import asyncio
import json
import math
import re
import subprocess
import sys
import time
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest
import trustme

from streamion.client import Client, Model, StaleModelError
from streamion.formats.rtcm.ssr import decode_vtec
from streamion.gnss.geodesy import slant_factor
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.time import from_unix, iso_utc
from streamion.outputs import payloads
from streamion.outputs.mqtt import topics
from streamion.outputs.mqtt.publisher import BrokerAddress, MqttPublisher
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.solutions import START_MS, make_solution, true_vtec_tecu
from tests.support.subscriber import running

MANUAL = (Path(__file__).parents[1] / "docs" / "mqtt.md").read_text()
PAYLOAD = payloads.coefficients_payload(make_solution())
MODEL = Model.from_json(json.dumps(PAYLOAD))
VECTORS = [line.strip("| ").split(" | ") for line in MANUAL.splitlines() if " | 2024-03-2" in line]


def by_the_manual(message, when, *angles_deg):
    """Steps 1 to 8, with nothing from the package: VTEC, slant TEC and the L1 delay."""
    sin, cos = math.sin, math.cos
    geodetic, lon, elevation, azimuth = map(math.radians, angles_deg)
    t = message["gps_seconds_of_week"] + (when - datetime.fromisoformat(message["time"])).total_seconds()
    lat = math.atan2((1 - 0.00669437999014) * sin(geodetic), cos(geodetic))
    mapping = message["mapping"]
    radius, zenith = mapping["radius_km"], math.pi / 2 - elevation
    psi = zenith - math.asin(radius * cos(elevation) / (radius + message["height_km"]))
    x = cos(psi) * cos(lat) - sin(psi) * cos(azimuth) * sin(lat)
    y = sin(psi) * sin(azimuth)
    z = cos(psi) * sin(lat) + sin(psi) * cos(azimuth) * cos(lat)
    lat_p = math.atan2(z, math.hypot(x, y))
    lon_s = lon + math.atan2(y, x) + (t - 50400) * math.tau / 86400
    total = 0
    for m in range(message["degree"] + 1):
        older, q = 0, math.prod(range(1, 2 * m, 2)) * cos(lat_p) ** m
        for n in range(m, message["degree"] + 1):
            if n > m:
                older, q = q, ((2 * n - 1) * sin(lat_p) * q - (n + m - 1) * older) / (n - m)
            p = q * math.sqrt((2 if m else 1) * (2 * n + 1) * math.factorial(n - m) / math.factorial(n + m))
            total += p * (message["c"][n][m] * cos(m * lon_s) + message["s"][n][m] * sin(m * lon_s))
    sine = radius / (radius + mapping["height_km"]) * sin(mapping["zenith_scale"] * zenith)
    stec = max(total, 0) / math.sqrt(1 - sine**2)
    return max(total, 0), stec, 40.3e16 * stec / 1575.42e6**2


def publish(address, time_ms):
    async def once():
        async with running(MqttPublisher(address)) as publisher:
            publisher.offer(topics.messages(make_solution(time_ms)))
            assert await publisher.drain(60)

    asyncio.run(once())


def test_the_manuals_vectors_follow_from_its_formula_and_from_the_client():
    message = json.loads(re.search(r"```json\n(.*?)```", MANUAL, re.S)[1])
    model = Model.from_json(json.dumps(PAYLOAD | message))
    assert len(VECTORS) == 12
    for name, text, *cells in VECTORS:
        when, angles_deg = datetime.fromisoformat(text), [float(cell) for cell in cells[:4]]
        vtec, stec, delay = by_the_manual(message, when, *angles_deg)
        assert [f"{vtec:.3f}", f"{stec:.3f}", f"{delay:.4f}"] == cells[4:], name
        assert model.delay_m(when, *angles_deg).value == pytest.approx(delay, abs=1e-6), name


def test_the_client_agrees_with_the_formula_at_degree_15_on_arrays():
    random = np.random.default_rng(1)
    c_tecu, s_tecu = np.tril(random.normal(size=(2, 16, 16)))
    c_tecu[0, 0] = 40
    solution = make_solution(coefficients=Coefficients(START_MS, c_tecu, s_tecu))
    message = payloads.coefficients_payload(solution)
    angles_deg = random.uniform([-90, -180, 0, 0], [90, 180, 90, 360], (50, 4))
    when = MODEL.time + timedelta(seconds=200)
    found = Model.from_json(json.dumps(message)).stec_tecu(when, *angles_deg.T)
    np.testing.assert_allclose(found.value, [by_the_manual(message, when, *row)[1] for row in angles_deg])
    assert found.sigma.shape == (50,)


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


def test_a_model_is_refused_outside_its_time_in_any_time_zone():
    last = MODEL.valid_until
    for same in (last.replace(tzinfo=None), last.astimezone(timezone(timedelta(hours=9)))):
        assert MODEL.vtec_tecu(same, 0, 0) == MODEL.vtec_tecu(last, 0, 0)
    for stale in (
        last + timedelta(seconds=1),
        MODEL.time - timedelta(seconds=301),
        last + timedelta(weeks=1),
    ):
        with pytest.raises(StaleModelError, match="holds until 2024-03-20T12:04:42"):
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
    example = re.search(r"```python\n(.*?)```", MANUAL, re.S)[1]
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
    delay_m = by_the_manual(message, datetime.fromisoformat(message["time"]), 47, 8.3, 30, 120)[2]
    assert float(printed.split()[2]) == pytest.approx(delay_m, abs=0.1)
    assert set(packages.split()) == {"client", "gnss"}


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


@pytest.mark.parametrize("url", ["broker", "http://broker", "mqtt://me:secret", "mqtt://me:12/secret@broker"])
def test_a_bad_url_is_refused_without_quoting_it(url):
    with pytest.raises(ValueError, match="mqtt://USER") as refusal:
        Client(url)
    assert "secret" not in str(refusal.value)
