"""The rows of a slant TEC table as links, which then take the same way as those of observations."""

from collections import Counter

import numpy as np

from streamion.arcs.links import Links
from streamion.base.arrays import Bools
from streamion.formats.epoch_grid import on_epochs
from streamion.formats.slant_table import SlantRows
from streamion.gnss.signals import SATELLITE_SLOTS, SYSTEMS, system_of


def table_links(rows: SlantRows, systems: str, interval_ms: int) -> tuple[Links, Counter[str]]:
    """The rows of `systems` on the run's epochs, in order of time and satellite; and what was changed."""
    time_ms, notes = on_epochs(rows.time_ms, interval_ms)
    wanted = np.isin(system_of(rows.satellite), [SYSTEMS.index(letter) for letter in systems])
    rows = rows.with_columns(time_ms=time_ms).take(wanted & (time_ms % interval_ms == 0))
    first = np.unique(rows.time_ms * SATELLITE_SLOTS + rows.satellite, return_index=True)[1]
    notes["rows that repeat a time and satellite left out"] = len(rows) - len(first)
    rows, count = rows.take(first), len(first)
    links = Links(
        time_ms=rows.time_ms,
        satellite=rows.satellite,
        pair=rows.pair,
        tracking=-1 - rows.pair,
        code_tecu=rows.levelled_tecu,
        phase_tecu=rows.phase_tecu,
        wide_lane_m=np.zeros(count),
        wide_lane_cycle_m=np.ones(count, np.float32),
        lock_s=np.where(_starts_arc(rows), 0, np.inf).astype(np.float32),
        half_cycle=np.zeros(count, bool),
        code_m=np.full(count, np.nan),
        l1_code_m=np.full(count, np.nan),
        moved=np.zeros(count, bool),
        elevation_rad=np.radians(rows.elevation_deg).astype(np.float32),
        azimuth_rad=np.radians(rows.azimuth_deg % 360).astype(np.float32),
    )
    return links, +Counter(notes)


def _starts_arc(rows: SlantRows) -> Bools:
    """The rows at which a satellite's arc label changes. At its first, the day before's arc may go on."""
    order = np.argsort(rows.satellite, kind="stable")
    starts = np.zeros(len(rows), bool)
    starts[order[1:]] = (np.diff(rows.satellite[order]) == 0) & (np.diff(rows.arc[order]) != 0)
    return starts
