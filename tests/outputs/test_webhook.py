import asyncio
import json
import logging

import pytest

from streamion.base.errors import InputError
from streamion.outputs.targets import trial_step
from streamion.outputs.webhook import Webhook
from streamion.payloads import alert_payload
from tests.support.mosquitto import free_port
from tests.support.schemas import check_message
from tests.support.solutions import make_alert
from tests.support.subscriber import receiver, without_text


def hook(port):
    return Webhook(f"http://me:secret@127.0.0.1:{port}/secret?token=secret", "https://iono.example/")


def test_the_body_is_the_step_with_text_for_chat_services():
    step = alert_payload(make_alert())

    async def scenario(port):
        async with receiver(port) as bodies:
            assert await hook(port).send(step) is None
        return bodies

    [body] = asyncio.run(scenario(free_port()))
    assert check_message("alerts", json.dumps(without_text(body))) == step
    assert body["text"] == body["content"] and step["message"] in body["text"]
    assert "https://iono.example/#layer=" in body["text"] and step["time"] in body["text"]


def test_a_failure_gives_its_cause_and_never_the_url(caplog):
    caplog.set_level(logging.DEBUG)

    async def scenario(port):
        down = await hook(port).send(trial_step())
        async with receiver(port, [307]) as bodies:
            return down, await hook(port).send(trial_step()), bodies

    down, redirected, [body] = asyncio.run(scenario(free_port()))
    assert (down.cause, redirected.cause) == ("cannot be reached (Connection refused)", "answered HTTP 307")
    assert (body["id"], body["simulated"]) == ("test", True) and "secret" not in caplog.text


@pytest.mark.parametrize(
    "url", ["", "hooks/secret", "ftp://host/secret", "http://host:secret/", "https:///secret"]
)
def test_a_bad_url_is_refused_without_quoting_it(url):
    with pytest.raises(InputError, match="https://HOST") as refusal:
        Webhook(url)
    assert "secret" not in str(refusal.value)
