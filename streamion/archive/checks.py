"""One file's links, with what cannot give TEC mended or marked, and told in its notes."""

from collections import Counter

import numpy as np

from streamion.arcs.links import BAD_CODE, BAD_PHASE, NO_PAIR, UNUSABLE, Links, select_links
from streamion.arcs.screening import without_bad_codes, without_bad_phases
from streamion.formats.epoch_grid import MOVED
from streamion.gnss.observations import Observations
from streamion.gnss.signals import SATELLITE_SLOTS, SYSTEMS, satellite_name, signal_name

PHASE_SIGN = "its phases have the opposite sign to RINEX's, and were negated"


def checked_links(cells: Observations, notes: Counter[str]) -> Links:
    links = _screened(cells)
    if 2 * (bad := np.sum(links.pair == BAD_PHASE)) > np.sum(links.pair >= 0):
        negated = _screened(cells.with_columns(phase_m=-cells.phase_m))
        if 10 * np.sum(negated.pair == BAD_PHASE) < bad:
            links, notes[PHASE_SIGN] = negated, len(negated)
    if len(links) and np.all(links.pair == NO_PAIR):
        notes[f"no satellite has code and phase on two frequencies, only {_observables(cells)}"] = len(links)
    note_marked(links, notes)
    if notes[MOVED]:  # a range changes by up to 800 m a second, so it is of no use at another time
        return links.with_columns(l1_code_m=np.full(len(links), np.nan))
    return links


def checked_phases(cells: Observations, notes: Counter[str]) -> Observations:
    """For scores, which use the phase alone: the cells without those whose phase the screening refuses."""
    found: Counter[str] = Counter()
    links = checked_links(cells, found)
    if found[PHASE_SIGN]:
        cells, notes[PHASE_SIGN] = cells.with_columns(phase_m=-cells.phase_m), found[PHASE_SIGN]
    bad = links.take(links.pair == BAD_PHASE)
    note_marked(bad, notes)
    keys, bad_keys = (each.time_ms * SATELLITE_SLOTS + each.satellite for each in (cells, bad))
    return cells.take(np.isfinite(cells.phase_m) & ~np.isin(keys, bad_keys))


def note_marked(links: Links, notes: Counter[str]) -> None:
    for mark in (BAD_CODE, BAD_PHASE):
        if len(satellites := links.satellite[links.pair == mark]):
            names = " ".join(map(satellite_name, np.unique(satellites).tolist()))
            notes[f"observations of {names} left out: {UNUSABLE[mark].text}"] = len(satellites)


def _screened(cells: Observations) -> Links:
    return without_bad_phases(without_bad_codes(*select_links(cells, cells.time_ms)))


def _observables(cells: Observations) -> str:
    """Like `G C1C, G L1C`."""
    found = []
    for letter, values in (("C", cells.code_m), ("L", cells.phase_m)):
        keys = np.unique((cells.signal * len(SYSTEMS) + cells.satellite // 100)[np.isfinite(values)]).tolist()
        found += [f"{SYSTEMS[key % len(SYSTEMS)]} {letter}{signal_name(key // len(SYSTEMS))}" for key in keys]
    return ", ".join(sorted(found))
