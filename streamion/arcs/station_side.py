"""Observations in, station epochs out. Stations share nothing but the orbits, so they shard freely."""

import logging
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from streamion.arcs.links import BAD_CODE, BAD_POSITION, UNUSABLE, Links, select_links
from streamion.arcs.namesakes import NAMESAKE, drop_namesake, is_listed_elsewhere
from streamion.arcs.ranges import broadcast_ranges
from streamion.arcs.screening import Screening
from streamion.arcs.sites import Site
from streamion.arcs.sky import Sky
from streamion.arcs.survey import Survey
from streamion.arcs.tracker import ArcTracker
from streamion.base.arrays import Bools, Ints, State, group_slices
from streamion.base.problems import Problem
from streamion.gnss.epochs import NetworkEpoch, PositionSource, Ranges, StationEpoch, StationReport
from streamion.gnss.geodesy import Position
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import satellite_name
from streamion.spp.positioning import MIN_SATELLITES

log = logging.getLogger(__name__)

NO_POSITION = Problem(
    "position",
    "no position, and too few GPS ranges with an ephemeris to survey one",
    "give --position NAME=LAT,LON,HEIGHT or a SINEX file",
)
SURVEYING = Problem(
    "surveying", "its position is being surveyed from its ranges, for which it must stand still"
)
VIRTUAL = Problem("virtual", "a virtual station: its ionosphere is a model, not a measurement")
MISPLACED = UNUSABLE[BAD_POSITION]


