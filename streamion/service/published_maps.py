"""A centre's IONEX files as one series of maps, read a file at a time."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamion.archive.inputs import InputReport, find_files
from streamion.base.errors import InputError
from streamion.formats.files import FileKind, detect, read_file, read_hashed
from streamion.formats.ionex import read_ionex
from streamion.formats.text import plain_line
from streamion.gnss.maps import IONEX_GRID, IonosphereMap
from streamion.gnss.time import HOUR_MS, MINUTE_MS, iso_utc
from streamion.history.maps import MAX_STEP_MS
from streamion.store.writer import SIMULATED_COMMENT

log = logging.getLogger(__name__)

_RUN_BY = re.compile(rb"^(.{20})(.{20}).{20}PGM / RUN BY / DATE", re.MULTILINE)
_CENTRE_IN_NAME = re.compile(r"([a-z][a-z0-9]{2})(?:g\d{3}0\.\d\di|\d[a-z]{6}_\d{11}_)", re.IGNORECASE)
_USUAL_STEP_MS = 2 * HOUR_MS


@dataclass(frozen=True, slots=True, order=True)
class _File:
    """One IONEX file's span and origin."""

    first_ms: int
    last_ms: int
    path: Path
    centre: str
    step_ms: int
    simulated: bool


class PublishedMaps:
    """The maps of one centre's IONEX files, in order of time.

    `reports` says what became of each file. Raises InputError if the files give no single series.
    """

    def __init__(
        self,
        paths: list[Path],
        progress: Callable[[float], None] = lambda _: None,
        leave_out: Path | None = None,
    ) -> None:
        self.reports: list[InputReport] = []
        self._files: list[_File] = []
        found = find_files(paths, leave_out)
        for done, path in enumerate(found, 1):
            try:
                self.reports.append(self._survey(path))
            except InputError as error:
                self.reports.append(InputReport(path, FileKind.IONEX, "unreadable", str(error)))
            progress(done / len(found))
        if not self._files:
            unused = [f"{report.path}: {report.reason}" for report in self.reports[:10]]
            raise InputError("\n  ".join(["there are no IONEX maps among the inputs", *unused]))
        self._files.sort()
        self._check_overlaps()
        centres = dict.fromkeys(file.centre for file in self._files)
        self.centre = ", then ".join(centres)
        self.simulated = any(file.simulated for file in self._files)
        self.span_ms = self._files[0].first_ms, max(file.last_ms for file in self._files)
        if len(centres) > 1:
            log.warning("the maps are from %s: a change of centre may look like a storm", self.centre)

    def __iter__(self) -> Iterator[tuple[IonosphereMap, int]]:
        """Each map on the IONEX grid, and the time between its file's maps. Of two at one time, the first."""
        last_ms, unknown = -MINUTE_MS, np.full(IONEX_GRID.shape, np.nan)
        for file in self._files:
            maps = read_ionex(read_file(file.path)).maps
            layers = [maps.vtec_tecu, maps.vtec_tecu * np.nan if maps.sigma_tecu is None else maps.sigma_tecu]
            if maps.grid != IONEX_GRID:
                layers = [maps.grid.sample(layer, *IONEX_GRID.nodes_rad) for layer in layers]
            for time_ms, vtec_tecu, sigma_tecu in zip(maps.time_ms.tolist(), *layers, strict=True):
                if time_ms - last_ms >= MINUTE_MS and np.isfinite(vtec_tecu).any():
                    last_ms, iri_share = time_ms, 0 * vtec_tecu
                    yield (
                        IonosphereMap(time_ms, IONEX_GRID, vtec_tecu, sigma_tecu, unknown, iri_share),
                        file.step_ms,
                    )

    def are_all_of_this_centre(self, paths: list[Path]) -> bool:
        """Whether those IONEX files' headers name the centre that made these maps."""
        centres = [
            *(file.centre for file in self._files),
            *(_centre(path, read_file(path)) for path in find_files(paths)),
        ]
        return len({centre.partition(" (")[0] for centre in centres}) == 1

    def _survey(self, path: Path) -> InputReport:
        data, sha256 = read_hashed(path)
        if (kind := detect(data)) != FileKind.IONEX:
            return InputReport(path, kind, "skipped", "--maps takes only IONEX files")
        times_ms = read_ionex(data).maps.time_ms
        step_ms = int(np.median(np.diff(times_ms))) if len(times_ms) > 1 else _USUAL_STEP_MS
        if step_ms > MAX_STEP_MS:
            raise InputError(f"its maps are {step_ms / HOUR_MS:.0f} h apart, and a history needs 3 h or less")
        simulated = SIMULATED_COMMENT.encode() in data
        first_ms, last_ms = times_ms[[0, -1]].tolist()
        self._files.append(_File(first_ms, last_ms, path, _centre(path, data), step_ms, simulated))
        return InputReport(path, kind, sha256=sha256)

    def _check_overlaps(self) -> None:
        longest = self._files[0]
        for file in self._files[1:]:
            if file.first_ms < longest.last_ms and file.centre != longest.centre:
                raise InputError(
                    f"{longest.path} from {longest.centre} and {file.path} from {file.centre} both hold "
                    f"{iso_utc(file.first_ms)}: give one centre's maps"
                )
            longest = max(longest, file, key=lambda each: each.last_ms)


def _centre(path: Path, data: bytes) -> str:
    """The header's agency or program, and the code in a standard file name: `AIUB (COD)`."""
    run_by, named = _RUN_BY.search(data), _CENTRE_IN_NAME.match(path.name)
    agency = plain_line((run_by[2].strip() or run_by[1]).decode("latin-1")).strip() if run_by else ""
    code = named[1].upper() if named else ""
    if agency and code and code not in agency.upper():
        return f"{agency} ({code})"
    return agency or code or "an unnamed centre"
