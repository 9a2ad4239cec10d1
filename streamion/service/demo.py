"""`streamion demo`: the real service, fed over NTRIP by a simulated worldwide network."""

import asyncio
import logging
from dataclasses import replace

from pydantic import SecretStr

from streamion.config.model import Config, StreamEntry
from streamion.gnss.regions import Region
from streamion.gnss.time import gps_calendar
from streamion.net.tasks import in_background
from streamion.outputs.caster import Caster
from streamion.service.live import run_live
from streamion.service.reload import Reloader
from streamion.service.run import Run
from streamion.simulate.demo import DEMO_STATIONS, demo_simulation, quiet_history
from streamion.simulate.serving import Player, simulation_feed
from streamion.simulate.sites import regional_sites, worldwide_sites
from streamion.spp.monitor import SppSettings
from streamion.store.resume import check_demo_folder, holds_demo
from streamion.store.retention import discard_run

log = logging.getLogger(__name__)

_MONITOR_EVERY = 16
# Of the size that GPS broadcasts when the Sun is active.
_KLOBUCHAR = (2.6e-8, 7.5e-9, -1.2e-7, 0.0, 1.35e5, 0.0, -2.6e5, 1.3e5)
_REGIONS = (Region("europe", 36, 60, -10, 30),)


async def run_demo(config: Config, speed: float, stop: asyncio.Event) -> None:
    check_demo_folder(config.out)
    # A gradient needs neighbours, so Europe gets a small dense network.
    dense = {name.replace("SIM", "RTK"): site for name, site in regional_sites(48, 10, 6).items()}
    simulation = demo_simulation(sites=worldwide_sites(DEMO_STATIONS) | dense)
    caster = Caster("127.0.0.1", 0)
    feed = simulation_feed(simulation)
    player = Player(caster, feed, speed)
    await caster.start()
    urls = [f"ntrip://127.0.0.1:{caster.port}/{mount.name}" for mount in feed.mounts]
    settings = {
        "streams": tuple(StreamEntry(url=SecretStr(url)) for url in urls),
        "date": gps_calendar(simulation.start_ms).date(),
        "monitor": tuple(simulation.sites)[_MONITOR_EVERY - 1 :: _MONITOR_EVERY],
        "max_wait_s": 1.0,
        "regions": _REGIONS,
        "spp": SppSettings(klobuchar=_KLOBUCHAR),
        "files": replace(config.files, keep_days=2),
    }

    def prepare(run: Run) -> None:
        """Clear an earlier demo's results, but never a real run's, and seed the alert history."""
        if holds_demo(run.state):
            log.warning("removing the earlier demo's results from %s", config.out)
            discard_run(config.out)
        run.background.prepare(simulation.start_ms + 1)
        run.estimator.anomalies.seed(quiet_history(simulation))

    try:
        async with in_background(player.play()) as [playing]:
            playing.add_done_callback(lambda _: stop.set())
            await run_live(Reloader(lambda: config.model_copy(update=settings)), stop, "demo", prepare)
    finally:
        await caster.close(0)
