"""One run of the real command, with Mosquitto, a webhook and two casters, under a list of faults.

Between faults, epochs are sent as fast as they are solved. Just before a kill, and while a caster refuses,
simulated time runs at a fixed pace, and `retry_s` is shortened by the same factor.
"""

import signal
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.chaos.casters import FaultyCaster, Refusal
from benchmarks.chaos.plan import REFUSALS, Fault, Scenario
from streamion.gnss.time import SECOND_MS, gps_calendar, iso_utc
from streamion.simulate.serving import EPHEMERIS_MOUNT, Mount, Piece
from streamion.store.lines import whole_lines
from tests.support import products
from tests.support.inbox import Inbox
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Running
from tests.support.watched import NEVER_S, Subscriber

RETRY_S = 0.01
_SECOND_CASTER_EVERY = 4
_DELIVERY_S = 120.0
_MOST_AHEAD = 12  # epochs
_PACED_EPOCHS = 4  # so that the checkpoint is as fresh as it is in real time
_OTHER_EDGES = "south_deg = 44, west_deg = 6, east_deg = 12"


@dataclass
class Outcome:
    out: Path
    posted: list[dict] = field(default_factory=list)
    heard: list[dict] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    steps_waiting_at_kills: int = 0
    """Alert steps that were in `alerts.jsonl`, and had not reached the webhook."""
    rows_at_kills: dict[Path, list[bytes]] = field(default_factory=dict)
    """Every whole row that a file held at any kill."""


