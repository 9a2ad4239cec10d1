"""The ionosphere for subscribers: VTEC, slant TEC and delay, anywhere, with their sigma.

    with Client("mqtt://localhost:1883") as client:
        model = client.model()
    delay = model.delay_m(datetime.now(UTC), lat_deg=47.0, lon_deg=8.3, elevation_deg=30, azimuth_deg=120)

Places are WGS 84 and angles are in degrees. Every argument but the time may be an array.
"""

import asyncio
import contextlib
import json
import logging
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from streamion.gnss.published import DAMAGE, PublishedModel, RegionLayer
from streamion.gnss.signals import DELAY_M_HZ2_PER_TECU, L1_HZ
from streamion.gnss.slant import Sightlines
from streamion.net.broker_link import BrokerLink
from streamion.net.mqtt import BrokerAddress

__all__ = ["Client", "Forecast", "Model", "Result", "StaleModelError"]

_log = logging.getLogger(__name__)

_FORECAST_MODEL_HOLDS = timedelta(minutes=5)
_COEFFICIENTS, _FORECAST = "streamion/v1/coefficients", "streamion/v1/forecast"


class StaleModelError(ValueError):
    """The model does not hold at the time that was asked for."""


class Result(NamedTuple):
    """A value and its standard deviation, in one unit: floats for scalar arguments, else arrays."""

    value: Any
    sigma: Any


