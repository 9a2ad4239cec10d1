import asyncio
import json
import logging

import pytest

from streamion.gnss.errors import InputError
from streamion.outputs.webhook import MAX_ERROR_ANSWERS, MAX_QUEUED, Webhook
from tests.support.mosquitto import free_port
from tests.support.schemas import check_message
from tests.support.solutions import make_alert
from tests.support.subscriber import receiver, running, until


def hook(port):
    return Webhook(f"http://me:secret@127.0.0.1:{port}/secret?token=secret", first_retry_s=0.001)


def alerts(*ids):
    return [make_alert(id=name) for name in ids]


@pytest.mark.parametrize(
    ("statuses", "posted", "dropped"),
    [
        ([], "ab", 0),
        ([503, 429, 500], "aaaab", 0),
        ([404], "ab", 1),
        ([307], "ab", 1),
        ([500] * MAX_ERROR_ANSWERS, "a" * MAX_ERROR_ANSWERS + "b", 1),
    ],
)
def test_alerts_arrive_in_order_and_are_retried_where_that_can_help(statuses, posted, dropped):
    async def scenario(port):
        async with receiver(port, statuses) as bodies, running(hook(port)) as webhook:
            webhook.offer(alerts("a", "b"))
            assert await webhook.drain(60)
        assert "".join(check_message("alerts", json.dumps(body))["id"] for body in bodies) == posted
        assert (webhook.dropped, webhook.problem) == (dropped, "")

    asyncio.run(scenario(free_port()))


def test_a_receiver_that_was_down_gets_everything_and_the_url_is_never_shown(caplog):
    caplog.set_level(logging.DEBUG)

    async def scenario(port):
        async with running(hook(port)) as webhook:
            webhook.offer(alerts("a", "b"), simulated=True)
            await until(lambda: "Connection refused" in webhook.problem)
            assert not await webhook.drain(0.01)
            async with receiver(port) as bodies:
                assert await webhook.drain(60)
        assert [(body["id"], body["simulated"]) for body in bodies] == [("a", True), ("b", True)]

    asyncio.run(scenario(free_port()))
    assert "cannot be reached" in caplog.text
    assert "secret" not in caplog.text


def test_the_queue_is_bounded_and_counts_what_it_drops():
    webhook = hook(1)
    webhook.offer(alerts(*map(str, range(MAX_QUEUED + 3))))
    assert webhook.dropped == 3


def test_a_test_alert_says_that_it_is_one_and_reports_a_refusal():
    async def scenario(port):
        async with receiver(port, [200, 403]) as bodies:
            await hook(port).send_test()
            with pytest.raises(InputError, match="answered HTTP 403"):
                await hook(port).send_test()
        return check_message("alerts", json.dumps(bodies[0]))

    body = asyncio.run(scenario(free_port()))
    assert (body["id"], body["simulated"]) == ("test", True)


@pytest.mark.parametrize(
    "url", ["", "hooks/secret", "ftp://host/secret", "http://host:secret/", "https:///secret"]
)
def test_a_bad_url_is_refused_without_quoting_it(url):
    with pytest.raises(InputError, match="https://HOST") as refusal:
        Webhook(url)
    assert "secret" not in str(refusal.value)
