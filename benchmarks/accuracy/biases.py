"""The code biases of real days, against an analysis centre's."""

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


def against_centres(work: Work) -> Rows:
    rows = {}
    for name, (prepared, pattern) in DAYS.items():
        day = prepared(work, name)
        reference = read_map_file(next(work.data.glob(f"{name}/reference/{pattern}"))).biases
        satellites, receivers = dcb_scores(methods.filtered(day)[1], reference)
        assert satellites and receivers
        rows[f"centres/{name}"] = {
            "stations": len(day.positions_m),
            "dcb": satellites.rms_ns,
            "compared": len(receivers.by_owner_ns),
            "receivers": receivers.rms_ns,
        }
    return rows
