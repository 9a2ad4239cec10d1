"""From the journal to real HTTP and SMTP servers on loopback."""

import asyncio
import email
import email.policy
import logging
import ssl
import warnings
from contextlib import contextmanager
from dataclasses import replace

import pytest
import trustme
from aiosmtpd.controller import Controller

from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.config.load import load_config
from streamion.gnss.time import MINUTE_MS
from streamion.service.delivery import FAILURES_BEFORE_PASSING, MAX_REFUSALS
from streamion.service.problem_alerts import ProblemAlerts
from streamion.service.targets import page_url
from streamion.store.journal import AlertJournal
from tests.support.delivery import PAGE, deliver, delivering, fail_once, step, targets
from tests.support.inbox import Inbox
from tests.support.mosquitto import free_port
from tests.support.processes import streamion
from tests.support.solutions import START_MS, make_solution
from tests.support.subscriber import until, without_text


@pytest.fixture
def inbox():
    with Inbox() as inbox:
        yield inbox


@contextmanager
def smtp_server(handler):
    """Yields a URL that lacks only the recipients."""
    server = Controller(handler, "127.0.0.1", free_port(), ready_timeout=60)
    server.start()
    try:
        yield f"mailto://127.0.0.1:{server.port}?smtp=127.0.0.1&from=iono@example.org"
    finally:
        server.stop()


def titles(inbox, path):
    return [body["title"] for body in inbox.posted[path]]


@pytest.mark.parametrize("status", [503, 500, 429, 404, 401, 400, 307])
def test_a_webhook_that_fails_gets_every_step_in_order_once_it_works(tmp_path, inbox, status):
    tried = []

    def is_down(body):
        tried.append(body["id"])
        is_back = body["id"] == "a" and tried.count("a") > 2 + FAILURES_BEFORE_PASSING + MAX_REFUSALS
        return not (is_back or inbox.posted["/"]) and status

    inbox.refuses, to = is_down, targets(webhook={"url": f"http://{inbox.address}/"})
    problems = fail_once(tmp_path, to, [step(id=name) for name in "abc"])
    assert list(map(str, problems)) == [f"the webhook answered HTTP {status}"]
    assert not deliver(tmp_path, to, []).dropped("webhook")
    assert [body["id"] for body in inbox.posted["/"]] == list("abc")


@pytest.mark.parametrize("status", [400, 403, 500, 503])
@pytest.mark.parametrize("kind", ["webhook", "notify"])
def test_a_step_that_always_fails_is_skipped_once_later_ones_get_through(tmp_path, inbox, kind, status):
    inbox.refuses = lambda body: "poison" in body["message"] and status
    hook, chat = {"url": f"http://{inbox.address}/"}, {"url": f"json://{inbox.address}/"}
    to = targets(webhook=hook) if kind == "webhook" else targets(chat)
    steps = [
        step(id=name, message=text)
        for name, text in zip("abcd", ["poison", "poison", "first", "second"], strict=True)
    ]
    delivery = deliver(tmp_path, to, [*steps, step("clear", 9, id="a", message="unheard of")])
    assert {body["message"].split()[0] for body in inbox.posted["/"]} >= {"first", "second"}
    assert not [body for body in inbox.posted["/"] if "unheard of" in body["message"]]
    assert delivery.dropped(kind) == {"webhook": 2, "notify": 1}[kind]  # for people, one is in a summary


def test_a_later_step_of_the_same_alert_takes_the_place_of_one_that_always_fails(tmp_path, inbox):
    inbox.refuses = lambda body: body["state"] == "start" and 500
    to = targets(webhook={"url": f"http://{inbox.address}/"})
    deliver(tmp_path, to, [step(), step("update", 10), step("clear", 20)])
    assert [body["state"] for body in inbox.posted["/"]] == ["update", "clear"]


