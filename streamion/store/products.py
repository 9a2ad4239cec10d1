"""All of a run's product files, fed one solution at a time."""

from functools import partial
from pathlib import Path

from streamion.base.arrays import State
from streamion.estimator.solution import Solution
from streamion.gnss.time import DAY_MS, from_utc
from streamion.store.alerts import AlertWriter
from streamion.store.biases import BiasWriter
from streamion.store.coefficients import CoefficientWriter
from streamion.store.disk import do_all
from streamion.store.forecasts import ForecastWriter
from streamion.store.layers import LayerWriter
from streamion.store.lines import cut_before
from streamion.store.maps import MapWriter
from streamion.store.names import ALERTS, SPP
from streamion.store.retention import SERIES_DAYS, remove_old_days
from streamion.store.series import SeriesWriter
from streamion.store.slant_tec import SlantTecWriter
from streamion.store.spp import SppWriter
from streamion.store.ssr import SsrWriter
from streamion.store.writer import FileSettings, Output, Writer


class ProductFiles:
    """`add` may hold output back until `flush`. A failing file raises OSError after the others are served."""

    def __init__(
        self,
        out: Path,
        settings: FileSettings,
        interval_ms: int,
        elevation_mask_deg: float = 0.0,
        *,
        live: bool = False,
    ) -> None:
        self._output = output = Output(out, settings, interval_ms, elevation_mask_deg, live)
        self.alerts, self.ssr = AlertWriter(output), SsrWriter(output)
        self._writers: list[Writer] = [
            self.alerts,
            SppWriter(output),
            MapWriter(output),
            LayerWriter(output),
            CoefficientWriter(output),
            BiasWriter(output),
            SeriesWriter(output),
            ForecastWriter(output),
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
        out, keep_days = self._output.out, self._output.settings.keep_days
        if oldest := remove_old_days(out, keep_days, "product", "recording"):
            cut_before(SPP.path(out), from_utc(oldest))
        if oldest := remove_old_days(out, max(keep_days, SERIES_DAYS), "series"):
            cut_before(ALERTS.path(out), from_utc(oldest))
        remove_old_days(out, max(keep_days, SERIES_DAYS), "download")
        self.ssr.keep_last(keep_days * DAY_MS // self._output.interval_ms)

    def snapshot(self) -> State:
        """Call it after `flush`."""
        return {"ssr_bytes": self.ssr.size}

    def restore(self, state: State) -> None:
        self.ssr.size = state["ssr_bytes"]
