"""All of a run's product files, fed one solution at a time."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from streamion.base.arrays import State
from streamion.estimator.solution import Solution
from streamion.store.alerts import AlertWriter
from streamion.store.biases import BiasWriter
from streamion.store.coefficients import CoefficientWriter
from streamion.store.disk import do_all
from streamion.store.forecasts import ForecastWriter
from streamion.store.layers import LayerWriter
from streamion.store.maps import MapWriter
from streamion.store.names import AGENCY
from streamion.store.region_layers import RegionLayerWriter
from streamion.store.retention import Retention
from streamion.store.series import SeriesWriter
from streamion.store.slant_tec import SlantTecWriter
from streamion.store.spp import SppWriter
from streamion.store.ssr import SsrWriter
from streamion.store.writer import FileSettings, Output, Writer


class ProductFiles:
    """The writers of all product files, or with `final` those of the final edition.

    With `repeats`, a `live` run writes the rows after its checkpoint anew, but not the alerts.
    `add` may hold output back until `flush`. A failing file raises OSError after the others are served.
    """

    def __init__(
        self,
        out: Path,
        settings: FileSettings,
        interval_ms: int,
        elevation_mask_deg: float = 0.0,
        *,
        live: bool = False,
        repeats: bool = False,
        agency: str = AGENCY,
        final: bool = False,
    ) -> None:
        output = Output(out, settings, interval_ms, elevation_mask_deg, live, agency, final)
        self.alerts, self.ssr = AlertWriter(output), SsrWriter(output)
        self._retention = Retention(output, self.ssr) if live else None
        self._writers: list[Writer] = [self._retention] if self._retention else []
        output = replace(output, live=live and not repeats)
        if not final:
            self._writers += [self.alerts, SppWriter(output), LayerWriter(output)]
            self._writers += [SeriesWriter(output), ForecastWriter(output)]
        self._writers += [MapWriter(output), BiasWriter(output)]
        self._writers += [RegionLayerWriter(output), CoefficientWriter(output)]
        if settings.slant_tec:
            self._writers.append(SlantTecWriter(output))

    def add(self, solution: Solution, ssr_frame: bytes = b"") -> None:
        self.ssr.add(ssr_frame)
        do_all(partial(writer.add, solution) for writer in self._writers)

    def finish(self, solution: Solution) -> None:
        """Close a replay with its last solution."""
        do_all(partial(writer.finish, solution) for writer in self._writers)
        self.flush()

    def flush(self) -> None:
        do_all([*(writer.flush for writer in self._writers), self.ssr.flush])

    def remove_old(self) -> None:
        """Remove a live run's old days."""
        if self._retention:
            self._retention.remove_old()

    def snapshot(self) -> State:
        """What a checkpoint must know of the files. Call it after `flush`."""
        return {"ssr_bytes": self.ssr.size}

    def restore(self, state: State) -> None:
        self.ssr.size = state["ssr_bytes"]
