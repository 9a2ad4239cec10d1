"""`streamion.calibrated_tec`."""

import warnings
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from streamion import __version__
from streamion.archive.inputs import InputReport, Reading, long_names
from streamion.archive.playback import Archive
from streamion.arcs.screening import IMPOSSIBLE, is_impossible
from streamion.base.errors import InputError
from streamion.estimator.final import Receiver
from streamion.formats.files import FileKind
from streamion.gnss.epochs import SIMULATOR_RECEIVER
from streamion.gnss.signals import SYSTEMS, pair_name, satellite_name
from streamion.gnss.time import SECOND_MS
from streamion.research.bias_files import read_bias_files, with_published_pairs
from streamion.research.debias import BiasRemover
from streamion.research.labels import labelled, utc_times
from streamion.research.paths import Paths, named_files
from streamion.research.receivers import ReceiverReader
from streamion.store.slant_tec import COLUMNS, SlantTec

_INTERVALS_S = (1, 2, 3, 5, 6, 10, 15, 30, 60, 120, 150, 180, 300)
_OUTLYING_FACTOR, _OUTLYING_TECU = 2.0, 50.0
_LISTED_PROBLEMS = 10


def tec_from_files(
    obs: Paths, orbits: Paths, biases: Paths | None, systems: str, interval_s: int
) -> pd.DataFrame:
    reading = _reading(systems, interval_s)
    orbit_files, obs_files = named_files(orbits, "orbits"), named_files(obs, "obs")
    bias_files = [] if biases is None else named_files(biases, "biases")
    unused_biases: list[str] = []
    published, bias_reports = read_bias_files(bias_files, reading.systems, unused_biases.append)
    with Archive(replace(reading, published_biases=lambda: published)) as archive:
        first = orbit_files if "R" in reading.systems else []  # for the channels, which RINEX 2 lacks
        archive.read(first)
        archive.read([path for path in obs_files + orbit_files if path not in first])
        unused = [f"{each.path}: {each.reason}" for each in archive.reports if _is_lost(each)]
        unused += _notes(archive.reports)
        _require(bool(archive.stations), "`obs` holds no observations", unused)
        _require(archive.has_orbits, "`orbits` holds no navigation or SP3 file", unused)
        published.long_names = long_names(archive.reports)
        found = ReceiverReader(archive, reading.interval_ms)
        receivers = [with_published_pairs(each, published) for each in found]
    _require(bool(receivers), "no observation gives TEC", found.problems + unused)

    try:
        remover = BiasRemover(receivers, published, reading.interval_ms)
        frame = _without_impossible(_frame(receivers, remover), found)
    except InputError as error:  # too little data may be what the screening has left
        raise InputError("\n  ".join([str(error), *(found.problems + unused)[:_LISTED_PROBLEMS]])) from None
    _require(len(frame) > 0, "no observation gives a possible TEC", found.problems + unused)
    for problem in (
        unused + _notes(bias_reports) + unused_biases + remover.problems + found.problems + _outlying(frame)
    ):
        warnings.warn(problem, stacklevel=3)
    frame.attrs = {
        "version": __version__,
        "real_time": False,
        "simulated": any(SIMULATOR_RECEIVER in each.model for each in receivers),
        "settings": {"systems": reading.systems, "interval_s": reading.interval_ms // SECOND_MS},
        "inputs": [
            asdict(each) | {"path": str(each.path), "kind": str(each.kind)}
            for each in archive.reports + bias_reports
        ],
        "biases": dict(remover.sources),
        "left_out": dict(found.left_out),
    }
    return frame


def _reading(systems: str, interval_s: int) -> Reading:
    letters = set("".join(systems).upper()) - set(", ")
    if not letters or letters - set(SYSTEMS):
        raise InputError(
            "systems takes letters of G (GPS), R (GLONASS), E (Galileo), C (BeiDou) and J (QZSS)"
        )
    if interval_s not in _INTERVALS_S:
        raise InputError(f"interval_s is {interval_s!r}: give one of {', '.join(map(str, _INTERVALS_S))}")
    ordered = "".join(letter for letter in SYSTEMS if letter in letters)
    return Reading(ordered, int(interval_s) * SECOND_MS, slant_tables=False)


def _is_lost(report: InputReport) -> bool:
    """Whether a file's data goes unused. Maps and bias files may well lie beside the observations."""
    return report.status == "unreadable" or (
        report.status == "skipped"
        and report.kind in (FileKind.OBSERVATIONS, FileKind.RTCM, FileKind.SLANT_TEC)
    )


def _notes(reports: list[InputReport]) -> list[str]:
    return [f"{each.path}: {each.noted}" for each in reports if each.status == "used" and each.notes]


def _without_impossible(frame: pd.DataFrame, found: ReceiverReader) -> pd.DataFrame:
    """The table without the arcs that have an impossible value, which shows that their level is wrong."""
    columns = (frame[name].to_numpy() for name in ("stec_tecu", "sigma_tecu", "vtec_tecu"))
    if not (impossible := is_impossible(*columns)).any():
        return frame
    wrong = pd.Series(impossible).groupby([frame.station, frame.arc], observed=True).transform("any")
    found.left_out[IMPOSSIBLE] += int(wrong.sum())
    for station, rows in frame[wrong].groupby("station", observed=True):
        names = " ".join(sorted(set(rows.satellite)))
        found.problems.append(f"{station}: {len(rows)} rows of {names} left out: {IMPOSSIBLE}")
    return frame[~wrong].reset_index(drop=True)


def _outlying(frame: pd.DataFrame) -> list[str]:
    """Arcs that stand far above the rest of the sky. They are kept, since a real crest can do so too."""
    if not (frame.vtec_tecu > _OUTLYING_TECU).any():
        return []
    usual_tecu = frame.groupby(["station", "time"], observed=True).vtec_tecu.transform("median")
    high = frame.vtec_tecu > _OUTLYING_FACTOR * usual_tecu.clip(lower=0) + _OUTLYING_TECU
    if not high.any():
        return []
    whole_arc = high.groupby([frame.station, frame.arc], observed=True).transform("mean") > 0.9
    return [
        f"{station}: {' '.join(sorted(set(rows.satellite)))} gave far more TEC than the other satellites"
        " all along an arc: check the codes and their biases"
        for station, rows in frame[whole_arc].groupby("station", observed=True)
    ]


def _require(condition: bool, complaint: str, causes: list[str]) -> None:
    if not condition:
        raise InputError("\n  ".join([complaint, *causes[:_LISTED_PROBLEMS]]))


def _frame(receivers: list[Receiver], remover: BiasRemover) -> pd.DataFrame:
    table = SlantTec.concat(
        [
            SlantTec.of_rays(
                np.full(len(each.rays), number), each.time_ms, each.rays, remover.calibrate(each)
            )
            for number, each in enumerate(receivers)
        ]
    )
    labels = {
        "station": labelled(table.station, lambda number: receivers[number].station),
        "time": pd.to_datetime(utc_times(table.time_ms), utc=True),
        "satellite": labelled(table.satellite, satellite_name),
        "signals": labelled(table.pair, pair_name),
        "arc": table.arc,
    }
    numbers = {name: getattr(table, name).astype(float, copy=False) for name in COLUMNS if name not in labels}
    return pd.DataFrame(labels | numbers, copy=False)
