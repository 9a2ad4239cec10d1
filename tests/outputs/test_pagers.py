"""What each pager is really sent, at a server on loopback that stands in for its API."""

import asyncio
import importlib

import pytest

from streamion.outputs import notify
from streamion.outputs.targets import trial_step
from streamion.store.journal import AlertJournal
from tests.support.delivery import deliver, fail_once, step, targets
from tests.support.inbox import Inbox

KEY = "a" * 32
# By Apprise's module: the URL, the field with the incident's key, and a field and value that close it.
PAGERS = {
    "pagerduty": (f"pagerduty://{KEY}@token", "dedup_key", "event_action", "resolve"),
    "splunk": (f"splunk://route@{KEY}/mine", "entity_id", "message_type", "RECOVERY"),
    "opsgenie": (f"opsgenie://{KEY}/%23one/%23two", "alias", None, None),
    "jira": (f"jira://{KEY}", "alias", None, None),
    "ilert": (f"ilert://{KEY}", "alertKey", "eventType", "RESOLVE"),
    "squadcast": (f"squadcast://{KEY}", "event_id", "status", "resolve"),
    "incidentio": (f"incidentio://{KEY}/{KEY}", "deduplication_key", "status", "resolved"),
    "firehydrant": (f"firehydrant://{KEY}", "idempotency_key", "status", "CLOSED"),
    "signl4": (f"signl4://{KEY}", "X-S4-ExternalID", "X-S4-Status", "resolved"),
    "pagertree": ("pagertree://int_abcdefghijk", "id", "event_type", "resolve"),
    "goalert": ("goalert://ADDRESS/aaaaaaaa-aaaa-4aaa-aaaa-aaaaaaaaaaaa", "dedup", "action", "close"),
    "opsimate": (f"opsimate://{KEY}@ADDRESS", "id", "status", "resolved"),
}


class Pager(Inbox):
    def __init__(self, name, monkeypatch):
        super().__init__()
        url, self._key, self._field, self._closed = PAGERS[name]
        module, api = importlib.import_module(f"apprise.plugins.{name}"), f"http://{self.address}/alerts"
        for each in list(vars(module)):
            if each.endswith("_API_LOOKUP"):
                monkeypatch.setattr(module, each, {"us": api})
            elif each.startswith("Notify") and "notify_url" in vars(getattr(module, each)):
                monkeypatch.setattr(getattr(module, each), "notify_url", api)
        self.targets = targets({"url": url.replace("ADDRESS", self.address)})

    def events(self):
        """Like `open a`."""
        found = []
        for path, _, body in self.accepted:
            if path.endswith("/close?identifierType=alias"):
                found.append(f"close {path.split('/')[-2]}")
            else:
                closes = self._field and body.get(self._field) == self._closed
                found.append(f"{'close' if closes else 'open'} {body[self._key]}")
        return found


@pytest.fixture
def pager(request, monkeypatch):
    monkeypatch.setattr(notify, "BRIEF_INCIDENT_S", 0)
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:9")  # so that no real API can be reached
    with Pager(getattr(request, "param", "pagerduty"), monkeypatch) as pager:
        yield pager


@pytest.mark.parametrize("pager", PAGERS, indirect=True)
def test_each_alert_opens_and_closes_its_own_incident_and_pages_again_when_it_turns_severe(tmp_path, pager):
    first = [step(id="a"), step(id="b", severity="severe"), step("update", 5, id="a", severity="severe")]
    deliver(tmp_path, pager.targets, first)
    later = [step("update", 90, id="a"), step("clear", 95, id="b"), step("clear", 99, id="a")]
    deliver(tmp_path, pager.targets, later)
    assert asyncio.run(pager.targets[0].send(trial_step())) is None
    assert pager.events() == [
        *["open a", "open b", "close a", "open a-severe", "close b", "close a-severe"],
        *["open test", "close test"],
    ]


@pytest.mark.parametrize("pager", ["splunk"], indirect=True)
def test_a_moderate_alert_opens_an_incident_at_splunk_whatever_its_settings(tmp_path, pager):
    deliver(tmp_path, pager.targets, [step()])
    assert pager.accepted[0][2]["message_type"] == "CRITICAL"


@pytest.mark.parametrize("pager", ["opsgenie"], indirect=True)
def test_opsgenie_gets_all_responders_at_once_and_a_closing_with_its_key(tmp_path, pager):
    deliver(tmp_path, pager.targets, [step(), step("clear", 9)])
    (_, _, opening), (_, headers, closing) = pager.accepted
    assert [each["name"] for each in opening["responders"]] == ["one", "two"]
    assert headers["Authorization"] == f"GenieKey {KEY}" and list(closing) == ["note"]


def test_after_an_outage_only_what_is_active_stays_open(tmp_path, pager):
    deliver(tmp_path, pager.targets, [step(id="old")])
    pager.usual = 503
    steps = [step(id="on"), step(id="over"), step("clear", 50, id="over"), step("clear", 60, id="old")]
    fail_once(tmp_path, pager.targets, steps)
    pager.usual = 200
    deliver(tmp_path, pager.targets, [])
    assert pager.events() == ["open old", "open summary-over", "close summary-over", "close old", "open on"]


def test_an_incident_that_an_earlier_release_opened_is_closed(tmp_path, pager):
    AlertJournal(tmp_path).add_readers({pager.targets[0].key: {"a": [1, 0]}})
    deliver(tmp_path, pager.targets, [step("clear", 9, severity="severe")])
    assert pager.events() == ["close a"]
