import asyncio
import json
import re
from dataclasses import replace

import jinja2
import numpy as np
import pytest

from streamion.alerts.network import Samples
from streamion.alerts.roti import roti_over
from streamion.base.errors import InputError
from streamion.gnss.geodesy import lat_lon_rad, pierce_point
from streamion.gnss.time import iso_utc
from streamion.net.mqtt import BrokerAddress
from streamion.outputs.metrics import Metrics
from streamion.outputs.mqtt.named import named_payloads
from streamion.outputs.mqtt.publisher import MqttPublisher
from streamion.outputs.mqtt.topics import PREFIX, Message, messages, optional_retained
from streamion.outputs.places import NamedPlace, check_places
from streamion.payloads import alert_payload
from tests.support.mosquitto import Mosquitto
from tests.support.schemas import check_message
from tests.support.solutions import START_MS, make_alert, make_solution, true_vtec_tecu
from tests.support.subscriber import running, subscribed, until

HOME, FIJI = NamedPlace("home", 47.4, 8.5), NamedPlace("fiji", -17.7, 178.1)


@pytest.fixture
def address(program, tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path) as broker:
        yield BrokerAddress.parse(broker.url)


async def retained(address):
    """The broker sends what it retains before it confirms the end of the subscription."""
    async with address.client() as client:
        await client.subscribe("#")
        await client.unsubscribe("#")
        found = [await anext(client.messages) for _ in range(len(client.messages))]
    return {message.topic.value: message.payload for message in found}


def test_a_message_is_small_and_has_the_maps_values_as_the_metrics_do():
    solution, metrics = make_solution(), Metrics()
    metrics.places = [HOME]
    metrics.observe(solution, 0.1)
    payloads = named_payloads(solution, [HOME])
    geocentric_rad = {
        ("place", "home"): np.radians([47.208, 8.5]),
        ("station", "S001"): lat_lon_rad(solution.stations[1].position_m),
    }
    for (family, name), place_rad in geocentric_rad.items():
        text = payloads[f"{PREFIX}{family}/{name}"]
        said = check_message(f"{family}/{name}", text)
        assert len(text) < 200
        assert said["vtec_tecu"] == pytest.approx(true_vtec_tecu(START_MS, *place_rad), abs=0.08)
        assert said["l1_delay_m"] == pytest.approx(0.16237 * said["vtec_tecu"], abs=0.002)
        for key in ("vtec_tecu", "sigma_tecu", "l1_delay_m", "roti_tecu_min"):
            metric = f"streamion_{family}_{key.replace('delay_m', 'delay_meters')}"
            assert metrics.registry.get_sample_value(metric, {family: name}) == said[key] > 0


def test_a_station_without_a_position_has_no_value():
    solution = make_solution(stations=1)
    solution = replace(solution, stations=(replace(solution.stations[0], position_m=None),))
    text = named_payloads(solution, [], discovery_of=PREFIX)[PREFIX + "station/S000"]
    assert check_message("station", text)["vtec_tecu"] is None


@pytest.mark.parametrize("place_deg", [(-1.4, -48.5), (69.7, 18.9), (-17.7, 179.9), (-90, 0)])
@pytest.mark.parametrize("azimuth_deg", [0, 50, 90, 200])
def test_a_places_roti_is_that_of_the_rays_in_its_sky(place_deg, azimuth_deg):
    def roti(elevation_deg):
        pierce_rad = pierce_point(*np.radians([*place_deg, elevation_deg, azimuth_deg]))
        layer = Samples(*np.degrees(pierce_rad)[:, None], np.array([1.7])).layer(0.5)
        return roti_over(layer, *np.radians(place_deg))

    assert roti(90) == roti(30) == 1.7
    assert np.isnan(roti(8))


@pytest.mark.parametrize(
    ("places", "cause"),
    [
        ([("a/b", 0, 0)], "place name 'a/b'"),
        ([("swapped", 151.2, -33.9)], "lat_deg .151.2. must be from -90"),
        ([("nowhere", np.nan, 0)], "lat_deg"),
        ([("home", 0, 0), ("Home", 1, 1)], "taken by another place"),
        ([(f"p{number}", 0, 0) for number in range(1001)], "the limit is 1000"),
    ],
)
def test_places_that_cannot_be_used_are_refused(places, cause):
    with pytest.raises(InputError, match=cause):
        check_places([NamedPlace(*each) for each in places])


