"""RTKLIB's positions at the held-out stations with `/api/v1/ionex/now`, from only what was known then."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.accuracy.forecast import filtered_maps
from benchmarks.accuracy.real import Judge, network_day
from benchmarks.accuracy.work import Rows, Work
from streamion.formats.ionex_writer import write_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.maps import IONEX_GRID, IonosphereMap, MapSeries
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS
from streamion.store.layers import Layers
from streamion.store.maps import next_mark_ms
from streamion.web.ionex_now import AHEAD_MS, continued
from tests.support.rtklib import solve

_FETCHED_AT_MS = 10 * MINUTE_MS  # past each hour: the last epoch before the next stored map and forecast


def positions(work: Work) -> Rows:
    """Both methods are scored at the same epochs: all those at which Klobuchar's model gives a fix."""
    judge = Judge(work)
    navigation = judge.folder / "orbits/brdc0010.20n.gz"
    squares_m2: dict[tuple[str, str], list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as scratch:

        def errors_m2(ionex: Path | None, path: Path, from_ms: int) -> dict[int, float]:
            times_ms, fixes_m = solve(ionex, path, navigation, from_ms, scratch)
            squares = np.sum((fixes_m - judge.positions_m[path.name[:4]]) ** 2, axis=1)
            return dict(zip(times_ms.tolist(), squares.tolist(), strict=True))

        ionex = Path(scratch, "now")
        klobuchar = {path: errors_m2(None, path, judge.from_ms) for path in judge.thinned()}
        for now_ms, maps in _downloads(work, judge.from_ms):
            ionex.write_text(write_ionex(maps, Biases.empty()))
            for path, theirs in klobuchar.items():
                ours = errors_m2(ionex, path, now_ms)
                for time_ms in theirs.keys() & range(now_ms, now_ms + AHEAD_MS + 1, MINUTE_MS):
                    hours_ahead = -((now_ms - time_ms) // HOUR_MS)
                    squares_m2["now/ours", f"spp_{hours_ahead}"].append(ours[time_ms])
                    squares_m2["now/klobuchar", f"spp_{hours_ahead}"].append(theirs[time_ms])
    rows: Rows = defaultdict(dict)
    for (row, column), squares in squares_m2.items():
        rows[row][column] = float(np.sqrt(np.mean(squares)))
    return dict(rows)


def _downloads(work: Work, from_ms: int) -> Iterator[tuple[int, MapSeries]]:
    """Each hour's file, while the day has two more hours to score it on. One stored map is enough."""
    day, stored = network_day(work), []
    for ionosphere, forecast in filtered_maps(day.epochs):
        now_ms = ionosphere.time_ms
        if now_ms % HOUR_MS == 0:
            stored = [_layers(ionosphere, next_mark_ms(now_ms))]
        if now_ms % HOUR_MS == _FETCHED_AT_MS and from_ms <= now_ms < day.start_ms + DAY_MS - AHEAD_MS:
            yield now_ms, continued(stored, _layers(ionosphere, now_ms), forecast, now_ms)


def _layers(ionosphere: IonosphereMap, time_ms: int) -> Layers:
    vtec_tecu = ionosphere.vtec_at(time_ms, *IONEX_GRID.nodes_rad)
    return Layers(time_ms, {"vtec_tecu": vtec_tecu, "sigma_tecu": ionosphere.sigma_tecu})