@dataclass(frozen=True, eq=False)
class Model:
    """One epoch's coefficients. It holds until `valid_until`, and for as long before `time`.

    `state` is `converging`, `good`, `degraded` or `forecast`. Get one from `Client.model`, `Model.from_json`
    or `Forecast.at`.
    """

    time: datetime
    valid_until: datetime
    state: str
    simulated: bool
    _published: PublishedModel = field(repr=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """The model in a `coefficients` message or the answer of `/api/v1/coefficients`, or ValueError."""
        with _reading("coefficients"):
            payload = json.loads(text)
            times = (_aware(datetime.fromisoformat(payload[key])) for key in ("time", "valid_until"))
            time, valid_until = times
            state, simulated = str(payload["state"]), bool(payload["simulated"])
            return cls(time, valid_until, state, simulated, PublishedModel.read(payload))

    def vtec_tecu(self, time: datetime, lat_deg: ArrayLike, lon_deg: ArrayLike) -> Result:
        """Vertical TEC over a place, from the one-shell map. A naive `time` is UTC."""
        rays, model = self._rays(time, lat_deg, lon_deg, 90.0, 0.0), self._published
        return _result(model.vertical_tec(rays), model.slant_sigma(rays))

    def stec_tecu(
        self,
        time: datetime,
        lat_deg: ArrayLike,
        lon_deg: ArrayLike,
        elevation_deg: ArrayLike,
        azimuth_deg: ArrayLike,
    ) -> Result:
        """Slant TEC from a place on the ground, through the shells. Azimuth runs from north through east."""
        rays = self._rays(time, lat_deg, lon_deg, elevation_deg, azimuth_deg)
        return _result(self._published.slant_tec(rays), self._published.slant_sigma(rays))

    def local_sigma_tecu(
        self,
        time: datetime,
        lat_deg: ArrayLike,
        lon_deg: ArrayLike,
        elevation_deg: ArrayLike,
        azimuth_deg: ArrayLike,
    ) -> Any:
        """The part of slant TEC's sigma that differs between a receiver's rays. Weigh rays by it."""
        rays = self._rays(time, lat_deg, lon_deg, elevation_deg, azimuth_deg)
        return self._published.local_sigma(rays)[()]

    def delay_m(
        self,
        time: datetime,
        lat_deg: ArrayLike,
        lon_deg: ArrayLike,
        elevation_deg: ArrayLike,
        azimuth_deg: ArrayLike,
        frequency_hz: ArrayLike = L1_HZ,
    ) -> Result:
        """The delay of a carrier, by default GPS L1. Subtract it from a code range, and add it to a phase."""
        carrier_hz = np.asarray(frequency_hz, dtype=float)
        if not np.all(carrier_hz >= 3e7):
            raise ValueError("frequency_hz must be in hertz, and 30 MHz or more: L1 is 1575.42e6")
        stec = self.stec_tecu(time, lat_deg, lon_deg, elevation_deg, azimuth_deg)
        return _result(*(tecu * (DELAY_M_HZ2_PER_TECU / carrier_hz**2) for tecu in stec))

    def with_region(self, text: str | bytes) -> Self:
        """This model with a region's finer layer on top, in place of any earlier one.

        `text` is a `regional/<name>` message, or the answer of `/api/v1/map?region=`. Else ValueError.
        """
        with _reading("regional"):
            payload = json.loads(text)
            time, layer = _aware(datetime.fromisoformat(payload["time"])), RegionLayer.read(payload)
        if abs(time - self.time) > self.valid_until - self.time:
            raise StaleModelError(
                f"the region's layer is for {time.isoformat()}, and the model for {self.time.isoformat()}"
            )
        return replace(self, _published=replace(self._published, region=layer))

    def _rays(
        self,
        time: datetime,
        lat_deg: ArrayLike,
        lon_deg: ArrayLike,
        elevation_deg: ArrayLike,
        azimuth_deg: ArrayLike,
    ) -> Sightlines:
        return Sightlines.from_degrees(self._gps_ms(time), lat_deg, lon_deg, elevation_deg, azimuth_deg)

    def _gps_ms(self, time: datetime) -> int:
        elapsed = _aware(time) - self.time
        if abs(elapsed) > self.valid_until - self.time:
            raise StaleModelError(
                f"the model is for {self.time.isoformat()} and holds until {self.valid_until.isoformat()}, "
                f"not at {_aware(time).isoformat()}. A monitor on hourly files is always behind: "
                "for a later time, use `client.forecast().at(time)`"
            )
        return self._published.time_ms + round(elapsed / timedelta(milliseconds=1))


@dataclass(frozen=True, eq=False)
class Forecast:
    """The next 24 hours. Get one from `Client.forecast` or `Forecast.from_json`.

    `basis` is `history`, or `iri` while the service has none.
    """

    issued: datetime
    valid_until: datetime
    basis: str
    simulated: bool
    _hours: tuple[PublishedModel, ...] = field(repr=False)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """The forecast in a `forecast` message or the answer of `/api/v1/forecast`, or ValueError."""
        with _reading("forecast"):
            payload = json.loads(text)
            issued = _aware(datetime.fromisoformat(payload["issued"]))
            hours = tuple(PublishedModel.read(payload | hour) for hour in payload["hours"])
            if len(hours) < 2 or len({(each.one_shell.degree, each.sigma_grid) for each in hours}) > 1:
                raise ValueError("it needs two hours or more, all of one degree and sigma grid")
            valid_until = issued + timedelta(hours=len(hours) - 1)
            return cls(issued, valid_until, str(payload["basis"]), bool(payload["simulated"]), hours)

    def at(self, time: datetime) -> Model:
        """The model for that time, between the two nearest hours. Its `state` is `forecast`."""
        time = _aware(time)
        if not self.issued - _FORECAST_MODEL_HOLDS <= time <= self.valid_until:
            raise StaleModelError(
                f"the forecast runs from {self.issued.isoformat()} to {self.valid_until.isoformat()}, "
                f"not to {time.isoformat()}"
            )
        lead_h = (time - self.issued) / timedelta(hours=1)
        hour = min(int(lead_h), len(self._hours) - 2)
        published = _between(self._hours[hour], self._hours[hour + 1], lead_h - hour)
        return Model(time, time + _FORECAST_MODEL_HOLDS, "forecast", self.simulated, published)


class Client:
    """A subscriber that keeps the newest model, in a thread of its own, and reconnects by itself.

    `url` is `mqtt://[USER:PASSWORD@]HOST[:PORT]`, percent-encoded, or `mqtts://` for TLS.
    `ca_file` replaces the system's CAs, and `prefix` is the monitor's `[mqtt] prefix`.
    Use it in a `with` block, or `close` it.
    """

    def __init__(
        self,
        url: str = "mqtt://127.0.0.1:1883",
        *,
        ca_file: str | Path | None = None,
        prefix: str = "streamion",
    ) -> None:
        broker = BrokerAddress.parse(url, ca_file=Path(ca_file) if ca_file else None)
        self._broker = replace(broker, prefix=prefix.removesuffix("/").removesuffix("/v1"))
        self._link = BrokerLink(self._broker, self._keep, log_level=logging.DEBUG)
        self._newest: Model | None = None
        self._forecast: Forecast | None = None
        self._unreadable = ""
        self._arrived = threading.Condition()
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._link.run(lambda: [_COEFFICIENTS, _FORECAST]))
        self._thread = threading.Thread(target=self._run, name="streamion-client", daemon=True)
        self._thread.start()

    def model(self, *, after: Model | None = None, timeout_s: float | None = 60.0) -> Model:
        """The newest model, at once if there is one. With `after`, wait for another than that one.

        Raises TimeoutError, which names the cause. In a coroutine, wait with `asyncio.to_thread`.
        """

        def fresh() -> Model | None:
            repeated = after and self._newest and self._newest.time == after.time
            return None if repeated else self._newest

        with self._arrived:
            if model := self._arrived.wait_for(fresh, timeout_s):
                return model
        raise TimeoutError(f"no model within {timeout_s} s: {self._cause(_COEFFICIENTS)}")

    def forecast(self, *, timeout_s: float | None = 60.0) -> Forecast:
        """The newest forecast, which is kept when the link is lost. Raises TimeoutError."""
        with self._arrived:
            if forecast := self._arrived.wait_for(lambda: self._forecast, timeout_s):
                return forecast
        raise TimeoutError(f"no forecast within {timeout_s} s: {self._cause(_FORECAST)}")

    def close(self) -> None:
        """Disconnect, and end the thread."""
        with contextlib.suppress(RuntimeError):  # closed before
            self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(asyncio.wait([self._task]))

    def _cause(self, topic: str) -> str:
        if self._link.connected:
            return self._unreadable or f"connected, but nothing new came on {self._broker.topic(topic)}"
        return f"no connection to the broker: {self._link.cause or 'it has not answered'}"

    def _keep(self, topic: str, payload: bytes) -> None:
        try:
            read = Forecast.from_json(payload) if topic == _FORECAST else Model.from_json(payload)
        except ValueError as error:
            self._unreadable = str(error)
            _log.warning("skipped a message on %s: %s", self._broker.topic(topic), error)
            return
        self._unreadable = ""
        with self._arrived:
            if isinstance(read, Forecast):
                self._forecast = read
            else:
                self._newest = read
            self._arrived.notify_all()


def _between(before: PublishedModel, after: PublishedModel, share: float) -> PublishedModel:
    """The coefficients are Sun-fixed, so their mean turns with the Sun."""

    def mixed(first: Any, second: Any) -> Any:
        return first + share * (second - first)

    one, other = before.one_shell, after.one_shell
    one_shell = replace(
        one,
        time_ms=round(mixed(one.time_ms, other.time_ms)),
        c_tecu=mixed(one.c_tecu, other.c_tecu),
        s_tecu=mixed(one.s_tecu, other.s_tecu),
    )
    return replace(before, one_shell=one_shell, sigma_tecu=mixed(before.sigma_tecu, after.sigma_tecu))


@contextlib.contextmanager
def _reading(topic: str) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        raise ValueError(f"not a {topic} message: {type(error).__name__}: {error}") from None


def _aware(time: datetime) -> datetime:
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _result(*parts: ArrayLike) -> Result:
    return Result(*(part if part.ndim else float(part) for part in map(np.asarray, parts)))