@pytest.mark.parametrize(
    ("box_deg", "states"),
    [
        ((5, 35), ["ON", "OFF"]),
        ((170, -170), ["OFF", "ON"]),
        ((-180, 180), ["ON", "ON"]),
        ((20, 90), ["OFF"] * 2),
    ],
)
def test_a_place_has_an_alert_while_it_lies_in_one(box_deg, states):
    alert = make_alert()
    where = replace(alert.where, south_deg=-20, north_deg=50, west_deg=box_deg[0], east_deg=box_deg[1])
    active = [alert_payload(replace(alert, where=where))] * 2
    payloads = named_payloads(make_solution(stations=0), [HOME, FIJI], discovery_of=PREFIX)
    sensors = [json.loads(text) for topic, text in payloads.items() if re.search("place_.*_alert/", topic)]
    assert [jinja2.Template(each["value_template"]).render(value_json=active) for each in sensors] == states


@pytest.mark.parametrize(("stations", "announced", "enabled"), [(10, 10, 10), (11, 11, 0), (201, 0, 0)])
def test_a_large_network_does_not_swamp_home_assistant(stations, announced, enabled):
    payloads = named_payloads(make_solution(stations=stations), [HOME], discovery_of=PREFIX)
    sensors = [json.loads(text) for topic, text in payloads.items() if topic.endswith("_vtec_tecu/config")]
    assert len(sensors) == 1 + announced
    assert sum(sensor["enabled_by_default"] for sensor in sensors) == 1 + enabled


def test_what_is_removed_leaves_the_broker_even_while_the_service_was_stopped(address):
    def names(topics):
        return {found[1] for each in topics if (found := re.search(r"(?:station|place)[/_]([^_]+)", each))}

    async def run(address, *epochs):
        async with running(MqttPublisher(address)) as publisher:
            for payloads, left in epochs:
                publisher.offer_named(payloads)
                async with asyncio.timeout(60):
                    while not await publisher.drain(60) or names(await retained(address)) != left:
                        await asyncio.sleep(0.02)

    async def scenario():
        solution, other = make_solution(stations=3), replace(address, prefix="streamion/b")
        fewer = replace(solution, stations=solution.stations[:1])
        theirs = named_payloads(fewer, [NamedPlace("theirs", 0, 0)], (), ["station"], "streamion/b/v1/")
        await run(other, (theirs, {"theirs"}))
        stations = {"S000", "S001", "S002"}
        await run(
            address,
            (named_payloads(solution, [HOME, FIJI], (), (), PREFIX), {"theirs", "home", "fiji", *stations}),
            (named_payloads(solution, [HOME], (), (), PREFIX), {"theirs", "home", *stations}),
        )
        await run(address, (named_payloads(fewer, [], ["S001"], (), PREFIX), {"theirs", "S000", "S001"}))
        assert len([topic for topic in await retained(address) if "S001" in topic]) == 6
        await run(address, (named_payloads(fewer, []), {"theirs", "S000"}))
        return await retained(address)

    left = [topic for topic in asyncio.run(scenario()) if "streamion_b" not in topic and "/b/" not in topic]
    assert sorted(left) == [PREFIX + "station/S000", PREFIX + "status"]


def test_a_removed_region_and_an_omitted_topic_leave_the_broker(address):
    async def keep(publisher, regions, omit, left):
        publisher.offer_named(dict.fromkeys(optional_retained(regions, omit)))
        async with asyncio.timeout(60):
            while {topic.removeprefix(PREFIX) for topic in await retained(address)} - {"status"} != left:
                await asyncio.sleep(0.02)

    async def scenario():
        every = {"regional/alps", "regional/asia", "map", "biases"}
        async with running(MqttPublisher(address)) as publisher:
            publisher.offer(Message(PREFIX + topic, b"{}", retain=True) for topic in every)
            await keep(publisher, ["alps", "asia"], [], every)
            await keep(publisher, ["alps"], [], every - {"regional/asia"})
        async with running(MqttPublisher(address)) as restarted:
            await keep(restarted, [], ["map"], {"biases"})

    asyncio.run(scenario())


@pytest.mark.slow
def test_the_coefficients_overtake_the_stations_which_skip_to_their_newest(address):
    first, second = (make_solution(START_MS + 30_000 * index, stations=200) for index in range(2))

    async def scenario():
        async with subscribed(address) as heard, running(MqttPublisher(address)) as publisher:
            publisher.offer_named(named_payloads(first, []))
            await until(lambda: heard.on("station/+"))
            publisher.offer(messages(second))
            publisher.offer_named(named_payloads(second, []))
            await until(
                lambda: sum(each["time"] == iso_utc(second.time_ms) for each in heard.on("station/+")) == 200
            )
        return [message.topic.value.split("/")[2] for message in heard]

    families = asyncio.run(scenario())
    assert "station" in families[families.index("coefficients") :]
    assert families.count("station") < 400
