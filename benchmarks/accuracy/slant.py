"""Slant dSTEC from a replay's stored messages, as `streamion validate` scores it."""

import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.accuracy.work import Rows, Work

SINEX = "stations/igs20P2131_wocov.snx.gz"
_EUROPE = ("HERT", "LEIJ", "WAB2", "GRAZ", "ONSA", "JOZE", "YEBE", "PENC")
_OTHERS = ("ABMF", "AMC4", "ARUC", "BAIE", "BOGT", "BRST")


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


def other_stations(work: Work) -> Rows:
    return {"slant/others": _cold_day(work, "2020-002", _OTHERS)}


def in_turn(work: Work, station: str) -> Rows:
    return {f"slant/{station}": _cold_day(work, "2016-001", [station])}


def _cold_day(work: Work, day: str, held_out: Collection[str]) -> dict[str, Any]:
    with replayed([work.data / day / "obs", work.data / day / "orbits", work.data / SINEX], held_out) as out:
        return slant_scores(work, out, day, held_out, "06:00")


def _streamion(*arguments: str | Path) -> str:
    command = [sys.executable, "-m", "streamion", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"streamion {arguments[0]} failed:\n{done.stderr}")
    return done.stdout
