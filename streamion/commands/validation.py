"""Every score of an IONEX file or of a run's folder, from the files that the user names."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamion.archive.inputs import find_files
from streamion.base.errors import InputError
from streamion.commands.validation_inputs import HeldOutData, read_stations
from streamion.commands.validation_maps import ScoredMaps, read_map_file, read_references
from streamion.gnss.geodesy import Position
from streamion.gnss.maps import MapSeries
from streamion.gnss.time import iso_utc, parse_utc, to_utc
from streamion.scores.dstec import MARK_MS, DstecScore, arcs_at_marks, whole_arcs
from streamion.scores.maps import MapDifferences, dcb_scores, map_differences, near_nodes
from streamion.scores.samples import Sampled
from streamion.store.coefficients import read_models
from streamion.store.folder import RunFolder
from streamion.store.names import SUMMARY, Edition
from streamion.store.region_layers import WithRegions


@dataclass(slots=True)
class Validation:
    """The outcome of `validate`. `scores` is what `--json` prints; the map used the `stations`."""

    scores: dict[str, Any]
    stations: dict[str, Position]
    differences: MapDifferences | None = None
    unreadable: list[str] = field(default_factory=list)


class _Day(NamedTuple):
    """A reference file, and what came of the comparison with it."""

    path: Path
    maps: MapSeries
    differences: MapDifferences
    dcb: dict[str, Any]


def validate(
    map_path: Path,
    reference_path: Path | None = None,
    inputs: Sequence[Path] = (),
    start: str | None = None,
    stations_path: Path | None = None,
    *,
    final: bool = False,
) -> Validation:
    """The scores of an IONEX file or a run's folder. `reference_path` is an IONEX file or a folder of them.

    `inputs` are observations, orbits and coordinates for dSTEC: files or folders, known by content.
    """
    maps, is_run = ScoredMaps(map_path, final=final), map_path.is_dir()
    from_ms = _from_ms(start, maps)
    summaries = map(SUMMARY.path, [map_path] if is_run else map_path.absolute().parents[:2])
    stations_path = stations_path or next(filter(Path.is_file, summaries), None)
    stations = read_stations(stations_path) if stations_path else {}
    scores = {"map": str(map_path), "from": iso_utc(from_ms), "stations_used": len(stations) or None}
    result = Validation(
        scores | dict.fromkeys(["reference", "vtec", "dcb", "days", "dstec", "slant_dstec"]), stations
    )
    reference = _score_references(result, maps, reference_path, from_ms) if reference_path else None
    if inputs:
        held_out = HeldOutData(maps.first_ms, result.unreadable)
        for path in find_files(list(inputs)):
            held_out.read(path)
        samples = held_out.samples()
        times_ms = np.concatenate([each.time_ms for _, each in samples.values()])
        span_ms = (int(times_ms.min()), int(times_ms.max())) if len(times_ms) else (from_ms, from_ms)
        result.scores["dstec"] = _dstec_scores(samples, maps.between(*span_ms).maps, from_ms, stations)
        if is_run:
            run, first_ms = RunFolder(map_path, result.unreadable.append), max(from_ms, span_ms[0])
            models = _models_by_mark(run, run.edition(final=final), first_ms, span_ms[1], result.unreadable)
            result.scores["slant_dstec"] = _slant_dstec_scores(samples, models, reference, stations)
    return result


def _score_references(result: Validation, maps: ScoredMaps, path: Path, from_ms: int) -> MapSeries:
    """Score each reference file by itself, and all together. Returns those scored, as one series."""
    days: list[_Day] = []
    references = read_references(path, result.unreadable) if path.is_dir() else [(path, read_map_file(path))]
    for file, theirs in references:
        ours = maps.between(*theirs.maps.time_ms[[0, -1]].tolist())
        try:
            differences = map_differences(ours.maps, theirs.maps, from_ms)
        except InputError:
            if path.is_dir():
                continue  # a day that the map does not cover
            raise
        satellites, receivers = map(_plain, dcb_scores(ours.biases, theirs.biases))
        days.append(_Day(file, theirs.maps, differences, {"satellites": satellites, "receivers": receivers}))
    if not days:
        span = f"{iso_utc(from_ms)} to {iso_utc(maps.last_ms)}"
        raise InputError("; ".join([f"{path} holds no IONEX map of {span}", *result.unreadable]))
    days.sort(key=lambda day: day.differences.time_ms[0])
    for before, after in pairwise(days):
        overlap = after.differences.time_ms[0] <= before.differences.time_ms[-1]
        if overlap or (before.maps.grid, before.maps.shell) != (after.maps.grid, after.maps.shell):
            raise InputError(f"{before.path} and {after.path} are not one series: give one centre's maps")
    result.differences = MapDifferences.joined([day.differences for day in days])
    result.scores |= {"reference": str(path), "dcb": days[-1].dcb}
    result.scores["vtec"] = _vtec_scores(result.differences, result.stations)
    result.scores["days"] = [
        {
            "date": iso_utc(int(day.differences.time_ms[0]))[:10],
            "reference": str(day.path),
            "vtec": _vtec_scores(day.differences, result.stations),
            "dcb": day.dcb,
        }
        for day in days
        if day.differences.score()
    ]
    return MapSeries.joined([day.maps for day in days])


def _from_ms(start: str | None, maps: ScoredMaps) -> int:
    """The time that `--from` gives. A time of day alone is on the day of the first map."""
    first_ms, last_ms = maps.first_ms, maps.last_ms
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
    samples: Sampled, models: dict[int, WithRegions], reference: MapSeries | None, used: Collection[str]
) -> dict[str, Any] | None:
    """The score of the shells and, on the same samples, of the other models. `models` are by mark."""
    arcs = arcs_at_marks(samples, models)
    if (score := arcs.score_messages({mark_ms: each.model for mark_ms, each in models.items()})) is None:
        return None
    one_shell = arcs.score_messages({mark_ms: each.model.one_shell for mark_ms, each in models.items()})
    has_regions = any(each.layers for each in models.values())
    theirs = reference and arcs.score_maps(reference)
    stec_tecu = arcs.by_time(lambda mark_ms, rays: models[mark_ms].slant_tec(rays))
    sigma_tecu = arcs.by_time(lambda mark_ms, rays: models[mark_ms].model.local_sigma(rays))
    return _with_stations(score, samples, used) | {
        "local_sigma": arcs.coverage(stec_tecu, sigma_tecu),
        "marks": len(np.unique(arcs.time_ms)),
        "with_regions": _plain(arcs.score(stec_tecu)) if has_regions else None,
        "one_shell": _plain(one_shell),
        "reference": _plain(theirs) if theirs and theirs.samples == score.samples else None,
    }


def _models_by_mark(
    run: RunFolder, edition: Edition, from_ms: int, to_ms: int, unreadable: list[str]
) -> dict[int, WithRegions]:
    models = takewhile(
        lambda each: each.time_ms <= to_ms, read_models(run.path, from_ms, unreadable, edition)
    )
    by_mark = {each.time_ms + -each.time_ms % MARK_MS: each for each in models}
    return {
        mark_ms: WithRegions(model, run.region_layers_at(mark_ms, edition))
        for mark_ms, model in by_mark.items()
        if mark_ms >= from_ms
    }


def _with_stations(score: DstecScore, samples: Sampled, used: Collection[str]) -> dict[str, Any]:
    return asdict(score) | {
        "stations_in_the_map": sorted(score.by_station_tecu.keys() & set(used)),
        "stations_without_arcs": sorted(samples.keys() - score.by_station_tecu.keys()),
    }
