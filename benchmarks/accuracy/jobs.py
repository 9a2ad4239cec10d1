"""The measurements, each of which fills some rows of the tables."""

import resource
from collections.abc import Callable
from functools import partial

from benchmarks.accuracy import active, biases, forecast, ionex_now, real, scintillation, simulated, slant
from benchmarks.accuracy.work import Rows, Work

JOBS: dict[str, Callable[[Work], Rows]] = {  # the longest first
    "real-filter-replay": real.replay,
    "real-filter-iri": real.with_and_without_iri,
    "real-schemes": real.schemes,
    "forecast-filter": forecast.through_the_filter,
    "real-filter-final": real.final,
    "slant-maximum": slant.solar_maximum,
    "slant-auroral": slant.auroral,
    "slant-europe": slant.europe,
    "slant-2016": slant.in_turn,
    "centre-biases": biases.against_centres,
    "real-ionex-now": ionex_now.positions,
    "real-others": real.others,
    "sim205-filter": partial(simulated.with_and_without_iri, size=205),
    "sim205-schemes": partial(simulated.schemes, size=205),
    "active-filter-vtec": active.over_stations,
    "active-filter-biases": active.receiver_biases,
    "roti-alert": scintillation.roti_alert,
    "forecast-maps": forecast.published,
}


def run_job(name: str, work: Work) -> Rows:
    rows = JOBS[name](work)
    usages = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    cpu_s = sum(usage.ru_utime + usage.ru_stime for usage in usages)
    print(f"{name}: {cpu_s:.0f} s of CPU, {max(each.ru_maxrss for each in usages) / 1e6:.2f} GB", flush=True)
    return rows
