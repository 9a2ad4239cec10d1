"""The ionosphere filter: an epoch's rays in, the map and the code biases out."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from scipy import sparse
from threadpoolctl import ThreadpoolController

from streamion.gnss.arrays import Bools, Floats, Ints, State
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.errors import InputError
from streamion.gnss.geodesy import slant_factor
from streamion.gnss.maps import IONEX_GRID, IonosphereMap, MapSeries
from streamion.gnss.signals import GLONASS, SATELLITE_SLOTS, system_of
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, to_utc
from streamion.model import kalman
from streamion.model.background import Background
from streamion.model.bias_states import BiasStates, receiver_keys, receiver_of, satellite_keys
from streamion.model.estimate import Estimate
from streamion.model.field import SHAPES, Field, Frame
from streamion.model.kalman import Information
from streamion.model.links import Links, find, medians, scaled_rows

STEP_MS = 5 * MINUTE_MS
LEVEL_TECU = 2.0
LEVEL_MODEL = 0.6
LEVEL_OFFSET = 1.0
CHANGE_TECU = 0.12
CHANGE_SLANT = 1.0
CROWD = 0.0
BIAS_SIGMA_TECU = 30.0
FIRST_SFU = 120.0


@dataclass(frozen=True)
class FilterSettings:
    elevation_mask_deg: float = 10.0

    def __post_init__(self) -> None:
        if not 5 <= self.elevation_mask_deg <= 60:
            raise InputError(f"elevation_mask_deg is {self.elevation_mask_deg}: give 5 to 60 degrees")


class IonosphereFilter:
    def __init__(
        self,
        settings: FilterSettings,
        background: Background,
        *,
        interval_ms: int,
        f107: float | dict[date, float] | None = None,
        prior_biases: Biases | None = None,
        prior_maps: MapSeries | None = None,
    ) -> None:
        self._settings = settings
        self._background = background
        self._f107 = f107 if isinstance(f107, float | int) else FIRST_SFU
        self._numbers: dict[tuple[str, int], int] = {}
        self._time_ms: int | None = None

    def _start(self, time_ms):
        self._field = Field(self._background, to_utc(time_ms).year)
        self._time_ms = time_ms - STEP_MS
        self._mean = np.zeros(self._field.size)
        self._mean[0] = self._sfu = self._f107
        self._matrix = np.diag(1 / self._field.variance)
        self._biases = BiasStates.empty()
        self._links = Links.empty()

    def update(self, epoch: NetworkEpoch, assimilate: Bools) -> Estimate:
        t = epoch.time_ms
        if self._time_ms is None:
            self._start(t)
        rays = epoch.rays
        numbers = np.array(
            [
                self._numbers.setdefault((s.station, s.generation), len(self._numbers) + 1)
                for s in epoch.stations
            ],
            int,
        )
        receiver = numbers[epoch.ray_station]
        ok = (
            assimilate[epoch.ray_station]
            & ~rays.young
            & (system_of(rays.satellite) != GLONASS)
            & (rays.elevation_rad >= np.radians(self._settings.elevation_mask_deg))
            & np.isfinite(rays.levelled_tecu)
        )
        key = receiver * SATELLITE_SLOTS + rays.satellite
        row = np.flatnonzero(ok)
        row = row[np.unique(key[row], return_index=True)[1]]
        r = rays.take(row)
        links = Links(
            key[row],
            row,
            receiver[row],
            r.satellite.astype(int),
            r.pair.astype(int),
            r.arc,
            r.phase_tecu,
            r.offset_tecu,
            r.offset_variance_tecu2.astype(float),
            slant_factor(r.elevation_rad.astype(float)),
            r.pierce_lat_rad.astype(float),
            r.pierce_lon_rad.astype(float),
        )
        if t // STEP_MS != self._time_ms // STEP_MS:
            self._step(t, links)
        frame = self._field.frame(t, self._sfu)
        weights = frame.weights_of_states @ self._mean
        vtec = np.maximum(frame.vtec_tecu(weights), 0).reshape(IONEX_GRID.shape)
        b = self._biases
        i, j = (
            find(b.key, satellite_keys(rays.satellite, rays.pair)),
            find(b.key, receiver_keys(receiver, rays.satellite, rays.pair)),
        )
        v = np.append(b.tecu, np.nan)
        return Estimate(
            IonosphereMap(
                t,
                IONEX_GRID,
                vtec,
                self._sigma,
                np.maximum(frame.background_tecu(weights), 0).reshape(IONEX_GRID.shape),
                self._share,
            ),
            self._published,
            ok,
            np.zeros_like(ok),
            v[i] + v[j],
            np.where((i < 0) | (j < 0), np.nan, 1.0),
            self._rms,
            float(self._mean[0]),
            1.0,
            self._background.name,
            {},
        )

    def _step(self, t, links):
        f = self._field
        dt = t - self._time_ms
        sfu = float(np.clip(self._mean[0], 65, 300))
        old, new = f.frame(self._time_ms, sfu), f.frame(t, sfu)
        self._sfu = sfu
        keep = np.exp(-dt / f.lasts_ms)
        noise = f.variance * (1 - keep**2)
        mean = self._mean * keep
        mean[0] = self._mean[0]
        reader = links.reader()
        design = new.design(reader)
        slant = reader @ new.vtec_tecu(new.weights_of_states @ mean)
        amp = reader @ new.amplitude
        unit = scaled_rows(reader, 1 / links.slant)
        crowd = 1 + CROWD * (unit @ (unit.T @ np.ones(len(links))))
        now, then = links.continuing(self._links) if dt <= 30 * MINUTE_MS else (np.empty(0, int),) * 2
        before = self._links.take(then)
        old_reader = before.reader()
        change = (
            links.phase_tecu[now]
            - slant[now]
            - before.phase_tecu
            + old_reader @ old.vtec_tecu(old.weights_of_states @ self._mean)
        )
        sigma = (
            CHANGE_TECU
            * amp[now]
            * links.slant[now] ** (CHANGE_SLANT - 1)
            * np.sqrt(dt / (5 * MINUTE_MS) * crowd[now])
        )
        sigma *= np.sqrt(1 + (change / sigma / 5) ** 2)
        changes = Information.of(
            np.hstack([-old.design(old_reader), design[now]]) / sigma[:, None], change / sigma
        )
        info = kalman.predict(
            self._matrix,
            keep,
            noise,
            changes.through(sparse.block_diag([old.weights_of_states, new.weights_of_states], format="csr")),
        )
        level = links.phase_tecu + links.offset_tecu - slant
        sk, rk = (
            satellite_keys(links.satellite, links.pair),
            receiver_keys(links.receiver, links.satellite, links.pair),
        )
        b = self._biases
        keys = np.union1d(b.key, np.concatenate([sk, rk]))
        i, j = find(keys, sk), find(keys, rk)
        tecu = np.zeros(len(keys))
        place = find(keys, b.key)
        tecu[place] = b.tecu
        fresh = np.ones(len(keys), bool)
        fresh[place] = False
        for a, o in [(j, i), (i, j)] * 2:
            m = medians(level - tecu[o], a)
            tecu[a[fresh[a]]] = m[fresh[a]]
        n = len(keys)
        if fresh.any():
            where = np.concatenate([place, n + np.arange(f.size)])
            grown = Information(np.eye(n + f.size) / BIAS_SIGMA_TECU**2, np.zeros(n + f.size))
            grown.matrix[np.ix_(where, where)] = info.matrix
            grown.vector[where] = info.vector
            info = grown
        level -= tecu[i] + tecu[j]
        sigma = np.sqrt(
            (LEVEL_TECU**2 + (LEVEL_MODEL * amp) ** 2 + LEVEL_OFFSET * links.offset_variance_tecu2)
            * crowd
            * 10
            * MINUTE_MS
            / min(dt, STEP_MS)
        )
        B = sparse.csr_array(
            (np.repeat(1 / sigma, 2), np.stack([i, j], 1).ravel(), np.arange(0, 2 * len(links) + 1, 2)),
            shape=(len(links), n),
        )
        design /= sigma[:, None]
        kalman.observe(
            info,
            Information.of(design, level / sigma).through(new.weights_of_states),
            B,
            (B.T @ design) @ new.weights_of_states,
            level / sigma,
        )
        factor = kalman.factorise(info.matrix)
        x = kalman.solve(factor, info.vector)
        self._matrix, self._mean, self._time_ms, self._links = info.matrix, mean + x[n:], t, links
        self._biases = BiasStates(
            keys, tecu + x[:n], np.ones(n, bool), np.ones(n), np.full(n, t), np.zeros(n), np.zeros(n, int)
        )
        self._rms = float(np.sqrt(np.mean(level**2))) if len(level) else np.nan
        self._outputs(new, factor[n:, n:])

    def _outputs(self, frame, factor):
        self._published = self._biases.published({v: k[0] for k, v in self._numbers.items()})
        root = kalman.covariance_root(factor)
        w = frame.weights_of_states @ root.T
        D = frame.design(sparse.eye_array(len(frame.amplitude), format="csr")).astype("f4")
        self._sigma = (
            np.sqrt(((D @ (w @ w.T).astype("f4")) * D).sum(1)).astype(float).reshape(IONEX_GRID.shape)
        )
        self._share = np.clip(
            self._sigma.ravel() ** 2 / frame.amplitude**2 / self._field.variance[SHAPES:].sum(), 0, 1
        ).reshape(IONEX_GRID.shape)

    def snapshot(self) -> State:
        return {"time_ms": self._time_ms} | (
            {}
            if self._time_ms is None
            else {
                "mean": self._mean,
                "matrix": self._matrix,
                "sfu": self._sfu,
                "rms": np.array(self._rms),
                "sigma": self._sigma,
                "share": self._share,
                "biases": self._biases.to_records(),
                "links": self._links.to_records(),
                "numbers": [[*k, v] for k, v in self._numbers.items()],
            }
        )

    def restore(self, state: State) -> None:
        if state["time_ms"] is not None:
            self._start(state["time_ms"])
            self._time_ms, self._mean, self._matrix, self._sfu = (
                state["time_ms"],
                state["mean"],
                state["matrix"],
                state["sfu"],
            )
            self._sigma, self._share, self._rms = state["sigma"], state["share"], float(state["rms"])
            self._biases, self._links = (
                BiasStates.from_records(state["biases"]),
                Links.from_records(state["links"]),
            )
            self._numbers = {(a, b): c for a, b, c in state["numbers"]}
            self._published = self._biases.published({v: k[0] for k, v in self._numbers.items()})
