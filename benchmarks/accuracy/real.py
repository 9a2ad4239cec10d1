"""2020-001 and 002, with seven stations held out."""

import re
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy import methods
from benchmarks.accuracy.scoring import map_scores, position_scores
from benchmarks.accuracy.slant import SINEX, replayed, slant_scores
from benchmarks.accuracy.work import Day, Rows, Work, epochs_of_files
from streamion.formats.files import read_file
from streamion.formats.ionex import Ionex, read_ionex
from streamion.formats.rinex.observations import read_observations
from streamion.formats.sinex import read_positions
from streamion.formats.sp3 import read_sp3
from streamion.gnss.geodesy import Position, local_axes, to_geodetic
from streamion.gnss.maps import MapSeries
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import parse_utc
from streamion.scores.dstec import MARK_MS, DstecArcs, whole_arcs
from streamion.scores.maps import map_differences
from streamion.scores.samples import observed_samples
from streamion.store.folder import RunFolder
from tests.support.rtklib import spp_errors_m

HELD_OUT = ("ALGO", "BOAV", "BOR1", "BRAZ", "BREW", "BRUX", "BSHM")
F107_SFU = 72.0
_SCORED_FROM = {"2020-001": "2020-01-01T06:00", "2020-002": "2020-01-02T00:00"}


@dataclass(frozen=True)
class Judge:
    """All that a map of one day is scored against."""

    work: Work
    name: str = "2020-001"

    @property
    def folder(self) -> Path:
        return self.work.data / self.name

    @property
    def from_ms(self) -> int:
        return parse_utc(_SCORED_FROM[self.name])

    def observations(self, *, held_out: bool) -> list[Path]:
        paths = sorted(self.folder.glob("obs/*.crx.gz"))
        return [path for path in paths if (path.name[:4] in HELD_OUT) == held_out]

    def published(self, centre: str) -> bytes:
        [path] = self.folder.glob(f"reference/{centre}g*")
        return read_file(path)

    def scores(self, text: bytes, *, positions: bool = True) -> dict[str, Any]:
        ionex = read_ionex(text)
        scores = map_scores(ionex, self._reference, self.from_ms, self._used_m)
        scores |= {"dstec": self._dstec(ionex.maps)}
        return scores | (self.position_scores(text) if positions else {})

    def position_scores(self, text: bytes | None) -> dict[str, Any]:
        """By rnx2rtkp; with Klobuchar's model if there is no map."""
        paths = self.thinned()
        with tempfile.TemporaryDirectory() as scratch:
            (ionex := Path(scratch, "maps")).write_bytes(text or b"")
            navigation = self.folder / "orbits/brdc0010.20n.gz"
            xyz_m = spp_errors_m(text and ionex, paths, navigation, self.positions_m, self.from_ms, scratch)
        errors_m = {}
        for name, vector_m in xyz_m.items():
            east, north, up = local_axes(*to_geodetic(self.positions_m[name])[:2]) @ vector_m.T
            errors_m[name] = np.column_stack([north, east, up])
        return position_scores(errors_m, self.positions_m)

    def thinned(self) -> list[Path]:
        """The held-out stations' files for rnx2rtkp."""
        return self.work.kept(f"{self.name}-thinned", self._thinned)

    @cached_property
    def positions_m(self) -> dict[str, Position]:
        return read_positions(read_file(self.work.data / SINEX))

    @cached_property
    def _reference(self) -> Ionex:
        return read_ionex(self.published("cod"))

    @cached_property
    def _used_m(self) -> list[Position]:
        names = {path.name[:4] for path in self.observations(held_out=False)}
        return [place_m for name, place_m in network_day(self.work).positions_m.items() if name in names]

    def _dstec(self, maps: MapSeries) -> float:
        score = self.work.kept(f"{self.name}-dstec", self._dstec_arcs).score_maps(maps)
        assert score
        return score.rms_tecu

    def _dstec_arcs(self) -> DstecArcs:
        orbits = Orbits()
        orbits.add_precise(read_sp3(read_file(next(self.folder.glob("orbits/COD*")))))
        stations = {
            path.name[:4]: (
                self.positions_m[path.name[:4]],
                read_observations(read_file(path), systems="G").observations,
            )
            for path in self.observations(held_out=True)
        }
        return whole_arcs(observed_samples(stations, orbits), self.from_ms)

    def _thinned(self) -> list[Path]:
        """Only the epochs that rnx2rtkp solves, as it spends its time on reading."""
        paths = []
        for path in self.observations(held_out=True):
            header, *epochs = re.split(rb"(?m)^(?=> )", read_file(path))
            paths.append(self.work.folder / path.name.replace(".crx.gz", ".rnx"))
            on_five = (each for each in epochs if int(each[16:18]) % 5 == 0 and float(each[18:29]) == 0)
            paths[-1].write_bytes(b"".join([header, *on_five]))
        return paths


