"""Networks of IGS sites under a published map of solar maximum. All of it is simulated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from benchmarks.accuracy import methods
from benchmarks.accuracy.scoring import REGIONS, map_scores, position_scores, region_of
from benchmarks.accuracy.work import Day, Rows, Work
from streamion.base.arrays import Floats, Ints
from streamion.batch.arcs import PAPER_SHELL
from streamion.commands.validation import read_map_file, read_stations
from streamion.formats.ionex import Ionex, read_ionex
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import Rays
from streamion.gnss.geodesy import CODE_SHELL, Position, Shell, slant_factor
from streamion.gnss.maps import MapSeries
from streamion.gnss.signals import delay_m_per_tecu
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.simulate.receivers import Imperfections
from tests.support.simulation import Simulation

F107_SFU = 171.0
_TRUTH = "ionex/IGS0OPSFIN_20243490000_01D_02H_GIM.INX.gz"
_SITES = "stations/IGSNetwork.csv.gz"
_LARGEST = 420
_P1_SHARE = 205 / 420  # as in the paper
_TEST_SITES = 6  # in each region, as in the paper
_MASK_RAD = np.radians(15.0)
_LEAST_SATELLITES = 5


@dataclass(frozen=True)
class Network:
    """A smaller one is the first sites of a larger, and both have the same test sites."""

    work: Work
    size: int

    @cached_property
    def day(self) -> Day:
        return self._whole_day.only(set(list(self._sites[0])[: self.size]))

    def scores(self, text: bytes, shell: Shell = CODE_SHELL) -> dict[str, Any]:
        ionex = read_ionex(text)
        truth = Ionex(MapSeries(self._truth.grid, self._truth.time_ms, self._truth.vtec_tecu), self._biases)
        scores = map_scores(ionex, truth, self._from_ms, self.day.positions_m.values())
        return scores | self.position_scores(ionex.maps, shell)

    def position_scores(self, maps: MapSeries | None, shell: Shell = CODE_SHELL) -> dict[str, Any]:
        """The part of a GPS L1 position's error that the map's error causes; all the delay with no map."""
        errors_m = {}
        for name, (time_ms, rays) in self._test_rays.items():
            where = time_ms, rays.pierce_lat_rad, rays.pierce_lon_rad
            left_tecu = self._truth.vtec_at(*where) * slant_factor(rays.elevation_rad)
            if maps:
                left_tecu -= maps.vtec_at(*where) * slant_factor(rays.elevation_rad, shell)
            errors_m[name] = _position_errors_m(time_ms, rays, left_tecu * delay_m_per_tecu())
        return position_scores(errors_m, self._sites[1])

    @cached_property
    def _truth(self) -> MapSeries:
        return read_map_file(self.work.data / _TRUTH).maps

    @property
    def _from_ms(self) -> int:
        return int(self._truth.time_ms[0]) + 6 * HOUR_MS

    @cached_property
    def _sites(self) -> tuple[dict[str, Position], dict[str, Position]]:
        """The largest network's, and the test sites."""
        listed = read_stations(self.work.data / _SITES)
        drawn = np.random.default_rng(0).permutation(sorted(listed)).tolist()
        tests = [
            name
            for region in REGIONS
            for name in [each for each in drawn if region_of(listed[each]) == region][:_TEST_SITES]
        ]
        network = [name for name in drawn if name not in tests][:_LARGEST]
        return {name: listed[name] for name in network}, {name: listed[name] for name in tests}

    @cached_property
    def _simulation(self) -> Simulation:
        return Simulation(
            self._sites[0] | self._sites[1],
            int(self._truth.time_ms[0]) // DAY_MS * DAY_MS,
            quiet=self._truth,
            systems="G",
            imperfections=Imperfections(c1w_share=_P1_SHARE),
        )

    @property
    def _biases(self) -> Biases:
        return self._simulation.true_biases()

    @cached_property
    def _whole_day(self) -> Day:
        return self.work.day("simulated", lambda: self._simulation.network_epochs(DAY_MS))

    @cached_property
    def _test_rays(self) -> dict[str, tuple[Ints, Rays]]:
        parts: dict[str, list[tuple[int, Rays]]] = {name: [] for name in self._sites[1]}
        for epoch in self._whole_day.epochs:
            high = epoch.rays.elevation_rad >= _MASK_RAD
            for place, station in enumerate(epoch.stations):
                if epoch.time_ms >= self._from_ms and station.station in parts:
                    rays = epoch.rays.take(high & (epoch.ray_station == place))
                    parts[station.station] += [(epoch.time_ms, rays)] * (len(rays) >= _LEAST_SATELLITES)
        return {
            name: (
                np.concatenate([np.full(len(rays), time_ms) for time_ms, rays in epochs]),
                Rays.concat([rays for _, rays in epochs]),
            )
            for name, epochs in parts.items()
        }


def schemes(work: Work, size: int) -> Rows:
    network = Network(work, size)
    arcs = work.arcs(network.day)
    rows = {"iri": network.scores(methods.iri_alone(arcs.start_ms, F107_SFU))}
    for number, text, facts in methods.schemes(arcs, "pyiri", F107_SFU):
        rows[f"scheme{number}"] = network.scores(text, PAPER_SHELL) | facts
    return {f"sim{size}/{key}": row for key, row in rows.items()}


def with_and_without_iri(work: Work, size: int) -> Rows:
    network = Network(work, size)
    return {
        f"sim{size}/{key}": network.scores(methods.filtered(network.day, background)[0]) | {"stations": size}
        for key, background in [("filter", "pyiri"), ("filter-no-iri", "none")]
    }


def _position_errors_m(time_ms: Ints, rays: Rays, range_error_m: Floats) -> Floats:
    """North, east and up at each epoch, by least squares with a clock."""
    elevation, azimuth = rays.elevation_rad.astype(float), rays.azimuth_rad.astype(float)
    level = np.cos(elevation)
    design = np.column_stack(
        [-level * np.cos(azimuth), -level * np.sin(azimuth), -np.sin(elevation), np.ones(len(rays))]
    )
    starts = np.unique(time_ms, return_index=True)[1]
    matrices = np.add.reduceat(design[:, :, None] * design[:, None], starts)
    vectors = np.add.reduceat(design * range_error_m[:, None], starts)
    return np.linalg.solve(matrices, vectors[..., None])[:, :3, 0]
