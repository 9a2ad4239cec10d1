"""Every score of an IONEX file or of a run's folder, from the files that the user names."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from streamion.archive.inputs import find_files
from streamion.base.errors import InputError, naming
from streamion.commands.validation_inputs import Evidence, read_stations
from streamion.formats.files import FileKind, detect, read_file
from streamion.formats.ionex import Ionex, read_ionex
from streamion.gnss.geodesy import Position
from streamion.gnss.maps import MapSeries
from streamion.gnss.published import PublishedModel
from streamion.gnss.time import iso_utc, parse_utc, to_utc
from streamion.scores.dstec import MARK_MS, DstecScore, arcs_at_marks, whole_arcs
from streamion.scores.maps import MapDifferences, dcb_scores, map_differences, near_nodes
from streamion.scores.samples import Sampled
from streamion.store.coefficients import read_models
from streamion.store.folder import RunFolder
from streamion.store.names import SUMMARY

__all__ = ["Validation", "read_map_file", "read_stations", "validate"]


@dataclass(slots=True)
class Validation:
    """`scores` is what `--json` prints. `stations` are those that the map used."""

    scores: dict[str, Any]
    stations: dict[str, Position]
    differences: MapDifferences | None = None
    unreadable: list[str] = field(default_factory=list)


def validate(
    map_path: Path,
    reference_path: Path | None = None,
    inputs: Sequence[Path] = (),
    start: str | None = None,
    stations_path: Path | None = None,
) -> Validation:
    """`map_path` is an IONEX file or a run's folder.

    `inputs` are observations, orbits and coordinates for dSTEC: files or folders, known by content.
    """
    reference, is_run = read_map_file(reference_path) if reference_path else None, map_path.is_dir()
    ionex = _read_run_maps(map_path, reference) if is_run else read_map_file(map_path)
    from_ms = _from_ms(start, ionex.maps)
    summaries = map(SUMMARY.path, [map_path] if is_run else map_path.absolute().parents[:2])
    stations_path = stations_path or next(filter(Path.is_file, summaries), None)
    stations = read_stations(stations_path) if stations_path else {}
    scores = {"map": str(map_path), "from": iso_utc(from_ms), "stations_used": len(stations) or None}
    result = Validation(
        scores | dict.fromkeys(["reference", "vtec", "dcb", "dstec", "slant_dstec"]), stations
    )
    if reference:
        result.differences = map_differences(ionex.maps, reference.maps, from_ms)
        satellites, receivers = dcb_scores(ionex.biases, reference.biases)
        result.scores["reference"] = str(reference_path)
        result.scores["vtec"] = _vtec_scores(result.differences, stations)
        result.scores["dcb"] = {"satellites": _plain(satellites), "receivers": _plain(receivers)}
    if inputs:
        evidence = Evidence(int(ionex.maps.time_ms[0]), result.unreadable)
        for path in find_files(list(inputs)):
            evidence.read(path)
        samples = evidence.samples()
        result.scores["dstec"] = _dstec_scores(samples, ionex.maps, from_ms, stations)
        if is_run:
            models = _models_by_mark(map_path, from_ms, result.unreadable)
            result.scores["slant_dstec"] = _slant_dstec_scores(samples, models, reference, stations)
    return result


def read_map_file(path: Path) -> Ionex:
    with naming(path):
        data = read_file(path)
        if (kind := detect(data)) != FileKind.IONEX:
            raise InputError(f"not an IONEX file{'' if kind == FileKind.UNKNOWN else f', but {kind}'}")
        return read_ionex(data)


def _read_run_maps(out: Path, like: Ionex | None) -> Ionex:
    """A run's days as one series, with the biases of the day of `like`, or else of the last."""
    days = [read_map_file(path) for path in RunFolder(out).map_files()]
    if not days:
        raise InputError(f"{out} holds no maps of a run: give an IONEX file, or the --out folder of a run")
    time_ms, rows = np.unique(np.concatenate([day.maps.time_ms for day in days]), return_index=True)
    vtec_tecu = np.concatenate([day.maps.vtec_tecu for day in days])[rows]
    sigmas_tecu = [day.maps.sigma_tecu for day in days if day.maps.sigma_tecu is not None]
    sigma_tecu = np.concatenate(sigmas_tecu)[rows] if len(sigmas_tecu) == len(days) else None
    wanted_ms = np.mean(like.maps.time_ms) if like else time_ms[-1]
    nearest = next((day for day in days if day.maps.time_ms[-1] >= wanted_ms), days[-1])
    return replace(nearest, maps=MapSeries(nearest.maps.grid, time_ms, vtec_tecu, sigma_tecu))


