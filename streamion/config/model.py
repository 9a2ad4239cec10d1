"""Every key of the config file. `services/streamion.toml` explains them."""

import datetime
import math
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)
from yarl import URL

from streamion.alerts.thresholds import AlertSettings
from streamion.archive.catalogue import SOURCES, Source
from streamion.base.errors import InputError
from streamion.config.archives import ArchiveEntry
from streamion.config.logins import ConfigPath, Listen, ListenText, Login, Section, beside_config, read_secret
from streamion.filter.filter import FilterSettings
from streamion.formats.names import station_name
from streamion.gnss.geodesy import Position, from_geodetic, is_on_earth
from streamion.gnss.regions import Region, check_regions
from streamion.gnss.signals import SYSTEMS
from streamion.gnss.time import from_utc
from streamion.iri.background import BACKGROUNDS
from streamion.net.address import is_loopback
from streamion.net.mqtt import ROOT, BrokerAddress
from streamion.outputs.places import NamedPlace, check_places
from streamion.spp.monitor import SppSettings
from streamion.store.names import AGENCY
from streamion.store.writer import FileSettings
from streamion.streams.address import StreamAddress
from streamion.streams.selection import StreamFilter
from streamion.streams.settings import StreamSettings

_INTERVALS_S = (1, 2, 3, 5, 6, 10, 15, 30, 60, 120, 150, 180, 300)
_MAX_PREFIX_LENGTH = 100
_F107_RANGE_SFU = (50, 400)


def _agency(code: str) -> str:
    if not re.fullmatch("[A-Za-z0-9]{3}", code):
        raise InputError("give three letters or digits, with which IGS file names begin, such as STR")
    return code.upper()


def _interval(seconds: int) -> int:
    if seconds not in _INTERVALS_S:
        raise InputError(f"{seconds} s is not one of {', '.join(map(str, _INTERVALS_S))}")
    return seconds


def _systems(letters: str) -> str:
    chosen = set(letters.upper()) - set(", ")
    if not chosen or chosen - set(SYSTEMS):
        raise InputError("give letters of G (GPS), E (Galileo), C (BeiDou), R (GLONASS) and J (QZSS)")
    if chosen == {"R"}:
        raise InputError("GLONASS alone gives no map, as only its phase changes are used: add G, E or C")
    return "".join(letter for letter in SYSTEMS if letter in chosen)


def _background(name: str) -> str:
    if name.lower() not in BACKGROUNDS:
        raise InputError(f"choose from {', '.join(BACKGROUNDS)}")
    return name.lower()


def _gnss_day(day: datetime.date) -> datetime.date:
    if not 1980 < day.year < 2200:
        raise InputError(f"there is no GNSS data of {day.year}")
    return day


def _position(numbers: Position) -> Position:
    """An Earth-centred position.

    From X, Y and Z, or from WGS 84 latitude, longitude and height. Three zeros stand for unknown.
    """
    if is_on_earth(numbers):
        return numbers
    lat_deg, lon_deg, height_m = numbers
    if any(numbers) and abs(lat_deg) <= 90 and -180 <= lon_deg <= 360 and -500 <= height_m <= 9000:
        x_m, y_m, z_m = (
            from_geodetic(math.radians(lat_deg), math.radians(lon_deg), height_m).round(4).tolist()
        )
        return x_m, y_m, z_m
    raise InputError(
        "that is not on the Earth: give latitude and longitude in degrees and then height in metres,"
        " or X, Y and Z in metres from its centre"
    )


def _web_address(url: str) -> str:
    if not url.startswith(("http://", "https://")):
        raise InputError("it must start with http:// or https://")
    return url


def _topic_prefix(text: str) -> str:
    prefix = text.removesuffix("/").removesuffix("/v1")
    if not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", prefix) or len(prefix) > _MAX_PREFIX_LENGTH:
        raise InputError(
            f"give up to {_MAX_PREFIX_LENGTH} letters, digits, - and _, with / between levels: centre/north"
        )
    return prefix


def _origin(text: str) -> str:
    """An origin as a browser sends it: in lower case and ASCII, with no default port and no final slash."""
    if re.fullmatch(r"https?://([\w.-]+|\[[\da-f:]+\])(:\d+)?/?", text.strip(), re.IGNORECASE):
        with suppress(ValueError):
            return str(URL(text.strip()).origin())
    raise InputError("name each origin in full, with no path and no *, like https://example.org:8443")


