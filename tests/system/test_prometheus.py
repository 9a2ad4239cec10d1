"""The demo, scraped by a real Prometheus with the shipped config and rules, into a real Alertmanager."""

import asyncio
import json
import subprocess
import sys
import time
from contextlib import ExitStack
from types import SimpleNamespace
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest

from streamion.net.mqtt import BrokerAddress
from tests.support.monitoring import ROOT, panel_queries
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.schemas import check_message
from tests.support.subscriber import subscribed, until

pytestmark = pytest.mark.slow

PATIENCE_S = 600


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=60) as response:
        return response.read()


def copy_config(name, folder, changes):
    text = (ROOT / "services" / name).read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    path = folder / name.partition("/")[2]
    path.write_text(text)
    return path


@pytest.fixture(scope="module")
def stack(program, tmp_path_factory):
    folder = tmp_path_factory.mktemp("monitoring")
    demo, prometheus, alertmanager, nobody = (f"127.0.0.1:{free_port()}" for _ in range(4))
    copy_config("prometheus/rules.yml", folder, {})
    scraping = copy_config(
        "prometheus/prometheus.yml",
        folder,
        {"streamion:8080": demo, "alertmanager:9093": alertmanager, "15s": "2s"},
    )
    routing = copy_config("alertmanager/alertmanager.yml", folder, {"127.0.0.1:5001": nobody})
    with ExitStack() as started:
        broker = started.enter_context(Mosquitto(program("mosquitto"), folder))
        commands = {
            "alertmanager": [
                program("prometheus-alertmanager"), f"--config.file={routing}", "--cluster.listen-address=",
                f"--web.listen-address={alertmanager}", f"--storage.path={folder / 'alertmanager'}",
            ],
            "prometheus": [
                program("prometheus"), f"--config.file={scraping}", f"--web.listen-address={prometheus}",
                f"--storage.tsdb.path={folder / 'prometheus'}",
            ],
            "demo": [
                sys.executable, "-m", "streamion",
                "demo", "--http", demo, "--mqtt", broker.url, "--out", folder / "out",
            ],
        }  # fmt: skip
        processes = {}
        for name, command in commands.items():
            log = started.enter_context((folder / f"{name}.log").open("w"))
            processes[name] = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder)
            started.callback(processes[name].wait)
            started.callback(processes[name].kill)

        def wait_until_empty(missing):
            deadline = time.monotonic() + PATIENCE_S
            while True:
                for name, process in processes.items():
                    assert process.poll() is None, (folder / f"{name}.log").read_text()[-3000:]
                try:
                    left = missing()
                except OSError as error:
                    if isinstance(error, HTTPError) and error.code != 503:
                        pytest.fail(error.read().decode())
                    left = [error]
                if not left:
                    return
                assert time.monotonic() < deadline, left
                time.sleep(1)

        yield SimpleNamespace(
            demo=demo,
            prometheus=prometheus,
            alertmanager=alertmanager,
            broker=broker.url,
            wait=wait_until_empty,
        )


def test_every_panels_query_returns_data(stack):
    waiting = set(panel_queries())
    assert len(waiting) > 40

    def without_data():
        for title, query in sorted(waiting):
            answer = json.loads(get(f"http://{stack.prometheus}/api/v1/query?{urlencode({'query': query})}"))
            if any(series["value"][1] != "NaN" for series in answer["data"]["result"]):
                waiting.remove((title, query))
        return waiting

    stack.wait(without_data)


def test_a_tec_alert_reaches_alertmanager_and_says_that_it_is_simulated(stack):
    found = []

    def no_tec_alert():
        alerts = json.loads(get(f"http://{stack.alertmanager}/api/v2/alerts"))
        found.extend(
            alert for alert in alerts if alert["labels"].get("kind") in ("high_tec", "tec_departure")
        )
        return not found and ["no TEC alert among", *alerts]

    stack.wait(no_tec_alert)
    assert found[0]["receivers"] == [{"name": "space-weather"}]
    assert found[0]["annotations"]["description"].startswith("SIMULATED")


def test_promtool_finds_no_fault_in_the_demos_metrics(stack, program):
    url = f"http://{stack.demo}/metrics"
    stack.wait(lambda: b"streamion_spp_error_meters{" not in get(url) and ["no positions yet"])
    result = subprocess.run([program("promtool"), "check", "metrics"], input=get(url), capture_output=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, b"")


def test_what_the_demo_publishes_follows_the_schemas(stack):
    wanted = {"coefficients", "map", "regional", "biases", "status", "ssr", "spp", "alerts", "forecast"}
    wanted.add("station")

    async def listen():
        async with subscribed(BrokerAddress.parse(stack.broker)) as heard:
            await until(
                lambda: {message.topic.value.split("/")[2] for message in heard} == wanted, PATIENCE_S
            )
        return {message.topic.value: message.payload for message in heard}

    for topic, payload in asyncio.run(listen()).items():
        if not topic.endswith("/ssr"):
            check_message(topic, payload)