def test_people_get_a_summary_after_an_outage_and_the_webhook_every_step(tmp_path, inbox):
    to = targets({"url": f"json://{inbox.address}/people"}, webhook={"url": f"http://{inbox.address}/hook"})
    deliver(tmp_path, to, [step(id="heard", kind="flare")])
    inbox.usual = 503
    steps = [step(id="on", kind="roti"), step("clear", 30, id="heard", kind="flare")]
    for day in range(1, 11):
        steps += [step(minute=1440 * day, id=f"day{day}"), step("clear", 1440 * day + 60, id=f"day{day}")]
    steps += [step("update", 15_000, id="on", kind="roti", severity="severe")]
    fail_once(tmp_path, to, steps)
    inbox.usual = 200
    deliver(tmp_path, to, [])
    assert titles(inbox, "/people")[1:] == [
        "11 alerts have ended while no message got through",
        "Update, severe irregularities: home",
    ]
    lines = inbox.posted["/people"][1]["message"].splitlines()
    assert lines[0].startswith("Moderate high TEC: home. It began") and lines[-2:] == ["And 3 more.", PAGE]
    assert list(map(without_text, inbox.posted["/hook"][1:])) == steps
    deliver(tmp_path, to, [step("clear", 15_100, id="on", kind="roti")])
    assert titles(inbox, "/people")[3:] == ["Cleared, irregularities: home"]


def test_no_target_gets_the_clearing_of_an_alert_that_it_never_saw(tmp_path, inbox):
    to = targets({"url": f"json://{inbox.address}/people"}, webhook={"url": f"http://{inbox.address}/hook"})
    deliver(tmp_path, to, [step("clear", id="of a replay")])
    assert not inbox.tried


def test_a_webhook_whose_cursor_is_of_an_earlier_release_gets_every_clearing(tmp_path, inbox):
    AlertJournal(tmp_path).add_readers({"webhook": {}})
    deliver(tmp_path, targets(webhook={"url": f"http://{inbox.address}/"}), [step(id="b"), step("clear")])
    assert len(inbox.posted["/"]) == 2


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]"])
def test_a_page_on_all_addresses_gets_no_link_unless_its_url_is_given(host):
    assert page_url(load_config(), f"http://{host}:8080/") == ""
    assert page_url(load_config(http={"public_url": "https://iono.example"}), f"http://{host}:8080/") == PAGE


def test_the_webhook_and_apprise_use_the_proxy(tmp_path, inbox, monkeypatch):
    closed = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("http_proxy", f"http://{inbox.address}")
    monkeypatch.setenv("no_proxy", "")
    deliver(tmp_path, targets({"url": f"json://{closed}/a"}, webhook={"url": f"http://{closed}/b"}), [step()])
    assert sorted(inbox.posted) == [f"http://{closed}/a", f"http://{closed}/b"]
    monkeypatch.setenv("https_proxy", f"http://me:secret@{inbox.address}")
    [webhook] = targets(webhook={"url": f"https://{closed}/b"})
    assert asyncio.run(webhook.send(step())).cause == "cannot be reached (the proxy answered HTTP 501)"


def test_teams_gets_an_adaptive_card(tmp_path):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
    inbox = Inbox()
    inbox.socket = context.wrap_socket(inbox.socket, server_side=True)
    with inbox, warnings.catch_warnings(action="ignore"):
        deliver(tmp_path, targets({"url": f"workflows://{inbox.address}/flow/signature?verify=no"}), [step()])
    [[body]] = inbox.posted.values()
    card = body["attachments"][0]["content"]
    assert card["type"] == "AdaptiveCard" and card["body"][0]["text"] == "Moderate high TEC: home"


def test_each_target_gets_what_it_asked_for_and_the_end_of_what_it_heard(tmp_path, inbox):
    filters = {
        "all": {},
        "flare": {"kinds": ["flare"]},
        "away": {"regions": ["away"]},
        "bad": {"min_severity": "severe"},
    }
    to = targets(*({"url": f"json://{inbox.address}/{name}"} | keys for name, keys in filters.items()))
    roti = {"kind": "roti", "id": "r"}
    deliver(
        tmp_path,
        to,
        [
            step(**roti),
            step("update", 5, severity="severe", **roti),
            step(kind="flare", id="f", regions=("away",)),
        ],
    )
    deliver(tmp_path, to, [step("update", 30, **roti), step("clear", 50, **roti)])  # after a restart
    flare, rest = (
        "Moderate solar flare: away",
        ["Update, severe irregularities: home", "Cleared, irregularities: home"],
    )
    assert titles(inbox, "/all") == ["Moderate irregularities: home", rest[0], flare, rest[1]]
    assert (titles(inbox, "/flare"), titles(inbox, "/away"), titles(inbox, "/bad")) == (
        [flare],
        [flare],
        rest,
    )