class Stage:
    def __init__(self, scenario: Scenario, mounts: list[Mount], folder: Path, mosquitto: str) -> None:
        self._scenario, self._folder, self.outcome = scenario, folder, Outcome(folder / "out")
        greetings = {mount.name: mount.greeting for mount in mounts}
        few = [name for name in greetings if name != EPHEMERIS_MOUNT][::_SECOND_CASTER_EVERY]
        self._casters = [
            FaultyCaster({name: each for name, each in greetings.items() if (name in few) == second})
            for second in (False, True)
        ]
        self._broker, self._webhook = Mosquitto(mosquitto, folder, persistent=True), Inbox()
        self._service: Running | None = None
        self._processes, self._reloads = ExitStack(), 0
        self._last_whole_ms = 0

    def play(self, epochs: list[list[Piece]], faults: list[Fault]) -> Outcome:
        self._date = gps_calendar(epochs[0][0].time_ms).date()
        with ExitStack() as stack:
            for each in (*self._casters, self._broker, self._webhook):
                stack.enter_context(each)
            subscriber = stack.enter_context(Subscriber(self._broker.port, "kept", "alerts"))
            stack.enter_context(self._processes)
            self._write_config()
            step_ms = self._scenario.interval_s * SECOND_MS
            edges_ms = {at_ms for each in faults for at_ms in (each.start_ms, each.end_ms)}
            kills_ms = [each.start_ms for each in faults if each.kind == "kill"]
            for number, pieces in enumerate(epochs, 1):
                time_ms = pieces[0].time_ms
                present = [each for each in faults if each.start_ms <= time_ms < each.end_ms]
                paced = any(0 < at_ms - time_ms <= _PACED_EPOCHS * step_ms for at_ms in kills_ms)
                awaited = paced or time_ms + step_ms in edges_ms or (len(epochs) - number) % _MOST_AHEAD == 0
                self._play_epoch(pieces, present, paced=paced, awaited=awaited)
            self._finish(subscriber)
        return self.outcome

    def _play_epoch(self, pieces: list[Piece], faults: list[Fault], *, paced: bool, awaited: bool) -> None:
        time_ms, kinds = pieces[0].time_ms, {each.kind for each in faults}
        self._webhook.usual = 503 if "webhook" in kinds else 200
        if ("broker" in kinds) == bool(self._broker.process):
            self._broker.stop() if "broker" in kinds else self._broker.start()
        if "kill" in kinds and self._service:
            self._kill()
        starting = "kill" not in kinds and not self._service
        open_casters = []
        for number, caster in enumerate(self._casters):
            hits = {each.kind for each in faults if number in each.casters}
            caster.refuse(refusal := next(iter(hits.intersection(REFUSALS)), None), afresh=starting)
            if "drop" in hits:
                caster.drop()
            elif not refusal:
                open_casters.append(caster)
        if starting:
            self._start()
        if not (service := self._service):
            return self._send(pieces, [])
        for fault in faults:
            if fault.kind.endswith("reload") and fault.start_ms == time_ms:
                self._reload(service, good=fault.kind == "reload")
        service.until(lambda: all(caster.has_everyone() for caster in open_casters))
        self._send(pieces, open_casters)
        all_open = len(open_casters) == len(self._casters)
        # A recording's decoder holds the first epoch after a gap until the next one confirms its time.
        follows_on = time_ms - self._last_whole_ms == self._scenario.interval_s * SECOND_MS
        self._last_whole_ms = time_ms if all_open else 0
        if all_open and awaited and follows_on:
            service.until(lambda: service.json("/api/v1/status").get("time", "") >= iso_utc(time_ms))
        if paced or not all_open:
            time.sleep(self._scenario.interval_s * RETRY_S)
        return None

    def _send(self, pieces: list[Piece], casters: list[FaultyCaster]) -> None:
        data: dict[str, bytes] = {}
        for piece in pieces:
            data[piece.mount] = data.get(piece.mount, b"") + piece.data
            for caster in self._casters:
                if piece.greeting and piece.mount in caster.greetings:
                    caster.greetings[piece.mount] = piece.greeting
        for caster in casters:
            caster.send(data)

    def _start(self) -> None:
        self._service = self._processes.enter_context(
            Running("run", "--config", self._folder / "streamion.toml")
        )
        self._service.says("SSR corrections")

    def _kill(self) -> None:
        assert self._service
        self._service.kill()
        self._keep_log(self._service)
        self._service = None
        for caster in self._casters:
            caster.drop()
        waiting = len(products.alerts(self.outcome.out)) - len(set(map(str, self._webhook.posted["/"])))
        self.outcome.steps_waiting_at_kills += max(waiting, 0)
        for path in [*self.outcome.out.rglob("*.csv"), *self.outcome.out.rglob("*.jsonl")]:
            known = self.outcome.rows_at_kills.get(path, [])
            self.outcome.rows_at_kills[path] = list(dict.fromkeys(known + whole_lines(path).splitlines()))

    def _reload(self, service: Running, *, good: bool) -> None:
        self._reloads += 1
        self._write_config("" if good else f"[mistake{self._reloads}]")
        seen = len(service.log)
        service.process.send_signal(signal.SIGHUP)
        service.until(
            lambda: ("config reloaded" if good else f"mistake{self._reloads}") in service.log[seen:]
        )
        self._write_config()

    def _write_config(self, more: str = "") -> None:
        """Each reload moves a region's edge and a threshold."""
        scenario, changes = self._scenario, self._reloads % 5
        streams = "".join(
            f"[[streams]]\nurl = '{caster.url(mount, 'me:secret')}'\n"
            + "ephemerides = true\n" * (mount == EPHEMERIS_MOUNT)
            for caster in self._casters
            for mount in caster.greetings
        )
        (self._folder / "streamion.toml").write_text(f"""
            out = "out"
            date = {self._date}
            interval_s = {scenario.interval_s}
            background = "{scenario.background}"
            max_wait_s = 3
            connections = {{ retry_s = {RETRY_S}, stall_timeout_s = {NEVER_S} }}
            alerts.high_tec_moderate_tecu = {100 + changes}
            files.checkpoint_s = {2 * scenario.interval_s}
            mqtt = {{ url = "{self._broker.url}", omit = ["map"] }}
            http.listen = "127.0.0.1:0"
            ssr.listen = "127.0.0.1:0"
            webhook.url = "http://{self._webhook.address}/"
            regions = [{{ name = "alps", north_deg = {48 + changes}, {_OTHER_EDGES} }}]
            {streams}{more}""")

    def _finish(self, subscriber: Subscriber) -> None:
        """The targets get two minutes for what waits. What is missing then counts as lost."""
        service, outcome = self._service, self.outcome
        assert service
        logged = {step["id"] + step["time"] for step in products.alerts(outcome.out)}
        outcome.posted, deadline_s = self._webhook.posted["/"], time.monotonic() + _DELIVERY_S
        while time.monotonic() < deadline_s:
            outcome.heard = subscriber.on("alerts")
            if all(
                logged <= {s["id"] + s["time"] for s in steps} for steps in (outcome.posted, outcome.heard)
            ):
                break
            time.sleep(0.1)
        service.stop()
        self._keep_log(service)
        outcome.refusals = [refusal for caster in self._casters for refusal in caster.refusals]

    def _keep_log(self, service: Running) -> None:
        assert "Traceback" not in service.log, service.log
        with (self._folder / "log").open("a") as file:
            file.write(service.log)
