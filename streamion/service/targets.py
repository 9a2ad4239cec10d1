"""The webhook and the notify targets that a config names."""

from collections import Counter
from difflib import get_close_matches
from urllib.parse import urlsplit

from streamion.base.errors import InputError
from streamion.config.model import Config
from streamion.gnss.regions import AUTOMATIC_REGION
from streamion.outputs.apprise_service import split_urls
from streamion.outputs.notify import Interest, Notifier
from streamion.outputs.targets import Target
from streamion.outputs.webhook import Webhook


def page_url(config: Config, listening_at: str = "") -> str:
    """Where the links in messages lead. Empty for a page on all addresses, as its name is then unknown."""
    if config.http.public_url:
        return config.http.public_url.rstrip("/") + "/"
    return "" if urlsplit(listening_at).hostname in (None, "0.0.0.0", "::") else listening_at


def configured_targets(config: Config, link: str = "") -> list[Target]:
    """The config's targets. It contacts none, and raises InputError for one that cannot work."""
    webhook = [Webhook(url, link)] if (url := config.webhook.read_url()) else []
    found = [each for at in range(len(config.notify)) for each in notifiers_of_entry(config, at, link)]
    keys = Counter[str]()
    for notifier in found:
        keys[notifier.key] += 1
        notifier.key += f"-{keys[notifier.key]}"  # one URL may stand twice, with different filters
    return [*webhook, *found]


def notifiers_of_entry(config: Config, index: int, link: str) -> list[Notifier]:
    section, number = config.notify[index], index + 1
    known = [region.name for region in config.regions] or [AUTOMATIC_REGION]
    if not (text := section.read_url()):
        raise InputError(f"[[notify]] number {number}: give url, url_env or url_file")
    for region in sorted(set(section.regions).difference(known)):
        hint = "".join(f"; is it {close}?" for close in get_close_matches(region, known, 1))
        raise InputError(f"[[notify]] number {number}: no [[regions]] entry is named {region!r}{hint}")
    interest, urls = Interest(section.kinds, section.regions, section.min_severity), split_urls(text)
    return [
        Notifier(url, f"{number}.{place}" if len(urls) > 1 else str(number), interest, link)
        for place, url in enumerate(urls, 1)
    ]
