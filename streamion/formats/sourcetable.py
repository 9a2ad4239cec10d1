"""A caster's list of streams: the STR lines of an NTRIP sourcetable."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from math import radians

from streamion.base.errors import InputError
from streamion.formats.text import decode_text
from streamion.gnss.geodesy import Position, from_geodetic

MAX_SOURCETABLE_BYTES = 8_000_000  # some 40,000 streams
MAX_STREAMS = 50_000
MAX_LINE_LENGTH = 4096
END = b"ENDSOURCETABLE"

_FORMAT = re.compile(r"RTCM[ _-]?v?\d|RTCM$|CMR|RAW$|BINEX|SBF$|UBX$", re.IGNORECASE)
_DEGREES = re.compile(r"[+-]?\d{1,3}([.,]\d*)?", re.ASCII)
_MESSAGE = re.compile(r"(?<![\d(])(\d{4})(?: *- *(\d{4}))?(?!\d)", re.ASCII)
_VIRTUAL = re.compile(r"(?<![A-Z])(VRS|VIRTUAL)(?![A-Z])", re.IGNORECASE)
# Short words count only when whole: NEAR is also in LINEAR, and MAC in MACKAY.
_NAME_FOLLOWS_THE_USER = re.compile(
    r"VRS|VIRTU[AE]L|NEAREST|CLOSEST"
    r"|(?<![A-Z])(VIRT|NEAR(BY)?|NRST|AUTO|I?MAX|MAC|FKP)(?=MSM|RTCM|[^A-Z]|$)"
)
_TEXT_FOLLOWS_THE_USER = re.compile(r"(?<![A-Z])(NEAREST|CLOSEST|VIRTUEL+E?|I-?MAX|FKP)(?![A-Z])")
_PLACE_HINT = re.compile(r"IS NEAR:.*")  # SNIP casters describe a base by the next town
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])")
# The messages with code and phase on two frequencies: 1004, 1012, and MSM4-7 of seven systems.
_OBSERVATIONS = (1004, 1012, *(number for number in range(1074, 1138) if 4 <= number % 10 <= 7))


@dataclass(frozen=True, slots=True)
class Mountpoint:
    """One stream. When read from a sourcetable, its text holds no control characters."""

    name: str
    identifier: str = ""
    format: str = "RTCM 3.3"
    messages: str = ""
    systems: str = ""
    country: str = ""
    lat_lon_deg: tuple[float, float] | None = None
    """Geodetic, and good to about a kilometre."""
    needs_gga: bool = False
    is_network_solution: bool = False
    needs_login: bool = False

    @property
    def position_m(self) -> Position | None:
        if self.lat_lon_deg is None:
            return None
        x, y, z = from_geodetic(radians(self.lat_lon_deg[0]), radians(self.lat_lon_deg[1])).tolist()
        return x, y, z

    @property
    def is_rtcm3(self) -> bool:
        """Whether it is RTCM 3, or the table gives no format or no version."""
        return bool(re.match(r"$|RTCM$|RTCM[ _-]?v?3", self.format, re.IGNORECASE))

    @property
    def has_observations(self) -> bool:
        """Whether it lists messages that give TEC, or lists no messages at all.

        The table's carrier field is too often wrong to go by.
        """
        spans = [(int(first), int(last or first)) for first, last in _MESSAGE.findall(self.messages)]
        if not spans or "MSM" in self.messages.upper():
            return True
        return any(first <= number <= last for first, last in spans for number in _OBSERVATIONS)

    @property
    def is_ephemeris_stream(self) -> bool:
        """Whether it lists GPS ephemerides, and no observations."""
        return self.is_rtcm3 and "1019" in self.messages and not self.has_observations

    @property
    def is_virtual(self) -> bool:
        """Whether it is computed for, or switched by, the user's position.

        No flag alone tells: real IGS stations have the solution flag set, and community casters ask
        every client for GGA, and list a base that they have not placed at 0, 0.
        """
        text = _PLACE_HINT.sub("", self.identifier.upper())
        if _VIRTUAL.search(f"{self.name} {text}"):
            return True
        name = f"{self.name} {_WORD_START.sub(' ', self.name)}".upper()
        return self.needs_gga and bool(
            self.is_network_solution
            or _NAME_FOLLOWS_THE_USER.search(name)
            or _TEXT_FOLLOWS_THE_USER.search(text)
        )


def read_sourcetable(data: bytes) -> list[Mountpoint]:
    """The streams of a sourcetable.

    In the table's order, each name once. Other records, and lines without a name, are passed over.
    """
    if len(data) > MAX_SOURCETABLE_BYTES:
        raise InputError(f"the sourcetable is larger than {MAX_SOURCETABLE_BYTES // 1_000_000} MB")
    found: dict[str, Mountpoint] = {}
    for count, line in enumerate(re.finditer(r"(?im)^[ \t]*STR;(.*)", decode_text(data))):
        if count >= MAX_STREAMS:
            raise InputError(f"the sourcetable lists more than {MAX_STREAMS} streams")
        mountpoint = _read_stream([_printable(part) for part in line[1][:MAX_LINE_LENGTH].split(";")])
        if mountpoint.name:
            found.setdefault(mountpoint.name, mountpoint)
    return list(found.values())


def _printable(text: str) -> str:
    return (text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)).strip()


def _read_stream(fields: list[str]) -> Mountpoint:
    """One STR record.

    A stray semicolon shifts what follows it, so the format and the position are found by their form.
    """
    fields = fields + [""] * 24
    form = next((at for at in (2, 3, 4) if _FORMAT.match(fields[at])), 2)
    lat = next((at for at in range(form + 6, form + 10) if _is_position(fields, at)), form + 6)
    return Mountpoint(
        name=fields[0],
        identifier=", ".join(filter(None, fields[1:form])),
        format=fields[form],
        messages=",".join(filter(None, fields[form + 1 : lat - 4])),
        systems=fields[lat - 3],
        country=fields[lat - 1].upper(),
        lat_lon_deg=_lat_lon_deg(fields[lat], fields[lat + 1]),
        needs_gga=fields[lat + 2] == "1",
        is_network_solution=fields[lat + 3] == "1",
        needs_login=fields[lat + 6].upper() in ("B", "D"),
    )


def _is_position(fields: list[str], at: int) -> bool:
    """Whether two numbers and then the NMEA flag start at that field."""
    numbers = _DEGREES.fullmatch(fields[at]) and _DEGREES.fullmatch(fields[at + 1])
    return bool(numbers) and fields[at + 2] in ("0", "1")


def _lat_lon_deg(lat: str, lon: str) -> tuple[float, float] | None:
    if not (_DEGREES.fullmatch(lat) and _DEGREES.fullmatch(lon)):
        return None
    lat_deg, lon_deg = float(lat.replace(",", ".")), float(lon.replace(",", "."))
    if abs(lat_deg) > 90 or not -180 <= lon_deg <= 360 or lat_deg == lon_deg == 0:
        return None
    return lat_deg, round(lon_deg - 360, 9) if lon_deg > 180 else lon_deg


def write_sourcetable(mountpoints: Iterable[Mountpoint]) -> bytes:
    return "".join(map(_write_stream, mountpoints)).encode() + END + b"\r\n"


def _write_stream(mount: Mountpoint) -> str:
    lat_deg, lon_deg = mount.lat_lon_deg or (0, 0)
    carrier = 2 if mount.has_observations else 0
    fields = [
        *("STR", mount.name, mount.identifier, mount.format, mount.messages, carrier, mount.systems),
        *("streamion", mount.country, f"{lat_deg:.2f}", f"{lon_deg:.2f}"),
        *(int(mount.needs_gga), int(mount.is_network_solution), "streamion", "none"),
        *("B" if mount.needs_login else "N", "N", 0, ""),
    ]
    return ";".join(_printable(str(part)).replace(";", ",") for part in fields) + "\r\n"
