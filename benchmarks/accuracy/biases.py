"""What the shells' correction does for the receivers' biases, on real days."""

from benchmarks.accuracy import active, methods, real, slant
from benchmarks.accuracy.work import Rows, Work
from streamion.commands.validation import read_map_file
from streamion.scores.maps import dcb_scores

DAYS = {
    "2020-001": (real.network_day, "codg*"),
    "2020-002": (real.network_day, "codg*"),
    "2016-001": (slant.surveyed_day, "codg*"),
    "2011-282": (active.whole_day, "igsg*"),
}


def with_and_without_shells(work: Work) -> Rows:
    rows = {}
    for name, (prepared, pattern) in DAYS.items():
        day = prepared(work, name)
        reference = read_map_file(next(work.data.glob(f"{name}/reference/{pattern}"))).biases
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