def _from_ms(start: str | None, maps: MapSeries) -> int:
    """A time of day alone is on the day of the first map."""
    first_ms, last_ms = maps.time_ms[[0, -1]].tolist()
    if start is None:
        return int(first_ms)
    hour, colon, rest = start.strip().partition(":")
    if colon and len(hour) <= 2:
        start = f"{to_utc(first_ms).date()}T{hour:0>2}:{rest}"
    if (from_ms := parse_utc(start)) > last_ms:
        raise InputError(f"--from {iso_utc(from_ms)} is after the last map, {iso_utc(last_ms)}")
    return max(from_ms, int(first_ms))


def _plain(score: Any) -> dict[str, Any] | None:
    return None if score is None else asdict(score)


def _vtec_scores(differences: MapDifferences, stations: dict[str, Position]) -> dict[str, Any]:
    if (overall := differences.score()) is None:
        raise InputError("the map and the reference have no values at the same place and time")
    near = near_nodes(differences.grid, stations.values())
    return {
        "epochs": len(differences.time_ms),
        "overall": _plain(overall),
        "near": _plain(differences.score(near)),
        "far": _plain(differences.score(~near)) if stations else None,
        "regions": {name: _plain(score) for name, score in differences.by_region().items()},
        "sigma_terciles": [_plain(score) for score in differences.by_sigma_tercile()],
    }


def _dstec_scores(samples: Sampled, maps: MapSeries, from_ms: int, used: Collection[str]) -> dict[str, Any]:
    to_ms = int(maps.time_ms[-1])
    score = whole_arcs(samples, from_ms, to_ms).score_maps(maps)
    if score is None:
        raise InputError(
            f"no GPS L1C/L2W arc of an hour is under the map from {iso_utc(from_ms)} to {iso_utc(to_ms)}:"
            " check that the observations and the orbits are of that day"
        )
    return _with_stations(score, samples, used)


def _slant_dstec_scores(
    samples: Sampled, models: dict[int, PublishedModel], reference: Ionex | None, used: Collection[str]
) -> dict[str, Any] | None:
    """`models` are by mark. The one-shell series and the reference are scored on the same samples."""
    arcs = arcs_at_marks(samples, models)
    if (score := arcs.score_messages(models)) is None:
        return None
    one_shell = arcs.score_messages({mark_ms: model.one_shell for mark_ms, model in models.items()})
    theirs = reference and arcs.score_maps(reference.maps)
    return _with_stations(score, samples, used) | {
        "marks": len(np.unique(arcs.time_ms)),
        "one_shell": _plain(one_shell),
        "reference": _plain(theirs) if theirs and theirs.samples == score.samples else None,
    }


def _models_by_mark(out: Path, from_ms: int, unreadable: list[str]) -> dict[int, PublishedModel]:
    models = {each.time_ms + -each.time_ms % MARK_MS: each for each in read_models(out, from_ms, unreadable)}
    return {mark_ms: model for mark_ms, model in models.items() if mark_ms >= from_ms}


def _with_stations(score: DstecScore, samples: Sampled, used: Collection[str]) -> dict[str, Any]:
    return asdict(score) | {
        "stations_in_the_map": sorted(score.by_station_tecu.keys() & set(used)),
        "stations_without_arcs": sorted(samples.keys() - score.by_station_tecu.keys()),
    }
