"""All of a run's product files, fed one solution at a time."""

from functools import partial
from pathlib import Path

from streamion.estimator.solution import Solution
from streamion.gnss.arrays import State
from streamion.gnss.time import DAY_MS, from_utc
from streamion.store.alerts import AlertWriter
from streamion.store.biases import BiasWriter
from streamion.store.disk import do_all
from streamion.store.layers import LayerWriter
from streamion.store.maps import MapWriter
from streamion.store.retention import remove_old_days
from streamion.store.slant_tec import SlantTecWriter
from streamion.store.spp import SppWriter
from streamion.store.ssr import SsrWriter
from streamion.store.writer import FileSettings, Output, Writer


class ProductFiles:
    """`add` may hold output back until `flush`. A failing file raises OSError after the others are served."""

    def __init__(
        self, out: Path, settings: FileSettings, interval_ms: int, elevation_mask_deg: float = 0.0
    ) -> None:
        self._output = output = Output(out, settings, interval_ms, elevation_mask_deg)
        self.alerts, self.ssr = AlertWriter(output), SsrWriter(output)
        self._writers: list[Writer] = [
            self.alerts,
            SppWriter(output),
            MapWriter(output),
            LayerWriter(output),
            BiasWriter(output),
            *[SlantTecWriter(output)] * settings.slant_tec,
        ]

    def add(self, solution: Solution, ssr_frame: bytes) -> None:
        self.ssr.add(ssr_frame)
        do_all(partial(writer.add, solution) for writer in self._writers)

    def finish(self, solution: Solution) -> None:
        """Close a replay with its last solution."""
        do_all(partial(writer.finish, solution) for writer in self._writers)
        self.flush()

    def flush(self) -> None:
        do_all([*(writer.flush for writer in self._writers), self.ssr.flush])

    def remove_old(self) -> None:
        keep_days = self._output.settings.keep_days
        if oldest := remove_old_days(self._output.out, keep_days):
            do_all(partial(writer.remove_before, from_utc(oldest)) for writer in self._writers)
        self.ssr.keep_last(keep_days * DAY_MS // self._output.interval_ms)

    def snapshot(self) -> State:
        """Call it after `flush`."""
        return {"ssr_bytes": self.ssr.size}

    def restore(self, state: State) -> None:
        self.ssr.size = state["ssr_bytes"]
