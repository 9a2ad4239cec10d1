"""Observations in, station epochs out. Stations share nothing but the orbits, so they shard freely."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamion.arcs.links import UNUSABLE, Links, select_links
from streamion.arcs.ranges import broadcast_ranges
from streamion.arcs.screening import StreamPhaseTest, without_bad_codes
from streamion.arcs.sites import Site
from streamion.arcs.tracker import ArcTracker
from streamion.base.arrays import Bools, Floats, Ints, State, group_median
from streamion.base.problems import Problem
from streamion.gnss.epochs import PositionSource, Ranges, Rays, StationEpoch
from streamion.gnss.geodesy import Position, lat_lon_rad, look_angles, pierce_point
from streamion.gnss.observations import Observations, StationInfo
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import satellite_name

NO_POSITION = Problem("position", "no position: give --position NAME=X,Y,Z or a SINEX file")
VIRTUAL = Problem("virtual", "a virtual station: its ionosphere is a model, not a measurement")
MISPLACED = Problem("position", "its ranges do not fit its position and time: one of the two is wrong")

LOWEST_RAD = np.radians(5.0)
_BELOW_HORIZON_RAD = np.radians(-7.0)
_MISFIT_M = 5000.0  # a sourcetable's position, good to a kilometre or two, passes
_LINKS_TO_JUDGE = 4


class StationSide:
    """Works on many stations at once, because NumPy's cost is per call."""

    def __init__(self, orbits: Orbits, interval_ms: int = 30_000) -> None:
        self.orbits = orbits
        self._tracker = ArcTracker(interval_ms)
        self._phase_test = StreamPhaseTest()
        self._sites: dict[str, Site] = {}
        self._given_m: dict[str, dict[PositionSource, Position]] = defaultdict(dict)

    def locate(self, station: str, position_m: Position, source: PositionSource = "user") -> None:
        self._given_m[station][source] = position_m

    def describe(self, station: str, info: StationInfo) -> None:
        site = self._site(station)
        if site.describe(info):
            self._tracker.end_arcs(site.index)

    def observe(self, time_ms: int, observations: Mapping[str, Observations]) -> list[StationEpoch]:
        tables = list(observations.values())
        cell_owner = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        links, owner = select_links(Observations.concat(tables), cell_owner)
        index = np.array([self._site(station).index for station in observations], np.intp)
        links = self._phase_test.without_bad_phases(without_bad_codes(links, owner), index[owner])
        return self.process(time_ms, list(observations), links, owner)

    def process(self, time_ms: int, stations: Sequence[str], links: Links, owner: Ints) -> list[StationEpoch]:
        """`owner` is each link's place in `stations`, in rising order."""
        sites = [self._site(station) for station in stations]
        sources = [site.position_source for site in sites]
        places = [
            site.positions_m[source] if source else None for site, source in zip(sites, sources, strict=True)
        ]
        station_m = np.array([place or (np.nan,) * 3 for place in places]).reshape(-1, 3)[owner]
        satellite_m = self.orbits.positions_m(links.satellite, time_ms)
        elevation_rad, azimuth_rad = look_angles(station_m, satellite_m)
        given = links.levelled & np.isfinite(station_m[:, 0])
        elevation_rad[given], azimuth_rad[given] = links.elevation_rad[given], links.azimuth_rad[given]

        ranges, ranged = self._ranges(time_ms, links)
        misplaced = _misplaced(ranges, station_m[ranged], owner[ranged], len(sites))
        misplaced |= _sees_through_the_earth(elevation_rad, owner, len(sites))
        refused = misplaced | np.array([site.virtual for site in sites], bool)

        index = np.array([site.index for site in sites], np.intp)[owner]
        rows = np.flatnonzero((links.pair >= 0) & (elevation_rad >= LOWEST_RAD) & ~refused[owner])
        rows = rows[self._tracker.admits(time_ms, index[rows], links.take(rows))]
        rays, slipped = self._rays(
            time_ms, index[rows], links.take(rows), station_m[rows], elevation_rad[rows], azimuth_rad[rows]
        )

        slips = np.bincount(owner[rows[slipped]], minlength=len(sites)).tolist()
        problems = self._link_problems(time_ms, links, owner, np.isnan(satellite_m[:, 0]) & ~links.levelled)
        ray_rows, range_rows = _slices(owner[rows], len(sites)), _slices(owner[ranged], len(sites))
        return [
            StationEpoch(
                station=site.name,
                time_ms=time_ms,
                position_m=places[i],
                position_source=sources[i],
                generation=site.generation,
                receiver=site.receiver,
                rays=rays.take(ray_rows[i]),
                ranges=ranges.take(range_rows[i]),
                slips=slips[i],
                problems=(*_site_problems(site, places[i], misplaced[i]), *problems.get(i, ())),
            )
            for i, site in enumerate(sites)
        ]

    def snapshot(self) -> State:
        return {"sites": [site.snapshot() for site in self._sites.values()], "arcs": self._tracker.snapshot()}

    def restore(self, state: State) -> None:
        self._sites.clear()
        for saved in state["sites"]:
            self._site(saved["name"]).restore(saved)
        self._tracker.restore(state["arcs"])

    def _site(self, station: str) -> Site:
        if station not in self._sites:
            self._sites[station] = Site(station, len(self._sites), self._given_m[station])
        return self._sites[station]

    def _ranges(self, time_ms: int, links: Links) -> tuple[Ranges, Ints]:
        rows = np.flatnonzero(np.isfinite(links.l1_code_m))
        ranges = broadcast_ranges(self.orbits, time_ms, links.satellite[rows], links.l1_code_m[rows])
        known = np.isfinite(ranges.range_m)
        return ranges.take(known), rows[known]

    def _rays(
        self,
        time_ms: int,
        index: Ints,
        links: Links,
        station_m: Floats,
        elevation_rad: Floats,
        azimuth_rad: Floats,
    ) -> tuple[Rays, Bools]:
        arcs = self._tracker.follow(time_ms, index, links, elevation_rad)
        pierce_lat_rad, pierce_lon_rad = pierce_point(*lat_lon_rad(station_m), elevation_rad, azimuth_rad)
        rays = Rays(
            satellite=links.satellite,
            pair=links.pair,
            arc=arcs.arc,
            code_tecu=links.code_tecu,
            phase_tecu=arcs.phase_tecu,
            offset_tecu=arcs.offset_tecu,
            offset_variance_tecu2=arcs.offset_variance_tecu2.astype(np.float32),
            young=arcs.young,
            rate_tecu_min=arcs.rate_tecu_min,
            roti_tecu_min=arcs.roti_tecu_min,
            elevation_rad=elevation_rad.astype(np.float32),
            azimuth_rad=azimuth_rad.astype(np.float32),
            pierce_lat_rad=pierce_lat_rad.astype(np.float32),
            pierce_lon_rad=pierce_lon_rad.astype(np.float32),
        )
        return rays, arcs.slipped

    def _link_problems(
        self, time_ms: int, links: Links, owner: Ints, no_orbit: Bools
    ) -> dict[int, list[Problem]]:
        """For each station, why its satellites give no ray. Those with one reason are named together."""
        lost = np.unique(links.satellite[no_orbit]).tolist()
        why_missing = {satellite: self.orbits.problem(satellite, time_ms) for satellite in lost}
        rows = np.flatnonzero(no_orbit | (links.pair < 0))
        names: dict[tuple[int, Problem], list[str]] = defaultdict(list)
        columns = (column[rows].tolist() for column in (owner, links.satellite, links.pair))
        for station, satellite, pair in zip(*columns, strict=True):
            if problem := UNUSABLE.get(pair) or why_missing[satellite]:
                names[station, problem].append(satellite_name(satellite))
        problems = defaultdict(list)
        for (station, problem), satellites in names.items():
            problems[station].append(replace(problem, satellites=tuple(satellites)))
        return problems


