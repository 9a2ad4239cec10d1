"""The name of every file under `--out`. Retention and the resume check know a file from its line here."""

import re
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Literal, NamedTuple

AGENCY = "STR"
"""The code with which IGS file names begin, unless the config gives another."""

_FIELDS = {
    "station": r"(?P<owner>[A-Z0-9_-]+)",
    "region": r"(?P<owner>[\w-]+)",
    "AGENCY": r"(?P<agency>[A-Z0-9]{3})",
    "agency": r"(?P<agency>[a-z0-9]{3})",
}
_DIGITS = {"%Y": 4, "%j": 3} | dict.fromkeys(["%y", "%m", "%d", "%H", "%M"], 2)
_SIGNED_BYTES = 512  # within which our IONEX and Bias-SINEX files name their program

Role = Literal["product", "long-lived", "recording", "download", "other"]
"""What retention does with a file. Products and recordings stay for `keep_days`; long-lived products and
downloads for at least 400 days; the others for good. Only the first two roles count as a run's results."""


class StoredFile(NamedTuple):
    """A file, with the `time` and the `owner`, a station or a region, that its name gives."""

    time: datetime
    owner: str
    path: Path


class Name:
    """The pattern of a path under `--out`, with `strftime` codes and the fields of `_FIELDS`."""

    def __init__(self, template: str, role: Role = "product") -> None:
        self._template, self.role = template, role
        self._codes = re.findall("%.", template)
        self._glob = re.sub(r"(%.|\{\w+\})+", "*", template)
        pattern = re.sub(r"\\\{(\w+)\\\}", lambda key: _FIELDS[key[1]], re.escape(template))
        self._pattern = re.compile(
            re.sub("%.", lambda code: rf"(?P<{code[0][1]}>\d{{{_DIGITS[code[0]]}}})", pattern)
        )
        self.dated = bool(self._codes)
        NAMES.append(self)

    def path(self, out: Path, time: date = date.min, owner: str = "", agency: str = AGENCY) -> Path:
        fields = {"station": owner, "region": owner, "AGENCY": agency, "agency": agency.lower()}
        return out / time.strftime(self._template).format(**fields)

    def parse(self, out: Path, name: str) -> StoredFile | None:
        """The file, if `name`, which is relative to `out`, has exactly this form.

        Under another agency's code, a file is ours only if its header says so.
        """
        if found := self._pattern.fullmatch(name):
            with suppress(ValueError, OSError):
                digits = " ".join(found[code[1]] for code in self._codes)
                time, fields = datetime.strptime(digits, " ".join(self._codes)), found.groupdict()
                if fields.get("agency", AGENCY).upper() == AGENCY or _is_signed(out / name):
                    return StoredFile(time, fields.get("owner", ""), out / name)
        return None

    def find(self, out: Path) -> list[StoredFile]:
        """The files that exist, by owner and then by time."""
        return self._found(out, self._glob)

    def paths(self, out: Path) -> list[Path]:
        return [file.path for file in self.find(out)]

    def paths_at(self, out: Path, time: date, owner: str = "") -> list[Path]:
        """The files of that time and owner that exist, whatever their agency."""
        return [file.path for file in self._found(out, self.path(Path(), time, owner, "???").as_posix())]

    def taken(self, out: Path, agency: str) -> list[Path]:
        """The files under this name and agency, whoever wrote them. None for a name without an agency."""
        if "{agency}" not in self._template.lower():
            return []
        template = self._template.format(region="*", AGENCY=agency, agency=agency.lower())
        return sorted(out.glob(re.sub("%.", lambda code: "[0-9]" * _DIGITS[code[0]], template)))

    def _found(self, out: Path, glob: str) -> list[StoredFile]:
        files = (self.parse(out, path.relative_to(out).as_posix()) for path in out.glob(glob))
        return sorted(filter(None, files), key=lambda file: (file.owner, file.time, file.path))


def _is_signed(path: Path) -> bool:
    with path.open("rb") as file:
        return b"streamion" in file.read(_SIGNED_BYTES)


class Edition(NamedTuple):
    """The names of the products that come in a real-time and in a final edition."""

    maps: Name
    short_maps: Name
    """A copy of `maps` under the only form of name that RTKLIB opens."""
    regional_maps: Name
    biases: Name
    coefficients: Name
    region_layers: Name


NAMES: list[Name] = []

REAL_TIME = Edition(
    Name("maps/{AGENCY}0OPSRTS_%Y%j0000_01D_15M_GIM.INX", "long-lived"),
    Name("maps/{agency}g%j0.%yi"),
    Name("regional/{region}_{AGENCY}0OPSRTS_%Y%j0000_01D_15M_GIM.INX", "long-lived"),
    Name("biases/{AGENCY}0OPSRTS_%Y%j0000_01D_01D_DCB.BIA", "long-lived"),
    Name("coefficients/%Y-%m-%d.jsonl"),
    Name("region_layers/%Y-%m-%d/%H%M.json.gz"),
)
FINAL = Edition(
    Name("maps/{AGENCY}0OPSFIN_%Y%j0000_01D_15M_GIM.INX", "other"),
    Name("maps/{agency}f%j0.%yi", "other"),
    Name("regional/{region}_{AGENCY}0OPSFIN_%Y%j0000_01D_15M_GIM.INX", "other"),
    Name("biases/{AGENCY}0OPSFIN_%Y%j0000_01D_01D_DCB.BIA", "other"),
    Name("coefficients/%Y-%m-%d.final.jsonl", "other"),
    Name("region_layers/%Y-%m-%d/%H%M.final.json.gz", "other"),
)
SUMMARY = Name("summary.json")
SPP = Name("spp.csv")
ALERTS = Name("alerts.jsonl")
SSR = Name("vtec.rtcm3")
MAP_PICTURE = Name("map.png")
LAYER_DAYS = Name("layers/%Y-%m-%d", "other")
LAYERS = Name("layers/%Y-%m-%d/%H%M.npz")
SLANT_TEC = Name("stec/{station}_%Y-%m-%d.csv")
FORECASTS = Name("forecast/{AGENCY}0OPSPRD_%Y%j%H%M_01D_01H_GIM.INX")
SHORT_FORECASTS = Name("forecast/{agency}p%j%H.%yi")
NEWEST_FORECAST = Name("forecast/newest.zip")
SERIES = Name("series/%Y-%m-%d.jsonl", "long-lived")
SPACE_WEATHER = Name("space_weather/%Y-%m-%d.csv", "download")
HOURLY = Name("hourly", "other")
RECORDINGS = Name("recordings/{station}.%Y-%m-%dT%H.rtcm3", "recording")
STATE = Name("state", "other")
LOCK = Name("state/lock", "other")
RETENTION = Name("state/retention.json", "other")
ALERT_JOURNAL = Name("state/alerts.journal", "other")
FINAL_SPOOL = Name("state/final", "other")  # where `replay --final` keeps the rays until its end
