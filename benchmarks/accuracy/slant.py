"""Slant dSTEC from the shells, as `streamion validate` scores it."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.work import FEED_MS, Day, Rows, Work, epochs_of_files
from streamion.commands.validation import read_map_file
from streamion.commands.validation_inputs import HeldOutData
from streamion.filter.coefficients import one_shell_coefficients
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.gnss.time import HOUR_MS, parse_utc
from streamion.iri.background import open_background
from streamion.scores.dstec import MARK_MS, arcs_at_marks
from streamion.store.folder import RunFolder

SINEX = "stations/igs20P2131_wocov.snx.gz"
_EUROPE = ("HERT", "LEIJ", "WAB2", "GRAZ", "ONSA", "JOZE", "YEBE", "PENC")
_SOLAR_MAXIMUM, _AURORAL = ("IENG", "ISRN", "ILDX"), ("TRO2", "BOD2")
_REGION = "[[regions]]\nname = 'all'\nsouth_deg = {}\nnorth_deg = {}\nwest_deg = {}\neast_deg = {}\n"


@contextmanager
def replayed(
    paths: list[Path], held_out: Collection[str], *options: str, region_deg: tuple[int, ...] = ()
) -> Iterator[Path]:
    """The output folder of a replay with default settings. Its warnings are printed."""
    with tempfile.TemporaryDirectory() as scratch:
        config, out = Path(scratch, "streamion.toml"), Path(scratch, "out")
        config.write_text(
            "[files]\nslant_tec = false\n" + (_REGION.format(*region_deg) if region_deg else "")
        )
        _streamion(
            "replay", *paths, "--monitor", ",".join(held_out), "--config", config, "--out", out, *options
        )
        yield out


def slant_scores(
    work: Work, out: Path, day: str, held_out: Collection[str], start: str, *more: str
) -> dict[str, Any]:
    """Beside CODE's map, if the day has one."""
    folder = work.data / day
    files = [path for name in held_out for path in folder.glob(f"*/{name}*")]
    places = next(folder.glob("stations.csv"), work.data / SINEX)
    orbits = [*folder.glob("orbits/COD*"), *folder.glob("orbits/fitted*")]
    options = [part for path in orbits for part in ("--orbits", path)]
    options += [part for path in folder.glob("reference/codg*") for part in ("--reference", path)]
    printed = _streamion("validate", out, "--obs", *files, places, *options, "--from", start, "--json", *more)
    ours = json.loads(printed)["slant_dstec"]
    others = {"slant_region": "with_regions", "slant_one": "one_shell", "slant_code": "reference"}
    scores = {key: ours[name] and ours[name]["rms_tecu"] for key, name in others.items()}
    return scores | {"slant": ours["rms_tecu"], "coverage": list(ours["local_sigma"].values())}


def europe(work: Work) -> Rows:
    with replayed([work.data / "2018-308"], _EUROPE, region_deg=(40, 58, -4, 27)) as out:
        return {"slant/europe": slant_scores(work, out, "2018-308", _EUROPE, "06:00")}


def solar_maximum(work: Work) -> Rows:
    with replayed([work.data / "2025-290"], _SOLAR_MAXIMUM, "--final", region_deg=(36, 54, -4, 30)) as out:
        scores = partial(slant_scores, work, out, "2025-290")
        return {
            "slant/maximum": scores(_SOLAR_MAXIMUM, "06:00"),
            "slant/maximum-final": scores(_SOLAR_MAXIMUM, "06:00", "--final"),
            "slant/IZAN": scores(["IZAN"], "06:00"),
        }


def auroral(work: Work) -> Rows:
    """Real TEC moves by more than `validate`'s largest step there, so arcs end only where lock was lost."""
    folder = work.data / "2023-046"
    measured = HeldOutData(from_ms := parse_utc("2023-02-15T06:00"), [])
    for path in [folder / "stations.csv", *(next(folder.glob(f"stec/{name}*")) for name in _AURORAL)]:
        measured.read(path)
    with replayed([folder], _AURORAL, "--interval", "60", region_deg=(62, 79, -10, 30)) as out:
        marks_ms = range(from_ms // MARK_MS * MARK_MS, from_ms + 18 * HOUR_MS, MARK_MS)
        models = {mark_ms: model for mark_ms in marks_ms if (model := RunFolder(out).model_at(mark_ms))}
    arcs = arcs_at_marks(measured.samples(), models, max_step_tecu=np.inf)
    scores = {
        key: arcs.score_messages({mark_ms: part(each) for mark_ms, each in models.items()}).rms_tecu
        for key, part in [("slant", attrgetter("model")), ("slant_one", attrgetter("model.one_shell"))]
    }
    stec_tecu = arcs.by_time(lambda mark_ms, rays: models[mark_ms].slant_tec(rays))
    coverage = arcs.coverage(
        stec_tecu, arcs.by_time(lambda mark_ms, rays: models[mark_ms].model.local_sigma(rays))
    )
    scores |= {"slant_region": arcs.score(stec_tecu).rms_tecu, "coverage": list(coverage.values())}
    return {"slant/auroral": scores}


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
                one_shell[epoch.time_ms] = one_shell_coefficients(estimate)
        measured = HeldOutData(day.start_ms, [])
        for path in [*folder.glob(f"obs/{name}*"), *folder.glob("orbits/*"), work.data / SINEX]:
            measured.read(path)
        arcs = arcs_at_marks(measured.samples(), shells)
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
    print(done.stderr, end="", file=sys.stderr)
    return done.stdout