def _websocket_address(value: object) -> object:
    if isinstance(value, bool):
        return "127.0.0.1:9001" if value else None
    return value


_ONE_OR_MANY = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
StationName = Annotated[str, AfterValidator(station_name)]
Paths = Annotated[tuple[ConfigPath, ...], _ONE_OR_MANY]
OptionalTopic = Literal[
    "coefficients", "map", "regional", "biases", "ssr", "spp", "forecast", "station", "place"
]
NotifyKind = Literal["high_tec", "tec_departure", "roti", "flare", "gradient", "service"]


class StreamEntry(Login):
    """One `[[streams]]` table."""

    url: SecretStr
    name: StationName | None = None
    select: StreamFilter = StreamFilter()
    ephemerides: bool = False

    @field_validator("url")
    @classmethod
    def _parses(cls, url: SecretStr) -> SecretStr:
        StreamAddress.parse(url.get_secret_value())
        return url

    def address(self) -> StreamAddress:
        address = StreamAddress.parse(self.url.get_secret_value())
        user = self.user or address.user
        password = self.read_password() or address.password
        if user and not password:
            password = os.environ.get("STREAMION_NTRIP_PASSWORD", "")
        return address.with_credentials(user, password)


class Mqtt(Login):
    """The `[mqtt]` table.

    With `url`, the login is ours at that broker. Without, the embedded one asks it of subscribers.
    """

    url: SecretStr | None = None
    ca_file: ConfigPath | None = None
    listen: ListenText | None = None
    prefix: Annotated[str, AfterValidator(_topic_prefix)] = ROOT
    omit: Annotated[tuple[OptionalTopic, ...], _ONE_OR_MANY] = ()
    home_assistant: bool = False
    websocket: Annotated[ListenText | None, BeforeValidator(_websocket_address)] = None

    @field_validator("url")
    @classmethod
    def _parses(cls, url: SecretStr | None) -> SecretStr | None:
        if url:
            BrokerAddress.parse(url.get_secret_value())
        return url

    @model_validator(mode="after")
    def _keeps_strangers_out(self) -> Self:
        self.check_websocket()
        return self

    def check_websocket(self) -> None:
        """Raise InputError if other machines could reach the broker through it without a login."""
        if self.websocket and not is_loopback(Listen.parse(self.websocket).host):
            address = self.address()
            if not (address.password if address else self.credentials()):
                raise InputError(
                    "websocket needs a login beyond loopback: set user and password, or use 127.0.0.1"
                )

    def address(self) -> BrokerAddress | None:
        if self.url is None:
            return None
        address = BrokerAddress.parse(self.url.get_secret_value(), ca_file=self.ca_file)
        address = replace(address, prefix=self.prefix).with_credentials(self.user, self.read_password())
        if address.username and not address.password:
            return address.with_credentials(None, os.environ.get("STREAMION_MQTT_PASSWORD"))
        return address


class Http(Section):
    """The `[http]` table."""

    listen: ListenText | None = None
    public_url: Annotated[str, AfterValidator(_web_address)] | None = None
    allow_origins: Annotated[tuple[Annotated[str, AfterValidator(_origin)], ...], _ONE_OR_MANY] = ()


class Ssr(Login):
    """The `[ssr]` table."""

    listen: ListenText | None = None
    mount: str = "VTEC"
    message: Annotated[Literal["4076_201", "1264"], BeforeValidator(str)] = "4076_201"
    shells: bool = False


class WebhookSection(Section):
    """The `[webhook]` table."""

    url: SecretStr | None = None
    url_env: str | None = None
    url_file: ConfigPath | None = None

    def read_url(self) -> str | None:
        return read_secret("url", self.url, self.url_env, self.url_file)


class Notify(WebhookSection):
    """One `[[notify]]` target. Without `kinds`, every alert and no news of the service."""

    kinds: Annotated[tuple[NotifyKind, ...], _ONE_OR_MANY] | None = None
    regions: Annotated[tuple[str, ...], _ONE_OR_MANY] = ()
    min_severity: Literal["moderate", "severe"] = "moderate"


