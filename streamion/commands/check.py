"""`streamion check`: try what a live run will need, and leave its folder and its topics alone."""

import asyncio
import errno
import socket
import tempfile
from collections.abc import Collection
from pathlib import Path
from urllib.request import getproxies, proxy_bypass

import numpy as np
from yarl import URL

from streamion.base.errors import InputError, writing_to
from streamion.commands.check_broker import check_broker
from streamion.commands.check_streams import check_streams
from streamion.commands.findings import Finding, attempt
from streamion.config.logins import Listen
from streamion.config.model import Config
from streamion.gnss.signals import SATELLITE_SLOTS
from streamion.gnss.time import DAY_MS, HOUR_MS, iso_utc
from streamion.iri.background import open_background
from streamion.outputs.caster import Caster
from streamion.outputs.mqtt.broker import EmbeddedBroker
from streamion.outputs.targets import Target, trial_step
from streamion.outputs.webhook import Webhook
from streamion.service.priors import history_maps, read_priors
from streamion.service.streams import read_support_files
from streamion.service.targets import notifiers_of_entry, page_url
from streamion.store.names import STATE
from streamion.streams.clock import machine_ms

_WAIT_S = 10.0


async def check_config(config: Config, *, test_alert: bool) -> list[Finding]:
    findings, has_orbits, located = _support_files(config)
    findings += attempt("priors", lambda: _priors(config))
    findings += attempt("background", lambda: _background(config))
    findings += attempt("out", lambda: _writable(config.out))
    findings += attempt("ssr", lambda: _ssr(config))
    listeners = {"http": config.http.listen, "ssr": config.ssr.listen, "websocket": config.mqtt.websocket}
    for key, where in listeners.items():
        findings += _bindable(key, where)
    groups = await asyncio.gather(
        check_streams(config, has_orbits=has_orbits or config.online, located=located),
        _broker(config),
        _targets(config, test_alert),
    )
    return findings + [finding for group in groups for finding in group]


def _support_files(config: Config) -> tuple[list[Finding], bool, Collection[str]]:
    """Check the config's files. Also returns whether the orbits serve the run, and the located stations."""
    try:
        side, archive = read_support_files(config)
    except InputError as error:
        return [Finding("PROBLEM", "files", str(error))], False, config.positions
    findings = [
        Finding("warning", "files", f"{report.path}: {report.reason}")
        for report in archive.reports
        if report.status != "used"
    ]
    start_ms = config.start_ms
    times_ms = range(start_ms, start_ms + DAY_MS, HOUR_MS) if start_ms else [machine_ms()]
    everyone = np.arange(SATELLITE_SLOTS)
    satellites = max(int(np.isfinite(side.orbits.positions_m(everyone, at)[:, 0]).sum()) for at in times_ms)
    if satellites:
        findings.append(Finding("ok", "orbits", f"the files place {satellites} satellites"))
    elif config.orbits:
        findings.append(Finding("warning", "orbits", f"the files hold none for {iso_utc(times_ms[0])}"))
    if config.position_files:
        findings.append(Finding("ok", "position_files", f"{len(archive.positions_m)} stations"))
    return findings, satellites > 0, {*config.positions, *archive.positions_m}


def _priors(config: Config) -> str:
    reports = read_priors(config).reports
    for _ in history_maps(config):
        pass
    return ", ".join(dict.fromkeys(report.kind.removeprefix("prior: ") for report in reports))


def _background(config: Config) -> str:
    time_ms = (config.start_ms or machine_ms()) + HOUR_MS // 2
    open_background(config.background).prepare(time_ms // HOUR_MS * HOUR_MS)
    return f"{config.background} serves {iso_utc(time_ms)[:10]}"


def _writable(out: Path) -> str:
    with writing_to(out, "Mend that, or choose another"):
        folder = next(path for path in (STATE.path(out), out, *out.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=folder).close()
    return f"{out} can be written"


def _ssr(config: Config) -> str:
    host, port = Listen.parse(config.ssr.listen or "0")
    Caster(host, port, config.ssr.credentials()).add_mount(config.ssr.mount)
    return ""


def _bindable(key: str, where: str | None) -> list[Finding]:
    """Check that the address can be listened on. Without one in the config, a run takes any free port."""
    if where is None:
        return []
    try:
        family, kind, _, _, address = socket.getaddrinfo(*Listen.parse(where), type=socket.SOCK_STREAM)[0]
        with socket.socket(family, kind) as trial:
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            trial.bind(address)
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            return [Finding("warning", key, f"{where} is in use: unless by this service, choose another")]
        cause = getattr(error, "strerror", "it is no host name")
        return [Finding("PROBLEM", key, f"cannot listen on {where} ({cause}): choose another address")]
    return [Finding("ok", key, f"{where} is free")]


async def _broker(config: Config) -> list[Finding]:
    try:
        if address := config.mqtt.address():
            return await check_broker(address, config)
        EmbeddedBroker(*Listen.parse(config.mqtt.listen or "0"), config.mqtt.credentials())
    except InputError as error:
        return [Finding("PROBLEM", "broker", str(error))]
    return [Finding("ok", "broker", "the embedded one will start"), *_bindable("broker", config.mqtt.listen)]


async def _targets(config: Config, test_alert: bool) -> list[Finding]:
    """Check the webhook and the notify targets. With `test_alert`, each gets one, whatever its filters."""
    findings = await _webhook(config, test_alert)
    targets: list[Target] = []
    for index in range(len(config.notify)):
        try:
            targets += notifiers_of_entry(config, index, page_url(config))
        except InputError as error:
            findings.append(Finding("PROBLEM", "notify", str(error)))
    if not test_alert:
        return findings + [
            Finding("ok", each.name, "its URL is valid. --test-alert sends to it") for each in targets
        ]
    if not findings and not targets:
        return [Finding("PROBLEM", "webhook", "--test-alert needs a [webhook] or a [[notify]] target")]
    return findings + await asyncio.gather(*(_send_test(each, each.name) for each in targets))


async def _webhook(config: Config, test_alert: bool) -> list[Finding]:
    try:
        if not (url := config.webhook.read_url()):
            return []
        webhook = Webhook(url, page_url(config))
        if test_alert:
            return [await _send_test(webhook, "webhook")]
        await _try_connecting(URL(url.strip()))
    except InputError as error:
        return [Finding("PROBLEM", "webhook", str(error))]
    return [Finding("ok", "webhook", "its host takes connections. --test-alert posts an alert")]


async def _send_test(target: Target, subject: str) -> Finding:
    if failure := await target.send(trial_step()):
        return Finding("PROBLEM", subject, f"it {failure.cause}: check its URL and the receiver")
    return Finding("ok", subject, "it accepted a test alert")


async def _try_connecting(url: URL) -> None:
    """Connect to a target's host.

    The URL may hold a secret, so no part of it is shown. With a proxy, only that is tried.
    """
    if (proxy := getproxies().get(url.scheme)) and not proxy_bypass(url.host or ""):
        url = URL(proxy)
    try:
        async with asyncio.timeout(_WAIT_S):
            _, writer = await asyncio.open_connection(url.raw_host, url.port)
    except (OSError, UnicodeError):
        raise InputError("its host cannot be reached: check its URL and the receiver") from None
    writer.close()
