"""Single-frequency position errors: a CSV row for each epoch, station and correction."""

from streamion.estimator.solution import Solution
from streamion.gnss.time import iso_utc
from streamion.store.lines import LineLog
from streamion.store.names import SPP
from streamion.store.writer import Output

HEADER = "time,station,correction,east_m,north_m,up_m,satellites,residual_rms_m,assimilated,rough_position"
_MAX_UNWRITTEN_EPOCHS = 10


class SppWriter(LineLog):
    """The writer of the position errors."""

    def __init__(self, output: Output) -> None:
        super().__init__(output, SPP, _MAX_UNWRITTEN_EPOCHS, HEADER + "\n")

    def add(self, solution: Solution) -> None:
        time = iso_utc(solution.spp[0].time_ms) if solution.spp else ""
        rows = (
            f"{time},{each.station},{correction},{fix.east_m:.3f},{fix.north_m:.3f},{fix.up_m:.3f},"
            f"{len(fix.residual_m)},{fix.residual_rms_m:.3f},"
            f"{str(each.assimilated).lower()},{str(each.rough_position).lower()}\n"
            for each in solution.spp
            for correction, fix in each.fixes.items()
        )
        self.add_lines(solution.time_ms, "".join(rows).encode())
