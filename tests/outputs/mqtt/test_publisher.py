import asyncio
import json
import logging
import signal
from functools import cache

import pytest
import trustme

from streamion.base.errors import InputError
from streamion.gnss.time import iso_utc
from streamion.net.mqtt import BrokerAddress
from streamion.outputs.mqtt.publisher import MqttPublisher
from streamion.outputs.mqtt.topics import alert_message, messages
from streamion.payloads import alert_payload
from tests.support.mosquitto import Mosquitto
from tests.support.solutions import START_MS, make_alert, make_solution
from tests.support.subscriber import running, subscribed, until


@pytest.fixture
def mosquitto(program, tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path, persistent=True) as broker:
        broker.address = BrokerAddress.parse(broker.url)
        yield broker


@cache
def epoch(index):
    time_ms = START_MS + 30_000 * index
    step = alert_payload(make_alert(time_ms, id=str(index)))
    return [*messages(make_solution(time_ms, stations=2)), alert_message(step)]


def times(indices):
    return [iso_utc(START_MS + 30_000 * index) for index in indices]


@pytest.mark.parametrize(
    ("url", "shown", "login"),
    [
        ("mqtt://broker", "mqtt://broker:1883", (None, None)),
        ("MQTTS://broker.example/", "mqtts://broker.example:8883", (None, None)),
        ("mqtt://me@[::1]:99", "mqtt://[::1]:99", ("me", None)),
        ("mqtt://a%40b.org:p%3Aw%40%2F%23@broker", "mqtt://broker:1883", ("a@b.org", "p:w@/#")),
        ("mqtt://a@b.org:p:w@/#@broker:1", "mqtt://broker:1", ("a@b.org", "p:w@/#")),
    ],
)
def test_an_address_keeps_its_credentials_and_never_shows_them(url, shown, login):
    address = BrokerAddress.parse(url)
    assert (str(address), (address.username, address.password)) == (shown, login)
    assert "p:w" not in repr(address)
    assert address.with_credentials(None, "new").username == login[0]


@pytest.mark.parametrize(
    "url", ["", "broker:1883", "http://u:secret@h", "mqtt://u:secret", "mqtt://u:secret@", "mqtt://h:70000"]
)
def test_a_bad_url_is_refused_without_quoting_it(url):
    with pytest.raises(InputError, match="mqtt://HOST") as refusal:
        BrokerAddress.parse(url)
    assert "secret" not in str(refusal.value)


