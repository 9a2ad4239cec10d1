"""The name of every file under `--out`. Retention and the resume check know a file from its line here."""

import re
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Literal, NamedTuple

_OWNERS = {"station": r"[A-Z0-9_-]+", "region": r"[\w-]+"}
_DIGITS = {"%Y": 4, "%j": 3} | dict.fromkeys(["%y", "%m", "%d", "%H", "%M"], 2)

Role = Literal["product", "series", "recording", "download", "other"]
"""A run computes products and series. Retention keeps `keep_days` of products and recordings, and at least
400 days of series and downloads, which are small. It leaves the others alone."""


class StoredFile(NamedTuple):
    """`time` and `owner`, a station or a region, are what the name says."""

    time: datetime
    owner: str
    path: Path


class Name:
    """A path under `--out`, with `strftime` codes and at most one of `{station}` and `{region}`."""

    def __init__(self, template: str, role: Role = "product") -> None:
        self._template, self.role = template, role
        self._codes = re.findall("%.", template)
        self._glob = re.sub(r"(%.|\{\w+\})+", "*", template)
        pattern = re.sub(r"\\\{(\w+)\\\}", lambda key: f"(?P<owner>{_OWNERS[key[1]]})", re.escape(template))
        self._pattern = re.compile(
            re.sub("%.", lambda code: rf"(?P<{code[0][1]}>\d{{{_DIGITS[code[0]]}}})", pattern)
        )
        self.dated = bool(self._codes)
        NAMES.append(self)

    def path(self, out: Path, time: date = date.min, owner: str = "") -> Path:
        return out / time.strftime(self._template).format(station=owner, region=owner)

    def parse(self, out: Path, name: str) -> StoredFile | None:
        """None unless `name`, which is relative to `out`, has exactly this form."""
        if found := self._pattern.fullmatch(name):
            with suppress(ValueError):
                digits = " ".join(found[code[1]] for code in self._codes)
                time = datetime.strptime(digits, " ".join(self._codes))
                return StoredFile(time, found.groupdict().get("owner", ""), out / name)
        return None

    def find(self, out: Path) -> list[StoredFile]:
        """The files that exist, in order of their names."""
        names = sorted(path.relative_to(out).as_posix() for path in out.glob(self._glob))
        return [file for name in names if (file := self.parse(out, name))]

    def paths(self, out: Path) -> list[Path]:
        return [file.path for file in self.find(out)]


NAMES: list[Name] = []

SUMMARY = Name("summary.json")
SPP = Name("spp.csv")
ALERTS = Name("alerts.jsonl")
SSR = Name("vtec.rtcm3")
MAP_PICTURE = Name("map.png")
MAPS = Name("maps/STR0OPSRTS_%Y%j0000_01D_15M_GIM.INX")
SHORT_MAPS = Name("maps/strg%j0.%yi")  # the only form of name that RTKLIB opens
REGIONAL_MAPS = Name("regional/{region}_STR0OPSRTS_%Y%j0000_01D_15M_GIM.INX")
BIASES = Name("biases/STR0OPSRTS_%Y%j0000_01D_01D_DCB.BIA")
COEFFICIENTS = Name("coefficients/%Y-%m-%d.jsonl")
LAYER_DAYS = Name("layers/%Y-%m-%d")
LAYERS = Name("layers/%Y-%m-%d/%H%M.npz", "other")  # removed with its day
SLANT_TEC = Name("stec/{station}_%Y-%m-%d.csv")
FORECASTS = Name("forecast/STR0OPSPRD_%Y%j%H%M_01D_01H_GIM.INX")
SHORT_FORECASTS = Name("forecast/strp%j%H.%yi")
NEWEST_FORECAST = Name("forecast/newest.zip")
SERIES = Name("series/%Y-%m-%d.jsonl", "series")
SPACE_WEATHER = Name("space_weather/%Y-%m-%d.csv", "download")
RECORDINGS = Name("recordings/{station}.%Y-%m-%dT%H.rtcm3", "recording")
BATCH_MAPS = Name("maps/STR0OPSFIN_%Y%j0000_01D_15M_GIM.INX", "other")
BATCH_BIASES = Name("biases/STR0OPSFIN_%Y%j0000_01D_01D_DCB.BIA", "other")
STATE = Name("state", "other")
LOCK = Name("state/lock", "other")
ALERT_JOURNAL = Name("state/alerts.journal", "other")
FINAL_SPOOL = Name("state/final", "other")  # where `replay --final` keeps the rays until its end
SPOOLED_RAYS = Name("state/final/{station}_%Y-%m-%d", "other")
