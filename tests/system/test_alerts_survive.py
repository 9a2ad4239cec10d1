"""No row and no alert step is lost to `kill -9`, a full disk or an upgrade. A flare starts at minute 42."""

import asyncio
import os
import shutil
import signal
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from streamion.net.mqtt import BrokerAddress
from streamion.payloads import alert_payload
from streamion.store.state import StateFolder
from tests.store.test_stored_formats import STORED
from tests.support import products
from tests.support.inbox import Inbox
from tests.support.mosquitto import Mosquitto
from tests.support.processes import COMMAND, PATIENCE_S
from tests.support.recordings import SteppedCaster
from tests.support.solutions import make_alert
from tests.support.subscriber import subscribed, until, without_text
from tests.system.test_live import feed, network, run

pytestmark = pytest.mark.slow

QUICK_TO_COMPLAIN = [
    sys.executable,
    "-c",
    "from streamion.service import alerting, problem_alerts; from streamion.cli import main;"
    "alerting.WATCH_S, problem_alerts.HOLD_MS = 0.1, 0; main()",
]


def config(inbox, checkpoint_s=60):
    return f"""
        [files]
        checkpoint_s = {checkpoint_s}
        [webhook]
        url = "http://{inbox.address}/hook"
        [[notify]]
        url = "json://{inbox.address}/people"
        kinds = ["flare"]
    """


def check_the_flare_is_whole(out, inbox):
    steps = products.alerts(out)
    flare = [step for step in steps if step["kind"] == "flare"]
    assert [step["state"] for step in flare if step["state"] != "update"] == ["start", "clear"]
    assert len({step["id"] for step in flare}) == 1
    posted = {(body["id"], body["state"], body["time"]): without_text(body) for body in inbox.posted["/hook"]}
    assert list(posted.values()) == steps
    titles = [body["title"] for body in inbox.posted["/people"]]
    assert (
        "solar flare" in titles[0] and ["Cleared" in title for title in titles].index(True) == len(titles) - 1
    )


def test_kill_9_while_every_target_is_down(program, tmp_path):
    out, broker = tmp_path / "out", Mosquitto(program("mosquitto"), tmp_path)

    def restart():
        with run(source, tmp_path, "--mqtt", broker.url, config=config(inbox)) as service:
            service.says("page and metrics")
            source.wait_for_everyone()
            source.send(2, spoil=lambda mount, data: b"")
            feed(service, source, 36)
            service.stop()

    async def published_after_the_restart():
        async with subscribed(BrokerAddress.parse(broker.url), "alerts") as heard:
            await asyncio.to_thread(restart)
            last = products.alerts(out)[-1]
            await until(lambda: last in heard.on("alerts"))
        return heard.on("alerts")

    with SteppedCaster(network(35)) as source, Inbox(503) as inbox:
        with run(source, tmp_path, "--mqtt", broker.url, config=config(inbox, 9999)) as service:
            feed(service, source, 22)
            service.until(lambda: set(inbox.tried) == {"/hook", "/people"})
        before = {
            name: data
            for name, data in products.product_bytes(out).items()
            if name.endswith((".csv", ".jsonl"))
        }
        inbox.usual = 200
        with broker:
            assert asyncio.run(published_after_the_restart()) == products.alerts(out)
    check_the_flare_is_whole(out, inbox)
    after = products.product_bytes(out)
    assert before["alerts.jsonl"] and before["spp.csv"].count(b"\n") > 100
    assert all(after[name].startswith(data[: data.rfind(b"\n") + 1]) for name, data in before.items())
    rows = after["spp.csv"].splitlines()[1:]
    assert len({tuple(row.split(b",")[:3]) for row in rows}) == len(rows)


def test_a_disk_that_is_full_from_before_an_alert_to_the_stop(program, tmp_path):
    """The run's small file system is mounted in a namespace, and is copied out once the run has ended."""
    out, copy = tmp_path / "out", tmp_path / "copy"
    out.mkdir()
    private = [program("unshare"), "--map-root-user", "--mount", "sh", "-c"]
    mount = f"mount -t tmpfs -o size=60m tmpfs {out}"
    if subprocess.run([*private, mount]).returncode:
        pytest.skip("this system allows no private mount")
    script = f"""{mount} || exit; "$@" & echo $! > {tmp_path}/pid; wait $!; code=$?
        rm {out}/filler; cp -r {out} {copy}; exit $code"""
    with SteppedCaster(network(35)) as source, Inbox(503) as inbox:
        with run(
            source, tmp_path, config=config(inbox), command=[*private, script, "sh", *COMMAND]
        ) as service:
            service.says("page and metrics")
            pid = int((tmp_path / "pid").read_text())
            try:
                feed(service, source, 8)
                with (
                    pytest.raises(OSError, match="No space"),
                    Path(f"/proc/{pid}/root{out}/filler").open("wb", 0) as filler,
                ):
                    while True:
                        filler.write(bytes(4096))
                assert "alert start" not in service.log
                feed(service, source, 14)
            finally:
                os.kill(pid, signal.SIGTERM)
            assert service.process.wait(PATIENCE_S) == 1
            assert "alert start" in service.log and "Traceback" not in service.log
            assert "the state was not saved" in service.log and "no alert step is lost" in service.log
        shutil.copytree(copy, out, dirs_exist_ok=True)
        inbox.usual = 200
        with run(source, tmp_path, config=config(inbox)) as service:
            feed(service, source, 38)
            service.stop()
    check_the_flare_is_whole(out, inbox)


def test_what_the_release_left_unsent_is_delivered_once_a_reload_mends_the_url(tmp_path):
    """The operators hear of the wrong URL, and of its end."""
    with tarfile.open(STORED / "format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    steps = [alert_payload(make_alert(id=name)) for name in "ab"]
    with StateFolder(tmp_path / "out") as state:
        state.save("unsent", {"mqtt": steps[1:], "webhook": steps})
    before = products.alerts(tmp_path / "out")
    with SteppedCaster(network(46)) as source, Inbox() as inbox:
        inbox.statuses["/typo"] = 404
        operators = f'[[notify]]\nurl = "json://{inbox.address}/operators"\nkinds = ["service"]\n'
        wrong = config(inbox).replace("/hook", "/typo") + operators

        def told(words):
            return any(body["message"].startswith(words) for body in inbox.posted["/operators"])

        with run(source, tmp_path, config=wrong, command=QUICK_TO_COMPLAIN) as service:
            service.says("the webhook answered HTTP 404")
            service.until(lambda: told("the webhook answered HTTP 404. What to do: check the URL"))
            path = tmp_path / "streamion.toml"
            path.write_text(path.read_text().replace("/typo", "/hook"))
            service.process.send_signal(signal.SIGHUP)
            service.until(lambda: len(inbox.posted["/hook"]) >= 2 and told("This is over: the webhook"))
            service.stop()
        with run(source, tmp_path, config=config(inbox)) as service:
            service.says("SSR corrections")
            service.stop()
    assert list(map(without_text, inbox.posted["/hook"])) == steps and not inbox.posted["/people"]
    assert products.alerts(tmp_path / "out") == before
