"""The files that a config names besides observations and orbits: priors, solar flux, and map history."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from streamion.archive.inputs import InputReport, find_files
from streamion.base.errors import InputError, naming
from streamion.config.model import Config
from streamion.formats.files import FileKind, detect, read_file, read_hashed
from streamion.formats.ionex import read_ionex
from streamion.formats.published_biases import PublishedBiases, read_bias_file
from streamion.formats.solar_flux import read_solar_flux
from streamion.gnss.maps import MapSeries


@dataclass(slots=True)
class Priors:
    """What is known before the first epoch: biases, maps and solar flux."""

    biases: PublishedBiases = field(default_factory=PublishedBiases)
    maps: MapSeries | None = None
    """The newest of `all_maps`."""
    all_maps: list[MapSeries] = field(default_factory=list)
    f107: float | dict[date, float] | None = None
    reports: list[InputReport] = field(default_factory=list)


def read_priors(config: Config) -> Priors:
    """Read the config's priors. They were asked for by name, so an unreadable one stops the run."""
    priors = Priors()
    bias_files, map_headers = [], []
    for path in find_files(list(config.priors)):
        with naming(path):
            data, sha256 = read_hashed(path)
            kind, notes = detect(data), Counter[str]()
            if kind == FileKind.IONEX:
                ionex = read_ionex(data)
                notes.update(ionex.notes)
                map_headers.append(ionex.dated_biases)
                priors.all_maps.append(ionex.maps)
                if priors.maps is None or ionex.maps.time_ms[-1] > priors.maps.time_ms[-1]:
                    priors.maps = ionex.maps
            elif kind in (FileKind.BIAS_SINEX, FileKind.DCB):
                bias_files.append(read_bias_file(data, notes))
            else:
                raise InputError("a prior must be an IONEX, Bias-SINEX or CODE DCB file")
        priors.reports.append(InputReport(path, f"prior: {kind}", sha256=sha256, notes=dict(notes)))
    priors.biases = PublishedBiases(bias_files + map_headers)
    if isinstance(config.f107, Path):
        with naming(config.f107):
            data, sha256 = read_hashed(config.f107)
            priors.f107 = read_solar_flux(data)
        priors.reports.append(InputReport(config.f107, "daily F10.7", sha256=sha256))
    else:
        priors.f107 = config.f107
    for path in find_files(list(config.history)):
        with naming(path):
            priors.reports.append(InputReport(path, "alert history", sha256=read_hashed(path)[1]))
    return priors


def history_maps(config: Config) -> Iterator[MapSeries]:
    for path in find_files(list(config.history)):
        with naming(path):
            maps = read_ionex(read_file(path)).maps
        yield maps
