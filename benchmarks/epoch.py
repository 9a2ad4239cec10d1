"""One whole epoch of a simulated network: arcs, filter, monitors, MQTT payloads and files.

The worst epoch is the first, or one with a full update. The simulator has no GLONASS, so it takes 560
stations to give 15,000 rays.
"""

import resource
import tempfile
import time
from pathlib import Path
from statistics import mean

from streamion.arcs.station_side import StationSide
from streamion.config.model import Config
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import HOUR_MS, MINUTE_MS
from streamion.outputs.mqtt.named import named_payloads
from streamion.outputs.mqtt.topics import messages, ssr_frame
from streamion.service.run import Run
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.simulation import Simulation
from streamion.store.state import StateFolder


def measure_epochs(stations: int, minutes: int, *, with_station_side: bool) -> dict[str, float]:
    simulation, side = Simulation(stations, DEMO_START_MS), StationSide(Orbits())
    for ephemeris in simulation.ephemerides(DEMO_START_MS):
        side.orbits.add(ephemeris)
    for name in simulation.sites:
        side.describe(name, simulation.info(name))
    spent_s = []
    with tempfile.TemporaryDirectory() as out, StateFolder(Path(out)) as state:
        work = Run("run", Config(out=Path(out)), [], state)
        work.prepare(DEMO_START_MS + HOUR_MS // 2)  # as a live run does while it waits for data
        for time_ms in simulation.times_ms(minutes * MINUTE_MS + 1):
            observed = simulation.observe(time_ms)
            started_s = time.perf_counter()
            station_epochs = side.observe(time_ms, observed)
            started_s = started_s if with_station_side else time.perf_counter()
            solution = work.solve(NetworkEpoch.of(time_ms, station_epochs))
            messages(solution)
            named_payloads(solution, ())
            work.files.add(solution, ssr_frame(solution))
            work.files.flush()
            spent_s.append(time.perf_counter() - started_s)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    figures = {
        "rays": len(solution.epoch.rays),
        "mean_s": mean(spent_s),
        "worst_s": max(spent_s),
        "peak_mb": peak_mb,
    }
    return {f"{stations}_{name}": value for name, value in figures.items()}


def run(data: Path) -> dict[str, float]:
    runs = (measure_epochs(stations, 60, with_station_side=True) for stations in (50, 500, 560))
    return {name: value for figures in runs for name, value in figures.items()}