def _site_problems(site: Site, position_m: Position | None, misplaced: bool) -> list[Problem]:
    found = [(NO_POSITION, position_m is None), (VIRTUAL, site.virtual), (MISPLACED, misplaced)]
    return [problem for problem, applies in found if applies]


def _misplaced(ranges: Ranges, station_m: Floats, owner: Ints, stations: int) -> Bools:
    """At the right place and time, all ranges are off by the same amount: the receiver's clock."""
    satellite_m = np.stack([ranges.x_m, ranges.y_m, ranges.z_m], axis=-1)
    excess_m = ranges.range_m - np.linalg.norm(satellite_m - station_m, axis=-1)
    misfit_m = np.abs(excess_m - group_median(excess_m, owner, stations)[owner])
    enough = np.bincount(owner, minlength=stations) >= _LINKS_TO_JUDGE
    return enough & (group_median(misfit_m, owner, stations) > _MISFIT_M)


def _sees_through_the_earth(elevation_rad: Floats, owner: Ints, stations: int) -> Bools:
    """The only check left when the orbits come without clocks."""
    hidden = np.bincount(owner[elevation_rad < _BELOW_HORIZON_RAD], minlength=stations)
    placed = np.bincount(owner[np.isfinite(elevation_rad)], minlength=stations)
    return (hidden >= 2) & (hidden > placed / 8)


def _slices(owner: Ints, stations: int) -> list[slice]:
    edges = np.searchsorted(owner, np.arange(stations + 1)).tolist()
    return [slice(edges[i], edges[i + 1]) for i in range(stations)]
