import asyncio
from contextlib import asynccontextmanager

import aiohttp
import aiomqtt
import pytest

from streamion.base.errors import InputError
from streamion.config.load import load_config
from streamion.net.mqtt import BrokerAddress
from streamion.outputs.mqtt.broker import EmbeddedBroker
from streamion.outputs.mqtt.publisher import MqttPublisher
from streamion.outputs.mqtt.topics import messages
from streamion.simulate.demo import DEMO_START_MS, demo_simulation
from streamion.web.mqtt_gateway import MqttGateway
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.processes import Running
from tests.support.recordings import SteppedCaster
from tests.support.solutions import make_solution
from tests.support.subscriber import running, subscribed, until

LOGIN = ("reader", "secret")
SITE = "https://www.example.org"

# An MQTT 3.1.1 CONNECT without a login, and a SUBSCRIBE to the topic. It gives the first payload.
SUBSCRIBE = """([url, topic]) => new Promise((resolve) => {
    const socket = new WebSocket(url, "mqtt"), name = new TextEncoder().encode(topic);
    socket.binaryType = "arraybuffer";
    socket.onopen = () => socket.send(new Uint8Array([16, 13, 0, 4, 77, 81, 84, 84, 4, 2, 0, 0, 0, 1, 97]));
    socket.onclose = () => resolve(null);
    let heard = "";
    socket.onmessage = ({data}) => {
        if (!heard) socket.send(new Uint8Array([130, name.length + 5, 0, 1, 0, name.length, ...name, 0]));
        heard += new TextDecoder().decode(data);
        const found = heard.match(/{"time".*?}/);
        if (found) resolve(JSON.parse(found[0]));
    };
})"""


@asynccontextmanager
async def started(listener):
    await listener.start()
    try:
        yield listener
    finally:
        await listener.close()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["embedded", "mosquitto"])
def test_a_subscriber_gets_the_map_with_the_brokers_own_login(kind, program, tmp_path):
    async def through_gateway(broker):
        async with (
            started(MqttGateway("127.0.0.1", 0, broker, [SITE])) as gateway,
            running(MqttPublisher(broker)) as publisher,
        ):
            address = BrokerAddress("127.0.0.1", gateway.port)
            with pytest.raises(aiomqtt.MqttError):
                async with subscribed(address, transport="websockets"):
                    pass
            async with subscribed(address.with_credentials(*LOGIN), transport="websockets") as heard:
                publisher.offer(messages(make_solution()))
                await until(lambda: heard.on("map"))
        return heard.on("map")[0]

    async def scenario():
        if kind == "embedded":
            async with started(EmbeddedBroker("127.0.0.1", 0, LOGIN)) as broker:
                return await through_gateway(broker.address)
        with Mosquitto(program("mosquitto"), tmp_path, credentials=LOGIN) as broker:
            return await through_gateway(BrokerAddress.parse(broker.url).with_credentials(*LOGIN))

    assert len(asyncio.run(scenario())["vtec_tecu"]) == 71


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 502),
        ({"Origin": SITE}, 502),
        ({"Origin": SITE + ":8443"}, 403),
        ({"Origin": SITE + ".example.com"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:8080"}, 403),
        ({"Origin": "http://other.example:9001", "Host": "other.example:9001"}, 403),
    ],
)
def test_only_the_origins_named_get_as_far_as_the_broker_which_is_away(headers, status):
    async def scenario():
        gateway = MqttGateway("127.0.0.1", 0, BrokerAddress("127.0.0.1", free_port()), [SITE])
        async with started(gateway), aiohttp.ClientSession() as session:
            with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
                await session.ws_connect(f"http://127.0.0.1:{gateway.port}/mqtt", headers=headers)
        return refusal.value.status

    assert asyncio.run(scenario()) == status


def test_it_is_off_by_default_and_needs_a_login_beyond_loopback():
    assert load_config(None).mqtt.websocket is None
    assert load_config(None, mqtt={"websocket": True}).mqtt.websocket == "127.0.0.1:9001"
    for broker in ({}, {"url": "mqtt://127.0.0.1"}):
        beyond = broker | {"websocket": "0.0.0.0:9001"}
        with pytest.raises(InputError, match="needs a login"):
            load_config(None, mqtt=beyond)
        assert load_config(None, mqtt=beyond | {"user": "me", "password": "secret"}).mqtt.websocket


@pytest.mark.slow
def test_chromium_gets_a_places_numbers_from_an_allowed_origin_and_no_other(browser, live, tmp_path):
    config = (
        f"[[places]]\nname = 'home'\nlat_deg = 47\nlon_deg = 8\n[mqtt]\nwebsocket = '0'\nlisten = '0'\n"
        f"[http]\nallow_origins = ['{live.url}']\n"
    )
    (tmp_path / "streamion.toml").write_text(config)
    options = "--config", "streamion.toml", "--http", "0"
    with (
        SteppedCaster(demo_simulation(DEMO_START_MS, 2)) as source,
        Running("run", *source.urls, "--date", source.date, *options, cwd=tmp_path) as service,
        browser.new_context(bypass_csp=True) as context,
    ):
        source.wait_for_everyone()
        source.send(3)
        wanted, page = [service.says(r"ws://\S+")[0], "streamion/v1/place/home"], context.new_page()
        page.goto(live.url + "healthz")
        assert page.evaluate(SUBSCRIBE, wanted)["vtec_tecu"] > 0
        page.goto(live.url.replace("127.0.0.1", "localhost") + "healthz")
        assert page.evaluate(SUBSCRIBE, wanted) is None
        service.stop()
