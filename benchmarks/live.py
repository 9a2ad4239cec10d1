"""`streamion run` on 500 NTRIP streams for 10 minutes, to a subscriber on a real Mosquitto."""

import asyncio
import json
import os
import re
import shutil
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from benchmarks.load import CONNECTING_S, Load, encode_load
from streamion.formats.rtcm.frames import FrameReader, frame
from streamion.gnss.time import SECOND_MS, parse_utc
from streamion.net.mqtt import BrokerAddress
from streamion.outputs.caster import Caster
from streamion.outputs.mqtt.topics import COEFFICIENTS
from streamion.streams.clock import machine_ms
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Running

_SLOTS = 100  # of each second


def run(data: Path) -> dict[str, float]:
    return measure_live(stations=500, duration_s=600, interval_s=30)


def measure_live(
    stations: int, duration_s: int, interval_s: int, *, sharded: bool = False
) -> dict[str, float]:
    """When `sharded`, `cores` and `peak_mb` are the estimator's."""
    load = encode_load(stations, duration_s)
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        raise RuntimeError("the live benchmarks need mosquitto")
    with tempfile.TemporaryDirectory() as scratch, Mosquitto(program, scratch) as broker:
        return asyncio.run(_measure(load, interval_s, broker.url, Path(scratch, "out"), sharded))


async def _measure(load: Load, interval_s: int, broker: str, out: Path, sharded: bool) -> dict[str, float]:
    caster = Caster("127.0.0.1", 0)
    for name, greeting in load.greetings.items():
        caster.add_mount(name, greeting=greeting)
    await caster.start()
    urls = [f"ntrip://127.0.0.1:{caster.port}/{name}" for name in load.greetings]
    heard: dict[int, tuple[float, int]] = {}
    listening = asyncio.create_task(_listen(broker, heard))
    await asyncio.sleep((load.start_ms - machine_ms()) / SECOND_MS - CONNECTING_S)
    (config := out.with_name("streamion.toml")).write_text(
        f"[connections]\nstall_timeout_s = {CONNECTING_S}\n"
    )
    options = ("--interval", interval_s, "--mqtt", broker, "--http", "127.0.0.1:0", "--out", out)
    with ExitStack() as stack:
        roles = (
            {"": ["--role", "estimator"], "shard_": ["--role", "ingest", *urls]} if sharded else {"": urls}
        )
        parts = {
            name: stack.enter_context(Running("run", *role, "--config", config, *options))
            for name, role in roles.items()
        }
        service, pids = parts[""], {name: part.process.pid for name, part in parts.items()}
        await caster.wait_for_clients(len(urls))
        for epoch in load.past:
            for name, data in epoch.items():
                caster.publish(name, data)
        if machine_ms() > load.start_ms:
            raise RuntimeError("the load was not ready in time: run this on an idle machine")
        await asyncio.sleep((load.start_ms - machine_ms()) / SECOND_MS)
        late_before = service.metric("late_station_epochs_total")
        cpu_s = {name: _cpu_s(pid) for name, pid in pids.items()}
        sent_s = await _send(caster, load)
        used = {f"{name}cores": (_cpu_s(pid) - cpu_s[name]) / len(load.seconds) for name, pid in pids.items()}
        await asyncio.sleep(2)
        used |= {f"{name}peak_mb": _peak_mb(pid) for name, pid in pids.items()}
        late = service.metric("late_station_epochs_total") - late_before
        await asyncio.to_thread(service.stop)
    listening.cancel()
    await caster.close(0)
    due_ms = [time_ms for time_ms in sent_s if time_ms % (interval_s * SECOND_MS) == 0]
    delays_s = [heard[time_ms][0] - sent_s[time_ms] for time_ms in due_ms if time_ms in heard]
    return {
        "bytes_per_stream_s": median(map(len, load.seconds[-1].values())),
        "rays_used": median(heard[time_ms][1] for time_ms in due_ms if time_ms in heard),
        "epochs": len(due_ms),
        "epochs_lost": len(due_ms) - len(delays_s),
        "station_epochs_late": late,
        **used,
        "median_delay_s": median(delays_s),
        "worst_delay_s": max(delays_s),
    }


async def _send(caster: Caster, load: Load) -> dict[int, float]:
    """Each frame goes alone, spread through its second. Returns when each epoch's last byte left."""
    sent_s = {}
    for second, epoch in enumerate(load.seconds):
        time_ms = load.start_ms + second * SECOND_MS
        slots: list[list[tuple[str, bytes]]] = [[] for _ in range(_SLOTS)]
        for place, (name, data) in enumerate(epoch.items()):
            for order, payload in enumerate(FrameReader().feed(data)):
                slots[place % (_SLOTS - 10) + 3 * min(order, 3)].append((name, frame(payload)))
        if second % 5 == 0:
            slots[0].append(("EPH", load.greetings["EPH"]))
        for slot, frames in enumerate(slots):
            await asyncio.sleep((time_ms - machine_ms()) / SECOND_MS + slot / _SLOTS)
            for name, data in frames:
                caster.publish(name, data)
                sent_s[time_ms] = time.monotonic()
    return sent_s


async def _listen(broker: str, heard: dict[int, tuple[float, int]]) -> None:
    async with BrokerAddress.parse(broker).client() as client:
        await client.subscribe(COEFFICIENTS, qos=1)
        async for message in client.messages:
            payload = json.loads(message.payload)
            heard[parse_utc(payload["time"])] = time.monotonic(), payload["rays"]


def _peak_mb(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1000


def _cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