class Config(Section):
    """The whole config: the file's top level, and its tables."""

    out: ConfigPath = Path("out")
    agency: Annotated[str, AfterValidator(_agency)] = AGENCY
    date: Annotated[datetime.date, AfterValidator(_gnss_day)] | None = None
    interval_s: Annotated[int, AfterValidator(_interval)] = 30
    max_wait_s: Annotated[float, Field(gt=0)] = 5.0
    systems: Annotated[str, AfterValidator(_systems)] = SYSTEMS
    monitor: tuple[StationName, ...] = ()
    orbits: Paths = ()
    position_files: Paths = ()
    priors: Paths = ()
    history: Paths = ()
    background: Annotated[str, AfterValidator(_background)] = "pyiri"
    f107: float | Path | None = None
    leap_seconds: tuple[datetime.date, ...] = ()
    positions: dict[StationName, Annotated[Position, AfterValidator(_position)]] = Field(default_factory=dict)
    online: bool = False
    standby: bool = False
    watch: ConfigPath | None = None
    hourly: bool = False
    hourly_stations: StreamFilter = StreamFilter()
    file_wait_s: Annotated[float, Field(gt=0, le=86400)] = 1200.0
    archives: tuple[ArchiveEntry, ...] = ()
    streams: tuple[StreamEntry, ...] = ()
    connections: StreamSettings = StreamSettings()
    filter: FilterSettings = FilterSettings()
    spp: SppSettings = SppSettings()
    alerts: AlertSettings = AlertSettings()
    regions: Annotated[tuple[Region, ...], AfterValidator(check_regions)] = ()
    places: Annotated[tuple[NamedPlace, ...], AfterValidator(check_places)] = ()
    files: FileSettings = FileSettings()
    mqtt: Mqtt = Mqtt()
    http: Http = Http()
    ssr: Ssr = Ssr()
    webhook: WebhookSection = WebhookSection()
    notify: tuple[Notify, ...] = ()

    @property
    def interval_ms(self) -> int:
        return self.interval_s * 1000

    @property
    def start_ms(self) -> int | None:
        """The start of a recording's first day; None for streams of the present."""
        return from_utc(self.date) if self.date else None

    @property
    def follows_files(self) -> bool:
        return self.hourly or self.watch is not None

    def sources(self) -> tuple[Source, ...]:
        """Where to download from: the config's own archives, and then the public ones."""
        return (*(entry.source() for entry in self.archives), *SOURCES)

    def settings(self) -> dict[str, Any]:
        """What shapes the results, as JSON values. No secret and no address is among them."""
        names = (
            "date interval_s systems monitor background f107 leap_seconds positions filter spp alerts regions"
        )
        chosen = self.model_dump(mode="json", include=set(names.split()))
        chosen["f107"] = "file" if isinstance(self.f107, Path) else self.f107
        return chosen | {
            "monitor": sorted(set(self.monitor)),
            "ssr_message": self.ssr.message,
            "ssr_shells": self.ssr.shells,
            "slant_tec": self.files.slant_tec,
        }

    @field_validator("f107", mode="plain")
    @classmethod
    def _number_or_file(cls, value: object, info: ValidationInfo) -> float | Path | None:
        if value is None:
            return None
        try:
            f107_sfu = float(str(value))
        except ValueError:
            return beside_config(Path(str(value)), info)
        if not _F107_RANGE_SFU[0] <= f107_sfu <= _F107_RANGE_SFU[1]:
            raise InputError(
                "give F10.7 from {} to {} sfu, or a file of daily values".format(*_F107_RANGE_SFU)
            )
        return f107_sfu

    @field_validator("connections")
    @classmethod
    def _ca_beside_config(cls, settings: StreamSettings, info: ValidationInfo) -> StreamSettings:
        return replace(settings, ca_file=settings.ca_file and beside_config(settings.ca_file, info))

    @model_validator(mode="after")
    def _thresholds_name_regions(self) -> Self:
        self.alerts.check_regions(self.regions)
        return self

    @model_validator(mode="after")
    def _leap_seconds_start_months(self) -> Self:
        if any(day.day != 1 for day in self.leap_seconds):
            raise InputError("leap_seconds lists the first day after each leap second, such as 2017-01-01")
        return self
