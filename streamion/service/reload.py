"""Reading the config again while the service runs."""

import asyncio
import logging
import threading
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.config.model import Config

log = logging.getLogger(__name__)

RELOADED_KEYS = (
    "streams", "connections", "positions", "monitor", "max_wait_s", "file_wait_s", "leap_seconds",
    "regions", "alerts", "places", "webhook", "notify",
)  # fmt: skip
"""With `omit` under `[mqtt]`. Any other key takes a restart."""


Change: TypeAlias = Callable[[], Awaitable[None] | None]


class Reloader:
    """The config in force, and the means to change it.

    `load` reads the config as the start did, flags included. Set `asked` to have that done again.
    """

    def __init__(self, load: Callable[[], Config], asked: threading.Event | None = None) -> None:
        self._load, self._asked, self._count = load, asked, 0
        self.config = load()
        self.parts: list[Callable[[Config], Change]] = []
        """Each raises InputError for a config that it cannot take, or returns what makes its change."""
        self.problems: list[Problem] = []
        """While the file says something other than what is in force."""

    async def poll(self) -> None:
        """Reload, if that was asked for. No part changes unless all can."""
        if not (self._asked and self._asked.is_set()):
            return
        self._asked.clear()
        try:
            wanted = await asyncio.to_thread(self._load)
            config = _reloadable_part(wanted, self.config)
            for change in [await asyncio.to_thread(prepare, config) for prepare in self.parts]:
                if changing := change():
                    await changing
        except InputError as error:
            causes = "; ".join(str(error).splitlines()).rstrip(".")
            text = f"the config was not reloaded, and nothing has changed: {causes}"
            self.problems = [Problem("config", text, "mend it, and send SIGHUP again")]
            log.error("%s", self.problems[0].sentence)
            return
        self._count += 1
        changed = ", ".join(_changed_keys(self.config, config)) or "no key"
        log.info("config reloaded (%d); changed: %s", self._count, changed)
        self.config, self.problems = config, []
        if left := ", ".join(_changed_keys(config, wanted)):
            self.problems = [Problem("config", f"a reload cannot change {left}", "restart the service")]
            log.warning("%s", self.problems[0].sentence)


def _reloadable_part(wanted: Config, running: Config) -> Config:
    """The running config with the keys that a reload may change. A leap second cannot be taken back."""
    kept_days = tuple(day for day in running.leap_seconds if day not in wanted.leap_seconds)
    update = {key: value for key, value in wanted if key in RELOADED_KEYS} | {
        "mqtt": running.mqtt.model_copy(update={"omit": wanted.mqtt.omit}),
        "leap_seconds": wanted.leap_seconds + kept_days,
    }
    return running.model_copy(update=update)


def _changed_keys(before: Config, after: Config) -> list[str]:
    return [key for key, value in after if value != getattr(before, key)]