def test_updates_come_once_an_hour_to_people_and_all_come_to_the_webhook(tmp_path, inbox):
    to = targets({"url": f"json://{inbox.address}/people"}, webhook={"url": f"http://{inbox.address}/hook"})
    deliver(
        tmp_path, to, [step(), *(step("update", minute) for minute in range(10, 150, 10)), step("clear", 150)]
    )
    assert (len(inbox.posted["/people"]), len(inbox.posted["/hook"])) == (4, 16)


def test_a_slow_target_delays_no_other(tmp_path, inbox):
    async def scenario():
        to = targets(*({"url": f"json://{inbox.address}/{path}?rto=600"} for path in ("slow", "quick")))
        async with delivering(tmp_path, to, [step(id=name) for name in "abc"]):
            await until(lambda: len(inbox.posted["/quick"]) == 3)
            assert not inbox.posted["/slow"]
            inbox.release.set()

    asyncio.run(scenario())
    assert len(inbox.posted["/slow"]) == 3


def test_a_target_that_answers_late_is_waited_for(tmp_path, inbox, monkeypatch):
    monkeypatch.setattr("apprise.URLBase.socket_read_timeout", 0.01)

    async def scenario():
        async with delivering(tmp_path, targets({"url": f"json://{inbox.address}/slow"}), [step()]):
            await until(lambda: inbox.tried)
            await asyncio.sleep(0.2)
            inbox.release.set()

    asyncio.run(scenario())
    assert inbox.tried == ["/slow"]


def test_two_urls_in_one_entry_do_not_wait_for_each_other(tmp_path, inbox):
    inbox.statuses["/down"] = 503

    async def scenario():
        to = targets({"url": f"json://{inbox.address}/down\njson://{inbox.address}/up"})
        async with delivering(tmp_path, to, [step(id=name) for name in "ab"]) as delivery:
            await until(lambda: len(inbox.posted["/up"]) >= 2 and inbox.tried.count("/down") > 2)
            assert str(delivery.problems()[0]) == "notify target 1.1 (JSON) answered HTTP 503"
            inbox.statuses.clear()

    asyncio.run(scenario())
    assert len(inbox.posted["/up"]) == len(inbox.posted["/down"]) == 2


@pytest.mark.slow
def test_a_recipient_that_is_refused_neither_floods_nor_blocks_the_others(tmp_path):
    class Mailbox(list):
        async def handle_DATA(self, server, session, envelope):
            if envelope.rcpt_tos == ["gone@example.org"]:
                return "550 No such user"
            self.append(envelope.rcpt_tos)
            return "250 OK"

    with smtp_server(mailbox := Mailbox()) as url:
        to = targets({"url": f"{url}&to=duty@example.org,gone@example.org"})
        delivery = deliver(tmp_path, to, [step(id=name) for name in "ab"])
    assert mailbox == [["duty@example.org"]] * 2 and delivery.dropped("notify") == 2


def test_a_new_target_starts_with_the_next_step_and_no_url_is_shown_or_stored(tmp_path, inbox, caplog):
    caplog.set_level(logging.DEBUG)
    inbox.statuses["/secret"] = 403
    stays, wrong, right = (
        {"url": f"json://me:secret@{inbox.address}/{path}"} for path in ("stays", "secret", "right")
    )

    async def scenario():
        async with delivering(tmp_path, targets(wrong, stays), [step()]) as delivery:
            await until(lambda: delivery.problems() and inbox.posted["/stays"])
            assert str(delivery.problems()[0]) == "notify target 1 (JSON) answered HTTP 403"
            await delivery.set_targets(targets(stays, right))
        assert not delivery.problems()

    asyncio.run(scenario())
    deliver(tmp_path, targets(stays, right), [step(id="next")])
    assert (len(inbox.posted["/stays"]), len(inbox.posted["/right"])) == (2, 1)
    assert "secret" not in caplog.text and b"secret" not in (tmp_path / "state/alerts.journal").read_bytes()


def test_names_stay_text_in_chat(tmp_path, inbox):
    to = targets({"url": f"mmost://{inbox.address}/token"}, webhook={"url": f"http://{inbox.address}/hook"})
    hostile = "@channel <!here> *bold* [a](b) `c` _d_ north_sea"
    deliver(tmp_path, to, [step(message=hostile, regions=("_x_",))])
    for path in ("/hooks/token", "/hook"):
        text = inbox.posted[path][0]["text"]
        assert not [mark for mark in ("@channel", "<!", "*", "](", "`", " _d_", " _x_") if mark in text]
        assert "north_sea" in text and "_x_" in text.replace("\u200b", "")