class StationSide:
    """Screens links and turns them into rays, for many stations at once, as NumPy's cost is per call."""

    def __init__(self, orbits: Orbits, interval_ms: int = 30_000) -> None:
        self.orbits = orbits
        self._tracker = ArcTracker(interval_ms)
        self._screening = Screening(interval_ms)
        self._sites: dict[str, Site] = {}
        self._surveys: dict[str, Survey] = defaultdict(Survey)
        self._given_m: dict[str, dict[PositionSource, Position]] = defaultdict(dict)

    def locate(self, station: str, position_m: Position, source: PositionSource = "user") -> None:
        self._given_m[station][source] = position_m

    def knows(self, station: str) -> bool:
        return station in self._sites

    def describe(self, station: str, info: StationInfo) -> None:
        site = self._site(station)
        if site.describe(info):
            self._start_again(site)

    def observe(
        self, time_ms: int, observations: Mapping[str, Observations], moved: Collection[str] = ()
    ) -> list[StationEpoch]:
        """Each station's epoch from its cells.

        `moved` names those whose time tags were moved to `time_ms`.
        """
        tables = list(observations.values())
        cell_owner = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        links, owner = select_links(Observations.concat(tables), cell_owner)
        if moved:
            links = links.with_columns(moved=np.array([station in moved for station in observations])[owner])
        return self.process(time_ms, list(observations), links, owner).split()

    def process(self, time_ms: int, stations: Sequence[str], links: Links, owner: Ints) -> NetworkEpoch:
        """The stations' epoch from links, in order of `owner` (their place in `stations`) and satellite."""
        sites = [self._site(station) for station in stations]
        states = self.orbits.states(links.satellite, time_ms)
        for i, site in enumerate(sites):
            if is_listed_elsewhere(site) and drop_namesake(site, links.take(owner == i), states[owner == i]):
                log.warning("%s: %s", site.name, NAMESAKE)
        sources = [site.position_source for site in sites]
        places = [
            site.positions_m[source] if source else None for site, source in zip(sites, sources, strict=True)
        ]
        usable = [None if site.virtual else place for site, place in zip(sites, places, strict=True)]
        station_m = np.array([place or (np.nan,) * 3 for place in usable]).reshape(-1, 3)
        sky = Sky.of(links, station_m, owner, states)

        index = np.array([site.index for site in sites], np.intp)[owner]
        links = self._screening.marked(time_ms, index, links, sky)
        rows, rays, slipped = self._tracker.follow(time_ms, index, links, sky)
        ranges, ranged = self._ranges(time_ms, links)

        slips = np.bincount(owner[rows[slipped]], minlength=len(sites)).tolist()
        no_orbit = np.isnan(states[:, 0]) & ~links.levelled & (links.pair >= 0)
        problems = self._link_problems(time_ms, links, owner, no_orbit, len(sites))
        range_rows = group_slices(owner[ranged], len(sites))
        reports = tuple(
            StationReport(
                station=site.name,
                time_ms=time_ms,
                position_m=places[i],
                position_source=sources[i],
                generation=site.generation,
                receiver=site.receiver,
                slips=slips[i],
                problems=(*_site_problems(site, range_rows[i]), *problems[i]),
            )
            for i, site in enumerate(sites)
        )
        for site, report, own in zip(sites, reports, range_rows, strict=True):
            if _needs_survey(report):
                self._survey(site, time_ms, ranges.take(own))
        return NetworkEpoch(time_ms, reports, rays, owner[rows], ranges, owner[ranged])

    def snapshot(self) -> State:
        return {
            "sites": [site.snapshot() for site in self._sites.values()],
            "screening": self._screening.snapshot(),
            "arcs": self._tracker.records.snapshot(),
        }

    def restore(self, state: State) -> None:
        self._sites.clear()
        for saved in state["sites"]:
            self._site(saved["name"]).restore(saved)
        self._screening.restore(state["screening"])
        self._tracker.records.restore(state["arcs"])

    def _site(self, station: str) -> Site:
        if station not in self._sites:
            self._sites[station] = Site(station, len(self._sites), self._given_m[station])
        return self._sites[station]

    def _survey(self, site: Site, time_ms: int, ranges: Ranges) -> None:
        """Its result holds from the next epoch."""
        if position_m := self._surveys[site.name].add(time_ms, ranges):
            del self._surveys[site.name]
            if site.surveyed(time_ms, position_m):
                self._start_again(site)

    def _start_again(self, site: Site) -> None:
        self._tracker.records.clear(site.index)
        self._screening.forget(site.index)

    def _ranges(self, time_ms: int, links: Links) -> tuple[Ranges, Ints]:
        """The ranges that are fit for positioning, and their rows. Moved ones are of another time."""
        rows = np.flatnonzero(np.isfinite(links.l1_code_m) & ~links.moved & (links.pair != BAD_CODE))
        ranges = broadcast_ranges(self.orbits, time_ms, links.satellite[rows], links.l1_code_m[rows])
        known = np.flatnonzero(np.isfinite(ranges.range_m))
        return ranges.take(known), rows[known]

    def _link_problems(
        self, time_ms: int, links: Links, owner: Ints, no_orbit: Bools, stations: int
    ) -> list[tuple[Problem, ...]]:
        """For each station, why its satellites give no ray."""
        rows = np.flatnonzero(no_orbit | (links.pair < 0))
        lost = set(links.satellite[no_orbit].tolist())
        why_missing = {satellite: self.orbits.problem(satellite, time_ms) for satellite in lost}
        reasons = tuple(
            (satellite, pair if pair < 0 else why_missing[satellite])
            for satellite, pair in zip(links.satellite[rows].tolist(), links.pair[rows].tolist(), strict=True)
        )
        return [_problems(reasons[own]) for own in group_slices(owner[rows], stations)]


@lru_cache(8192)
def _problems(reasons: tuple[tuple[int, int | Problem | None], ...]) -> tuple[Problem, ...]:
    """A problem for each reason, which may be a link's mark, naming its satellites or else the station."""
    names = defaultdict(list)
    for satellite, why in reasons:
        if problem := UNUSABLE[why] if isinstance(why, int) else why:
            names[problem].append(satellite_name(satellite))
    return tuple(
        each if each is MISPLACED else replace(each, satellites=tuple(names[each])) for each in names
    )


def _site_problems(site: Site, range_rows: slice) -> list[Problem]:
    if site.virtual:
        return [VIRTUAL]
    if site.positions_m:
        return []
    return [SURVEYING if range_rows.stop - range_rows.start >= MIN_SATELLITES else NO_POSITION]


def _needs_survey(report: StationReport) -> bool:
    """A position that the user or the station gave is never overruled."""
    if report.position_source in ("survey", "sourcetable"):
        return MISPLACED in report.problems
    return report.position_source is None
