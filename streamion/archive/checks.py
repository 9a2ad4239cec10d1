"""One file's links, with the faults of the file as a whole mended or marked, and told in its notes."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from streamion.archive.channels import with_measured_channels
from streamion.arcs.links import BAD_CODE, BAD_PHASE, MIXED_SIGNALS, NO_PAIR, UNUSABLE, Links, select_links
from streamion.arcs.phase_test import MOVES_TO_REFUSE, PhaseTest
from streamion.arcs.screening import without_bad_codes
from streamion.arcs.sky import Sky
from streamion.arcs.whole_arcs import whole_arcs
from streamion.base.arrays import runs
from streamion.formats.epoch_grid import MOVED
from streamion.gnss.observations import Observations
from streamion.gnss.signals import (
    SATELLITE_SLOTS,
    SYSTEM_NAMES,
    SYSTEMS,
    satellite_name,
    signal_name,
    system_of,
)
from streamion.gnss.time import MINUTE_MS, SECOND_MS

PHASE_SIGN = "its phases have the opposite sign to RINEX's, and were negated"
_TRIAL_STEP_MS = 30 * SECOND_MS
_SHORTEST_TRIAL_MS = 40 * MINUTE_MS


def checked_links(cells: Observations, notes: Counter[str]) -> Links:
    """The screening comes later, epoch by epoch. Here its phase test only tries the file's first epochs."""
    links = _links(cells, notes)
    if (share := _share_of_wrong_phases(links)) > 0.5:
        negated = _links(cells.with_columns(phase_m=-cells.phase_m), negated_notes := Counter[str]())
        if _share_of_wrong_phases(negated) < share / 10:
            links = negated
            notes.update(negated_notes + Counter({PHASE_SIGN: len(negated)}))
    links = links.marked(np.isin(system_of(links.satellite), _systems_mixed_up(links)), MIXED_SIGNALS)
    if not np.any(links.pair >= 0):
        del notes[PHASE_SIGN]  # swapped columns of cycles look like the other sign too
    _note_unpaired(cells, links, notes)
    note_marked(links, notes)
    return links.with_columns(moved=np.ones(len(links), bool)) if notes[MOVED] else links


def checked_phases(cells: Observations, notes: Counter[str]) -> Observations:
    """For scores, which use the phase alone: the cells without those whose phase the screening refuses."""
    found: Counter[str] = Counter()
    links = checked_links(cells, found)
    if found[PHASE_SIGN]:
        cells, notes[PHASE_SIGN] = cells.with_columns(phase_m=-cells.phase_m), found[PHASE_SIGN]
    unknown_sky = Sky(*np.full((len(Sky.DTYPES), len(links)), np.nan))
    links, _, _ = whole_arcs(links, unknown_sky, _TRIAL_STEP_MS)
    bad = links.take(np.isin(links.pair, (BAD_PHASE, MIXED_SIGNALS)))
    note_marked(bad, notes)
    keys, bad_keys = (each.time_ms * SATELLITE_SLOTS + each.satellite for each in (cells, bad))
    return cells.take(np.isfinite(cells.phase_m) & ~np.isin(keys, bad_keys))


def note_marked(links: Links, notes: Counter[str]) -> None:
    for mark in np.unique(links.pair[links.pair <= BAD_CODE]).tolist():
        satellites = links.satellite[links.pair == mark]
        names = " ".join(map(satellite_name, np.unique(satellites).tolist()))
        notes[f"observations of {names} left out: {UNUSABLE[mark].text}"] = len(satellites)


def _links(cells: Observations, notes: Counter[str]) -> Links:
    return without_bad_codes(*select_links(with_measured_channels(cells, notes), cells.time_ms))


def _trial(test: PhaseTest, links: Links, step_ms: int) -> Iterator[tuple[int, Links]]:
    """Each time since the start, and the links then as `test` marks them, at most one epoch in `step_ms`."""
    tried_ms = 0
    for time_ms, rows in runs(links.time_ms):
        if time_ms - tried_ms >= step_ms:
            now, tried_ms = links.take(rows), time_ms
            marked = test.marked(time_ms, np.zeros(len(now), np.intp), now, np.full(len(now), np.nan))
            yield time_ms - int(links.time_ms[0]), marked


def _share_of_wrong_phases(links: Links) -> float:
    """In the first epochs at which the test can tell."""
    trial = islice(_trial(PhaseTest(), links, 0), MOVES_TO_REFUSE + 1, 3 * MOVES_TO_REFUSE)
    pair = Links.concat([marked for _, marked in trial]).pair
    wrong = np.sum(pair == BAD_PHASE)
    return float(wrong / max(wrong + np.sum(pair >= 0), 1))


def _systems_mixed_up(links: Links) -> list[int]:
    """Those whose columns are swapped or copied. The trial goes on for as long as the test has doubts."""
    test, systems = PhaseTest(), set[int]()
    for elapsed_ms, marked in _trial(test, links, _TRIAL_STEP_MS):
        systems.update(system_of(marked.satellite[marked.pair == MIXED_SIGNALS]).tolist())
        if elapsed_ms >= _SHORTEST_TRIAL_MS and not test.suspects_mix_up:
            break
    return sorted(systems)


def _note_unpaired(cells: Observations, links: Links, notes: Counter[str]) -> None:
    """Names what the file has in place of a pair of bands: for all of it, or for a system with two others."""
    if len(links) and np.all(links.pair == NO_PAIR):
        notes[f"no satellite has code and phase on two frequencies, only {_observables(cells)}"] = len(links)
        return
    link_system = system_of(links.satellite)
    for system in np.setdiff1d(link_system, link_system[links.pair != NO_PAIR]).tolist():
        own = cells.take(system_of(cells.satellite) == system)
        if len(np.unique(own.signal // 32)) > 1:
            lack = (
                f"{SYSTEM_NAMES[SYSTEMS[system]]} has no pair of bands that is used, only {_observables(own)}"
            )
            notes[lack] = int(np.sum(link_system == system))


def _observables(cells: Observations) -> str:
    """Like `G C1C, G L1C`."""
    found = []
    for letter, values in (("C", cells.code_m), ("L", cells.phase_m)):
        keys = np.unique((cells.signal * len(SYSTEMS) + cells.satellite // 100)[np.isfinite(values)]).tolist()
        found += [f"{SYSTEMS[key % len(SYSTEMS)]} {letter}{signal_name(key // len(SYSTEMS))}" for key in keys]
    return ", ".join(sorted(found))