def test_an_e_mail_says_what_where_since_when_and_what_it_means(tmp_path):
    class Mailbox(list):
        async def handle_DATA(self, server, session, envelope):
            self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    with smtp_server(mailbox := Mailbox()) as url:
        to = targets({"url": f"{url}&to=duty@example.org"})
        deliver(tmp_path, to, [step(kind="roti", severity="severe", message="ROTI is 1.2.")])
    [mail] = mailbox
    lines = mail.get_body(["plain"]).get_content().splitlines()
    assert mail["Subject"] == "Severe irregularities: home"
    assert (
        lines[0] == "ROTI is 1.2."
        and "it touches home" in lines[1]
        and lines[2] == "Since 2024-03-20 11:59 UTC."
    )
    assert "RTK" in lines[3] and lines[4].startswith(PAGE + "#layer=roti&time=2024-03-20T11:59:42Z&place=")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"url": "nonsense://secret"}, "number 1: Apprise does not accept"),
        ({"url_env": "slack://secret/a/b"}, "a URL itself goes under `url`"),
        ({"url_file": "slack://secret/a/b"}, "a URL itself goes under `url`"),
        ({}, "give url, url_env or url_file"),
        ({"url": "json://127.0.0.1/secret", "regions": ["hom"]}, "'hom'; is it home"),
    ],
)
def test_a_target_that_cannot_work_is_refused(keys, words):
    with pytest.raises(InputError, match=words) as refusal:
        targets(keys)
    assert "secret" not in str(refusal.value)


def test_a_map_from_files_is_stale_only_when_the_next_are_overdue():
    alerts, solution = ProblemAlerts({}, START_MS), make_solution()
    solution = replace(solution, epoch=replace(solution.epoch, next_within_ms=140 * MINUTE_MS))
    minutes = [minute for minute in range(200) if alerts.steps(START_MS + minute * MINUTE_MS, solution, [])]
    assert minutes == [143]


def test_a_stale_map_and_a_lasting_problem_go_only_to_those_who_ask(tmp_path, inbox):
    alerts, solution, steps = ProblemAlerts({}, START_MS), make_solution(), []
    for minute in range(20):
        problems = [Problem("disk", "the disk is full", "free some room")] * (minute in (1, 2, 3, 4, 8))
        problems.append(Problem("late", "its data is late", station="ALGO"))
        newest = solution if minute < 12 else make_solution(START_MS + minute * MINUTE_MS)
        steps += alerts.steps(START_MS + minute * MINUTE_MS, newest, problems)
    asks, other = (
        {"url": f"json://{inbox.address}/asks", "kinds": ["service"]},
        {"url": f"json://{inbox.address}/other"},
    )
    deliver(tmp_path, targets(asks, other, webhook={"url": f"http://{inbox.address}/hook"}), [*steps])
    assert set(inbox.tried) == {"/asks"}
    stale = "the map is stale: the newest is of 2024-03-20T11:59:42Z"
    assert [body["message"].splitlines()[0] for body in inbox.posted["/asks"]] == [
        "the disk is full. What to do: free some room.",
        "This is over: the disk is full.",
        f"{stale}. What to do: look at the streams.",
        f"This is over: {stale}.",
    ]


@pytest.mark.slow
def test_check_tries_every_target_whatever_its_filters(tmp_path, inbox):
    inbox.statuses["/secret"] = 404
    tables = [
        f'[[notify]]\nurl = "json://{inbox.address}/{path}"\nkinds = ["roti"]\n'
        for path in ("secret", "good")
    ]
    (tmp_path / "c.toml").write_text('background = "none"\n' + "".join(tables) + '[[notify]]\nurl = "no"')
    said = streamion("check", tmp_path / "c.toml", "--test-alert", status=1)
    assert "PROBLEM  notify target 1 (JSON): it answered HTTP 404" in said and "secret" not in said
    assert "number 3: Apprise does not accept" in said
    assert "ok       notify target 2 (JSON)" in said and titles(inbox, "/good") == [
        "Test alert from streamion"
    ]
