"""What the streams of one caster share: its budget of connections, its NTRIP version and its sourcetable."""

import asyncio
import math
import time

from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.formats import ntrip
from streamion.formats.sourcetable import Mountpoint
from streamion.net.backoff import Backoff
from streamion.streams import failures
from streamion.streams.address import StreamAddress
from streamion.streams.budget import SLOWEST_RETURN, ConnectionBudget
from streamion.streams.failures import Failure, Fault
from streamion.streams.settings import StreamSettings
from streamion.streams.table_download import download_table

_TABLE_LIFE = 600  # times retry_s
_OTHER_VERSION_EVERY = 4
_ADVICE = {
    "login": "mend the login and reload the config, or ask the caster's operator what the account may read",
    "connection_limit": "ask the caster's operator for more connections, or open fewer with `best`",
    "certificate": "check the host, the port and ca_file, and reload the config",
    "mountpoint": "compare the mountpoints with `streamion stations`",
}
_USUAL_ADVICE = "run `streamion check`; if the caster is only away, its streams return by themselves"


async def fetch_sourcetable(
    address: StreamAddress, settings: StreamSettings | None = None
) -> list[Mountpoint]:
    """The streams of the address's caster. Raises InputError, saying what to mend."""
    if address.scheme != "ntrip":
        raise InputError(f"{address} is a plain stream: only an ntrip:// caster has a sourcetable")
    caster = CasterAccess(address, settings or StreamSettings())
    if failure := await caster.read_table(address):
        raise InputError(f"no sourcetable from {address.caster}: {failure.reason}")
    return caster.tables[address.user]


def other_version(version: ntrip.Version) -> ntrip.Version:
    return 1 if version == 2 else 2


class CasterAccess:
    """What one caster's streams share: the budget, the NTRIP version and the sourcetables."""

    def __init__(
        self, address: StreamAddress, settings: StreamSettings, *, shards: int = 1, recorded: bool = False
    ) -> None:
        self.settings = settings
        self.budget = ConnectionBudget(
            settings.connection_cap(address), settings.retry_s, shards=shards, recorded=recorded
        )
        self.version: ntrip.Version = 2
        """The one that last delivered frames; until then, the best guess."""
        self.tables: dict[str, list[Mountpoint]] = {}
        """By user, as a private caster may show each account its own."""
        self._address = address
        self._version_is_proven = self._tried_both_versions = False
        self._logins: set[tuple[str, str, bool]] = set()
        self._table_asked_s = -math.inf
        self._table_version: ntrip.Version | None = None

    def configure(self, settings: StreamSettings) -> None:
        self.settings = settings
        self.budget.cap, self.budget.retry_s = settings.connection_cap(self._address), settings.retry_s
        self.budget.probe_now()

    def welcome(self, address: StreamAddress) -> None:
        """Note a stream's login. A new one does not wait for what another was told."""
        if (login := (address.user, address.password, address.tls)) not in self._logins:
            self._logins.add(login)
            self.budget.start_afresh()

    def version_works(self, version: ntrip.Version) -> None:
        self.version, self._version_is_proven = version, True

    def may_switch_at_once(self) -> bool:
        """Whether to try the other version at once, as when RTKLIB's caster hangs up on version 2."""
        if self._version_is_proven or self._tried_both_versions:
            return False
        self._tried_both_versions = True
        return True

    def version_after(
        self, tried: ntrip.Version, failure: Failure, stream_failures: int
    ) -> ntrip.Version | None:
        """The version for a stream's next attempt; None for the caster's, whose software may change."""
        if not self._version_is_proven:
            return other_version(tried)
        misses = max(stream_failures, self.budget.failures_in_a_row)
        if failure.fault is Fault.VERSION and misses and not misses % _OTHER_VERSION_EVERY:
            return other_version(self.version)
        return None

    def version_for(self, wished: ntrip.Version | None, failure: Failure | None) -> ntrip.Version:
        """The version to ask in. Once one is proven, a stream's own choice counts only after a hang-up."""
        if wished and (not self._version_is_proven or (failure and failure.fault is Fault.VERSION)):
            return wished
        return self.version

    async def read_table(self, address: StreamAddress) -> Failure | None:
        """Read the sourcetable into `tables`. The first call may try both versions, later ones one."""
        is_first, self._table_asked_s = self._table_asked_s == -math.inf, time.monotonic()
        version = self._table_version or self.version
        result = await download_table(address, version, self.settings)
        if is_first and isinstance(result, Failure) and result.fault is Fault.VERSION:
            version = other_version(version)
            result = await download_table(address, version, self.settings)
        if isinstance(result, Failure):
            self._table_version = version if result.fault is Fault.OUTAGE else other_version(version)
            return result
        self.tables[address.user], self._table_version = result, version
        if not self._version_is_proven:
            self.version = version
        return None

    async def explain_missing(self, address: StreamAddress) -> Failure:
        """Why a mountpoint is missing, by the sourcetable, which is asked for once and then rarely."""
        is_due = time.monotonic() - self._table_asked_s >= _TABLE_LIFE * self.settings.retry_s
        if is_due and not (self.tables and self.budget.is_down):
            await self.read_table(address)
        return failures.of_missing_mount(address.mount, self.tables.get(address.user, []))

    async def watch_for_return(self) -> None:
        """Once streams probe only rarely, ask for the sourcetable without a login, until any answer comes."""
        address = self._address.with_credentials("", "")
        waits, was_away, has_answered = Backoff(SLOWEST_RETURN, SLOWEST_RETURN), False, False
        while address.scheme == "ntrip":
            await asyncio.sleep(waits.next_wait_s() * self.settings.retry_s)
            if not self.budget.is_down:
                was_away = has_answered = False
            elif not has_answered and self.budget.may_be_away(time.monotonic()):
                result = await download_table(address, self._table_version or self.version, self.settings)
                has_answered = not (isinstance(result, Failure) and result.cause == "connection")
                if has_answered and was_away:
                    self.budget.renew_grace(time.monotonic())
                elif has_answered:
                    self.budget.probe_now()
                was_away = not has_answered

    def why_waiting(self) -> Failure | None:
        """What holds back the streams that have no fault of their own."""
        budget, failure, caster = self.budget, self.budget.failure, self._address.caster
        if failure and (budget.is_down or budget.is_paused):
            return Failure(f"waiting: {caster} is paused, after: {failure.reason}", cause=failure.cause)
        if budget.is_full:
            reason = (
                f"waiting: the cap of {budget.cap} connections to {caster} is reached;"
                " raise max_connections, or choose fewer streams"
            )
            return Failure(reason, cause="connection_limit")
        return None

    @property
    def problem(self) -> Problem | None:
        budget, failure, caster = self.budget, self.budget.failure, self._address.caster
        if failure and budget.is_down and self._address.scheme == "ntrip":
            text = f"it is paused, and tried with one stream at a time: {failure.reason}"
            return Problem("caster_paused", text, _ADVICE.get(failure.cause, _USUAL_ADVICE), part=caster)
        if failure and budget.is_paused and not budget.is_down:
            text = f"it turns away further streams, so those are tried only now and then: {failure.reason}"
            advice = "ask its operator what the account may open, and keep to that with `best` or `exclude`"
            return Problem("caster_limit", text, advice, part=caster)
        if len(budget) > budget.cap:
            text = f"{len(budget)} streams are chosen, but only {budget.cap} may be open"
            advice = "raise max_connections, or choose fewer with `best`"
            return Problem("caster_limit", text, advice, part=caster)
        return None