def test_a_ca_file_must_be_readable_and_go_with_tls(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*ca\.pem"):
        BrokerAddress.parse("mqtts://broker", ca_file=tmp_path / "ca.pem")
    with pytest.raises(InputError, match="mqtts://"):
        BrokerAddress.parse("mqtt://broker", ca_file=tmp_path / "ca.pem")


@pytest.mark.slow
def test_a_subscriber_gets_every_epochs_coefficients_however_fast_they_come(mosquitto):
    async def scenario():
        async with subscribed(mosquitto.address) as heard:
            async with running(MqttPublisher(mosquitto.address)) as publisher:
                for index in range(100):
                    publisher.offer(epoch(index))
                    if index > 70:
                        await asyncio.sleep(0)
                assert await publisher.drain(60)
            await until(lambda: heard.on("status") and not heard.on("status")[-1]["online"])
        return heard

    heard = asyncio.run(scenario())
    assert [payload["time"] for payload in heard.on("coefficients")] == times(range(100))
    assert [payload["time"] for payload in heard.on("alerts")] == times(range(100))
    assert heard.on("map")[-1]["time"] == times([99])[0]
    assert heard.on("status")[-1]["reason"] == "stopped"


@pytest.mark.slow
def test_after_an_outage_the_newest_coefficients_come_first_and_no_alert_is_lost(mosquitto):
    session = {"identifier": "patient", "clean_session": False}

    async def scenario():
        async with subscribed(mosquitto.address, **session):
            pass
        async with running(MqttPublisher(mosquitto.address)) as publisher:
            await until(lambda: publisher.connected)
            mosquitto.stop()
            for index in range(10):
                publisher.offer(epoch(index))
                await until(lambda: publisher.problem)
            assert not publisher.connected
            assert not await publisher.drain(0.01)
            assert publisher.dropped == 9 * (len(epoch(0)) - 1)
            mosquitto.start()
            assert await publisher.drain(60)
            assert publisher.problem == ""
            async with subscribed(mosquitto.address, **session) as heard:
                await until(lambda: heard.on("map"))
        return heard

    heard = asyncio.run(scenario())
    first = next(message for message in heard if b"offline" not in message.payload)
    assert first.topic.value == "streamion/v1/coefficients"
    assert json.loads(first.payload)["time"] == times([9])[0]
    assert [alert["id"] for alert in heard.on("alerts")] == [str(index) for index in range(10)]


@pytest.mark.slow
def test_alerts_sent_to_a_broker_that_hangs_are_sent_again(mosquitto):
    async def scenario():
        async with (
            subscribed(mosquitto.address, "alerts", timeout=60) as heard,
            running(MqttPublisher(mosquitto.address, timeout_s=1.0)) as publisher,
        ):
            await until(lambda: publisher.connected)
            mosquitto.process.send_signal(signal.SIGSTOP)
            try:
                publisher.offer(epoch(0))
                await until(lambda: "does not answer" in publisher.problem)
                publisher.offer(epoch(1))
            finally:
                mosquitto.process.send_signal(signal.SIGCONT)
            await until(lambda: {alert["id"] for alert in heard.on("alerts")} == {"0", "1"})

    asyncio.run(scenario())


def test_a_broker_that_forgot_is_given_the_retained_messages_again(program, tmp_path):
    async def scenario(broker):
        address = BrokerAddress.parse(broker.url)
        async with running(MqttPublisher(address)) as publisher:
            publisher.offer(epoch(0))
            assert await publisher.drain(60)
            broker.stop()
            broker.start()
            async with subscribed(address) as heard:
                await until(lambda: heard.on("coefficients") and heard.on("map"))
        assert not heard.on("alerts")

    with Mosquitto(program("mosquitto"), tmp_path) as broker:
        asyncio.run(scenario(broker))


def test_a_broken_connection_leaves_the_will_and_is_opened_again(mosquitto):
    async def scenario():
        sockets = []

        async def copy(reader, writer):
            while data := await reader.read(1 << 16):
                writer.write(data)

        async def relay(reader, writer):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", mosquitto.port)
            sockets.extend([writer, far_writer])
            await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer), return_exceptions=True)

        server = await asyncio.start_server(relay, "127.0.0.1", 0)
        publisher = MqttPublisher(BrokerAddress("127.0.0.1", server.sockets[0].getsockname()[1]))
        async with subscribed(mosquitto.address, "status") as heard, running(publisher):
            publisher.offer(epoch(0))
            assert await publisher.drain(60)
            for writer in sockets:
                writer.transport.abort()
            await until(lambda: len(heard) == 3)
            statuses = heard.on("status")
        server.close()
        for writer in sockets:
            writer.transport.abort()
        return statuses

    before, will, after = asyncio.run(scenario())
    assert (before["online"], will["online"], after["online"]) == (True, False, True)
    assert "lost" in will["reason"]


async def outcome(address):
    async with running(MqttPublisher(address)) as publisher:
        await until(lambda: publisher.connected or publisher.problem)
        return publisher.problem


def test_a_wrong_password_is_named_and_not_shown(program, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    with Mosquitto(program("mosquitto"), tmp_path, credentials=("a@b.org", "p:w@/#")) as broker:
        address = BrokerAddress.parse(broker.url)
        assert asyncio.run(outcome(address.with_credentials("a@b.org", "p:w@/#"))) == ""
        problem = asyncio.run(outcome(address.with_credentials("a@b.org", "p:w@/!")))
    assert "refused the user name or password" in problem
    assert "p:w" not in problem + caplog.text


def test_tls_is_verified(program, tmp_path):
    authority, ca_file, certificate = trustme.CA(), tmp_path / "ca.pem", tmp_path / "server.pem"
    authority.cert_pem.write_to_path(ca_file)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)
    with Mosquitto(program("mosquitto"), tmp_path, certificate=certificate) as broker:
        assert asyncio.run(outcome(BrokerAddress.parse(broker.url, ca_file=ca_file))) == ""
        assert "certificate verify failed" in asyncio.run(outcome(BrokerAddress.parse(broker.url)))
        other_name = BrokerAddress.parse(f"mqtts://localhost:{broker.port}", ca_file=ca_file)
        assert "mismatch" in asyncio.run(outcome(other_name))