def others(work: Work) -> Rows:
    first, second = Judge(work), Judge(work, "2020-002")
    return {
        "real/klobuchar": first.position_scores(None),
        "real/iri": first.scores(methods.iri_alone(network_day(work).start_ms, F107_SFU)),
        "real/beihang": first.scores(first.published("bsr")),
        "real/code": first.scores(first.published("cod")),
        "next/code": second.scores(second.published("cod"), positions=False),
    }


def schemes(work: Work) -> Rows:
    judge, solved = Judge(work), methods.schemes(work.arcs(network_day(work)), "iri2016", F107_SFU)
    return {f"real/scheme{number}": judge.scores(text) | facts for number, text, facts in solved}


def replay(work: Work) -> Rows:
    """The filter never looks ahead, so the first day of the two is the reference run."""
    first, second = Judge(work), Judge(work, "2020-002")
    paths = [path for day in (first, second) for path in sorted(day.folder.glob("obs/*.crx.gz"))]
    paths += [first.folder / "orbits", second.folder / "orbits", work.data / SINEX]
    with replayed(paths, HELD_OUT) as out:
        *_, one, two = (path.read_bytes() for path in sorted(out.glob("maps/*.INX")))
        slant = [slant_scores(work, out, day, HELD_OUT, start) for day, start in _SCORED_FROM.items()]
        zenith = _zenith_share(out, first.from_ms, second.from_ms)
    return {
        "real/replay": first.scores(one) | slant[0] | {"zenith": zenith},
        "next/replay": second.scores(two, positions=False) | slant[1],
    }


def final(work: Work) -> Rows:
    """The reference run's final products. The map is scored from 00:00."""
    judge = Judge(work)
    paths = [*sorted(judge.folder.glob("obs/*.crx.gz")), judge.folder / "orbits", work.data / SINEX]
    with replayed(paths, HELD_OUT, "--final") as out:
        slant = slant_scores(work, out, judge.name, HELD_OUT, _SCORED_FROM[judge.name], "--final")
        texts = {kind: max(out.glob(f"maps/*{kind}_2020001*.INX")).read_bytes() for kind in ("FIN", "RTS")}
    reference = read_ionex(judge.published("cod")).maps
    whole_day = {
        kind: map_differences(read_ionex(text).maps, reference).score() for kind, text in texts.items()
    }
    return {
        "real/final": judge.scores(texts["FIN"]) | slant | {"whole_day": whole_day["FIN"].rms_tecu},
        "real/first-hours": {"whole_day": whole_day["RTS"].rms_tecu},
    }


def _zenith_share(out: Path, from_ms: int, to_ms: int) -> float:
    """The share of nodes where the map and the shells differ at the zenith by more than the sigma."""
    run, shares = RunFolder(out), []
    for layers in run.layers():
        if from_ms <= layers.time_ms < to_ms:
            shells = run.model_at(layers.time_ms // MARK_MS * MARK_MS).model.shells
            zenith_tecu = sum(
                each.series_at(layers.time_ms, *layers.grid.nodes_rad) for each in shells.layers
            )
            shares.append(np.abs(layers.values["vtec_tecu"] - zenith_tecu) > layers.values["sigma_tecu"])
    return float(np.mean(shares))


def with_and_without_iri(work: Work) -> Rows:
    judge, day = Judge(work), network_day(work)
    return {
        f"real/{key}": judge.scores(methods.filtered(day, background)[0]) | {"stations": len(day.positions_m)}
        for key, background in [("filter", "pyiri"), ("filter-no-iri", "none")]
    }


def network_day(work: Work, name: str = "2020-001") -> Day:
    """Without the held-out stations."""
    judge = Judge(work, name)
    paths = [*judge.observations(held_out=False), judge.folder / "orbits", work.data / SINEX]
    return work.day(judge.name, lambda: epochs_of_files(paths))
