"""One Apprise URL, to send a message through. All that depends on Apprise's release is here.

Apprise reports success or failure alone, so two things go past its public interface: the HTTP status is
read from its log, and its record of the recipients that have a message is kept between calls. For that,
`pyproject.toml` pins its minor release. The URL is a secret, so it is never shown.
"""

import logging
import re
from typing import Any, Literal
from urllib.parse import quote, urlencode, urlsplit

from streamion.outputs.targets import SendFailure

Level = Literal["success", "warning", "failure"]
"""At a pager, `success` closes an incident and the others open it."""

_READ_TIMEOUT_S = 50.0  # with Apprise's 4 s, a slow service would get one message again and again
_HTTP_STATUS = re.compile(r"error=(\d{3})\b")
_INCIDENT_ARGUMENTS = ("external_id", "tid", "dedup", "entity_id", "alias")
"""What pagers' URLs call an incident's key. Of the names that one URL takes, the first here wins."""
_MAX_UNFINISHED = 100

# Their messages quote URLs and the services' answers.
logging.getLogger("urllib3").setLevel(logging.ERROR)
logging.getLogger("apprise").setLevel(logging.WARNING)
logging.getLogger("apprise").propagate = False


class AppriseService:
    """A chat, mail or pager service. Raises ValueError for a URL that Apprise does not accept."""

    def __init__(self, url: str, page_url: str) -> None:
        from apprise import AppriseAsset

        self._asset = AppriseAsset(
            app_id="streamion", app_desc="streamion", app_url=page_url, image_url_mask="", image_url_logo="",
            async_mode=False, service_timeout=0,
        )  # fmt: skip
        self._plugin = self._load(url)
        if "rto=" not in url:
            self._plugin.socket_read_timeout = _READ_TIMEOUT_S
        self.name = str(self._plugin.service_name)
        arguments = self._plugin.template_args
        self._incident_argument = next((name for name in _INCIDENT_ARGUMENTS if name in arguments), "")
        self.is_pager = bool(self._incident_argument) and "action" in arguments
        self._reached: dict[tuple[str, str, str], set[str]] = {}
        """By message, the recipients that have it while others do not."""

    def send(self, title: str, body: str, level: Level, incident: str = "") -> SendFailure | None:
        """Make one attempt, which blocks. A pager needs `incident`, the key of the one to open or close."""
        from apprise import Apprise

        plugin = self._for_incident(incident, level) if self.is_pager else self._plugin
        message = title, body, incident
        before = self._reached.pop(message, set())
        reached = set(before)
        plugin.is_delivered = lambda recipient, *_, **__: repr(recipient) in before
        plugin.mark_delivered = lambda recipient, *_, **__: reached.add(repr(recipient))
        if result := Apprise(plugin, asset=self._asset).notify(body, title, level, "text"):
            return None
        if reached:
            self._reached = dict([*self._reached.items(), (message, reached)][-_MAX_UNFINISHED:])
        found = _HTTP_STATUS.search(" ".join(entry.message for entry in result.logs()))
        cause = f"answered HTTP {found[1]}" if found else "cannot be reached, or did not take the message"
        if reached:
            cause += " for some of its recipients"
        return SendFailure(cause, int(found[1]) if found else None, partial=bool(reached))

    def _for_incident(self, incident: str, level: Level) -> Any:
        plugin = self._plugin
        arguments = {self._incident_argument: incident, "action": "map"}
        if self._incident_argument == "entity_id":
            arguments[":warning"] = "critical"  # at Splunk On-Call, only this is sure to open an incident
        elif self._incident_argument == "alias":
            if level == "success":
                return self._closing_by_alias(incident)
            arguments["batch"] = "yes"  # a request for each responder would be merged into the first
        return self._load(f"{plugin.url()}&{urlencode(arguments, safe=':')}")

    def _closing_by_alias(self, alias: str) -> Any:
        """A request that closes an Opsgenie or Jira alert. Apprise's own names it by the wrong id."""
        from apprise.plugins.jira import JIRA_API_LOOKUP, NotifyJira
        from apprise.plugins.opsgenie import OPSGENIE_API_LOOKUP

        plugin = self._plugin
        regions = JIRA_API_LOOKUP if isinstance(plugin, NotifyJira) else OPSGENIE_API_LOOKUP
        api = urlsplit(regions[plugin.region_name])
        arguments = {
            "-identifierType": "alias",
            "+Authorization": f"GenieKey {plugin.apikey}",
            ":message": "note",
            **dict.fromkeys([":version", ":title", ":attachments", ":type"], ""),
            **plugin.url_parameters(),
            "format": "text",
        }
        place = f"{api.scheme.replace('http', 'json')}://{api.netloc}{api.path}/{quote(alias, safe='')}"
        return self._load(f"{place}/close?{urlencode(arguments, safe=':+', quote_via=quote)}")

    def _load(self, url: str) -> Any:
        from apprise import Apprise

        if (plugin := Apprise.instantiate(url, self._asset)) is None:
            raise ValueError("Apprise does not accept the URL")
        return plugin


def split_urls(text: str) -> list[str]:
    """The URLs in one text. Each must be a target of its own, so that none waits for another."""
    from apprise.utils.parse import parse_urls

    return parse_urls(text.strip()) or [text]  # type: ignore[no-untyped-call]
