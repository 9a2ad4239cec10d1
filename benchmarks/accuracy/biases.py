"""What the shells' correction does for the receivers' biases, on real days."""

from functools import partial

from benchmarks.accuracy import methods
from benchmarks.accuracy.real import Judge
from benchmarks.accuracy.slant import SINEX
from benchmarks.accuracy.work import Rows, Work, epochs_of_files
from streamion.scores.maps import dcb_scores
from streamion.service.validation import read_map_file

REFERENCES = {"2020-001": "codg*", "2020-002": "codg*", "2016-001": "codg*", "2011-282": "igsg*"}


def with_and_without_shells(work: Work) -> Rows:
    rows = {}
    for name, pattern in REFERENCES.items():
        folder = work.data / name
        used = Judge(work, name).observations(held_out=False) if name.startswith("2020") else [folder / "obs"]
        positions = [] if name == "2011-282" else [work.data / SINEX]
        day = work.day(name, partial(epochs_of_files, [*used, folder / "orbits", *positions]))
        reference = read_map_file(next(folder.glob(f"reference/{pattern}"))).biases
        (satellites, corrected), (_, one_shell) = (
            dcb_scores(methods.filtered(day, shells=shells)[1], reference) for shells in (True, False)
        )
        assert satellites and corrected and one_shell
        rows[f"corrected/{name}"] = {
            "stations": len(day.positions_m),
            "dcb": satellites.rms_ns,
            "compared": len(corrected.by_owner_ns),
            "corrected": corrected.rms_ns,
            "uncorrected": one_shell.rms_ns,
        }
    return rows
