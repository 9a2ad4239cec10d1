"""Slant dSTEC from the shells, as `streamion validate` scores it."""

import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.work import FEED_MS, Day, Rows, Work, epochs_of_files
from streamion.commands.validation import read_map_file
from streamion.commands.validation_inputs import Evidence
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.gnss.harmonics import fit_coefficients
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import HOUR_MS
from streamion.iri.background import open_background
from streamion.scores.dstec import arcs_at_marks

SINEX = "stations/igs20P2131_wocov.snx.gz"
_EUROPE = ("HERT", "LEIJ", "WAB2", "GRAZ", "ONSA", "JOZE", "YEBE", "PENC")


@contextmanager
def replayed(paths: list[Path], held_out: Collection[str]) -> Iterator[Path]:
    """The output folder of a replay with default settings."""
    with tempfile.TemporaryDirectory() as scratch:
        (config := Path(scratch, "streamion.toml")).write_text("[files]\nslant_tec = false\n")
        out = Path(scratch, "out")
        _streamion("replay", *paths, "--monitor", ",".join(held_out), "--config", config, "--out", out)
        yield out


def slant_scores(work: Work, out: Path, day: str, held_out: Collection[str], start: str) -> dict[str, Any]:
    """Beside CODE's map, if the day has one."""
    folder = work.data / day
    files = [path for name in held_out for path in folder.glob(f"*/{name}*")]
    places = next(folder.glob("stations.csv"), work.data / SINEX)
    options = [part for path in folder.glob("orbits/COD*") for part in ("--orbits", path)]
    options += [part for path in folder.glob("reference/codg*") for part in ("--reference", path)]
    printed = _streamion("validate", out, "--obs", *files, places, *options, "--from", start, "--json")
    ours = json.loads(printed)["slant_dstec"]
    scores = {"slant": ours["rms_tecu"], "slant_one": ours["one_shell"]["rms_tecu"]}
    if code := ours["reference"]:
        shares = [tecu / code["by_station_tecu"][name] for name, tecu in ours["by_station_tecu"].items()]
        scores |= {"slant_code": code["rms_tecu"], "slant_share": statistics.median(shares)}
    return scores


def europe(work: Work) -> Rows:
    with replayed([work.data / "2018-308"], _EUROPE) as out:
        return {"slant/europe": slant_scores(work, out, "2018-308", _EUROPE, "06:00")}


def surveyed_day(work: Work, name: str) -> Day:
    """All its stations, at their SINEX positions."""
    folder = work.data / name
    return work.day(name, lambda: epochs_of_files([folder / "obs", folder / "orbits", work.data / SINEX]))


def in_turn(work: Work) -> Rows:
    """The filter alone, on every tenth epoch, so that the files are read once for the three runs."""
    folder = work.data / "2016-001"
    day = surveyed_day(work, folder.name)
    code, rows = read_map_file(next(folder.glob("reference/codg*"))).maps, {}
    for name in ("BRST", "BRUX", "CEBR"):
        ionosphere = IonosphereFilter(FilterSettings(), open_background("pyiri"), interval_ms=FEED_MS)
        shells, one_shell = {}, {}
        for epoch in day.epochs:
            estimate = ionosphere.update(
                epoch, np.array([each.station != name for each in epoch.stations], bool)
            )
            if epoch.time_ms > day.start_ms + 6 * HOUR_MS:
                shells[epoch.time_ms] = estimate.shells
                one_shell[epoch.time_ms] = fit_coefficients(IONEX_GRID, estimate.map.vtec_tecu, epoch.time_ms)
        evidence = Evidence(day.start_ms, [])
        for path in [*folder.glob(f"obs/{name}*"), *folder.glob("orbits/*"), work.data / SINEX]:
            evidence.read(path)
        arcs = arcs_at_marks(evidence.samples(), shells)
        scores = arcs.score_messages(shells), arcs.score_messages(one_shell), arcs.score_maps(code)
        keys = "slant", "slant_one", "slant_code"
        rows[f"slant/{name}"] = {
            key: score and score.rms_tecu for key, score in zip(keys, scores, strict=True)
        }
    return rows


def _streamion(*arguments: str | Path) -> str:
    command = [sys.executable, "-m", "streamion", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"streamion {arguments[0]} failed:\n{done.stderr}")
    return done.stdout
