"""The header of a RINEX observation file, and which of its fields make up each signal."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from streamion.base.errors import InputError
from streamion.formats.columns import Lines
from streamion.gnss.geodesy import Position, antenna_position, is_on_earth
from streamion.gnss.observations import StationInfo
from streamion.gnss.signals import SYSTEMS, satellite_id

MAX_HEADER_LINES = 10_000
FIRST_LABEL = "RINEX VERSION / TYPE"
_TIME_SYSTEMS = ("GPS", "GAL", "QZS", "IRN", "BDT", "BDS", "GLO", "UTC")

# RINEX 2 does not say how a signal was tracked. Each of ours: its code type and its phase type.
# Of types joined by a slash the first that the file has is used: 2.12 gives the civil signals letters.
_RINEX_2_SIGNALS = {
    "G": {"1C": "CA/C1 LA/L1", "1W": "P1 L1", "1X": "CB LB"}
    | {"2W": "P2 L2", "2X": "CC/C2 LC/L2", "5X": "C5 L5"},
    "R": {"1C": "CA/C1 LA/L1", "1P": "P1 L1", "2P": "P2 L2", "2C": "CD/C2 LD/L2"},
    "E": {"1X": "C1 L1", "5X": "C5 L5", "6X": "C6 L6", "7X": "C7 L7", "8X": "C8 L8"},
    "C": {"2I": "C2 L2", "6I": "C6 L6", "7I": "C7 L7"},
    "J": {"1C": "CA/C1 LA/L1", "1X": "CB LB", "2X": "CC/C2 LC/L2", "5X": "C5 L5"},
}
_NOTHING = {"NONE", "NO", "NOT", "APPLIED", "N/A", "NA", "-", "UNKNOWN"}
_TYPES_LABELS = {"# / TYPES OF OBSERV": 2, "SYS / # / OBS TYPES": 3}


@dataclass(frozen=True, slots=True)
class Field:
    """A place in a satellite's record, and what its values must be divided by."""

    place: int
    scale: int


@dataclass(frozen=True, slots=True)
class SignalFields:
    name: str
    code: Field | None
    phase: Field | None


@dataclass(frozen=True)
class Layout:
    """The layout of a satellite's record. RINEX 2 has one list of types, filed here under every system."""

    version: float = 0.0
    types: dict[str, tuple[str, ...]] = field(default_factory=dict)
    scales: dict[tuple[str, str], int] = field(default_factory=dict)
    glonass_channels: dict[int, int] = field(default_factory=dict)
    miscounted: frozenset[str] = frozenset()
    """The systems for which the header announces another number of types than it lists."""
    applied_biases: tuple[str, ...] = ()
    """The `SYS / DCBS APPLIED` records that name a correction. Each starts with its system's letter."""

    @property
    def lines_per_record(self) -> int:
        return 1 if self.version >= 3 else -(-len(self.types["G"]) // 5)

    def locate(self, at: Field) -> tuple[int, int]:
        """The line within the record, and the column."""
        return (0, 3 + 16 * at.place) if self.version >= 3 else (at.place // 5, 16 * (at.place % 5))

    def signals(self, system: str) -> list[SignalFields]:
        if self.version >= 3:
            names = sorted({kind[1:] for kind in self.types.get(system, ()) if _is_range(kind)})
            kinds = {self._modern_name(system, name): f"C{name} L{name}" for name in names}
        else:
            kinds = _RINEX_2_SIGNALS[system]
            if "LA" not in self.types[system]:  # the one L1 phase goes with the civil code
                kinds = {name: both.replace("P1 L1", "P1 --") for name, both in kinds.items()}
        signals = [
            SignalFields(name, *(self._field(system, kind) for kind in both.split()))
            for name, both in kinds.items()
        ]
        return [signal for signal in signals if signal.code or signal.phase]

    def _field(self, system: str, choices: str) -> Field | None:
        kind = next((kind for kind in choices.split("/") if kind in self.types[system]), None)
        if kind is None:
            return None
        scale = self.scales.get((system, kind), self.scales.get((system, ""), 1))
        return Field(self.types[system].index(kind), scale)

    def _modern_name(self, system: str, name: str) -> str:
        """RINEX 3.02 put BeiDou B1I in band 1, which from 3.04 on is B1C."""
        if system != "C" or name[0] != "1":
            return name
        old_style = self.version < 3.04 and not any(kind[1:2] == "2" for kind in self.types[system])
        return "2" + name[1] if name[1] in "IQ" or (old_style and name[1] == "X") else name


def _is_range(kind: str) -> bool:
    return re.fullmatch(r"[CL][1-9][A-Z]", kind) is not None


@dataclass
class Header:
    """The header, as the event records so far have changed it."""

    layout: Layout = field(default_factory=Layout)
    info: StationInfo = field(default_factory=lambda: StationInfo(0))
    marker: str = ""
    marker_m: Position | None = None
    antenna_hen_m: tuple[float, ...] = (0.0, 0.0, 0.0)
    time_system: str = "GPS"
    step_s: float | None = None

    def update(self, lines: Lines, rows: Iterable[int]) -> None:
        records = _records(lines, rows)
        for row, label, parts in records:
            try:
                self._apply(label, parts)
            except (ValueError, IndexError) as error:
                cause = error if isinstance(error, InputError) else f"cannot read {parts[0].strip()!r}"
                raise InputError(f"line {row + 1}, {label}: {cause}") from None
        if not any(self.layout.types.values()):
            other = next((_TYPES_LABELS[label] for _, label, _ in records if label in _TYPES_LABELS), None)
            hint = f", but has those of RINEX {other}: correct the version in its first line" if other else ""
            raise InputError(
                f"its header lists no observation types for RINEX {self.layout.version:.2f}{hint}"
            )

    def _apply(self, label: str, parts: list[str]) -> None:
        text = parts[0]
        words = " ".join(parts).upper().split()
        match label:
            case "RINEX VERSION / TYPE":
                self._set_version(_version(words))
                self.time_system = {"R": "GLO", "C": "BDT"}.get(text[40].upper(), "GPS")
            case "# / TYPES OF OBSERV" if self.layout.version < 3:
                self._set_types(SYSTEMS, words[0], words[1:])
            case "SYS / # / OBS TYPES" if self.layout.version >= 3:
                self._set_types(words[0][0], text[1:6], " ".join(parts)[6:].upper().split())
            case "SYS / SCALE FACTOR":
                self._set_scale(words[0][0], text[1:6], " ".join(parts)[10:].upper().split())
            case "OBS SCALE FACTOR":
                self._set_scale(SYSTEMS, words[0], words[2:])
            case "GLONASS SLOT / FRQ #":
                channels = self.layout.glonass_channels | _glonass_channels(" ".join(parts).upper())
                self.layout = replace(self.layout, glonass_channels=channels)
            case "SYS / DCBS APPLIED" if words and words[0] in set(SYSTEMS) and set(words[1:]) - _NOTHING:
                records = (*self.layout.applied_biases, " ".join(words))
                self.layout = replace(self.layout, applied_biases=records)
            case "TIME OF FIRST OBS" if words and words[-1].isalpha():
                if words[-1] not in _TIME_SYSTEMS:
                    raise InputError(f"the time system {words[-1]} is not one of {', '.join(_TIME_SYSTEMS)}")
                self.time_system = words[-1]
            case "INTERVAL" if words and re.fullmatch(r"\d{1,5}(\.\d*)?", words[0]):
                self.step_s = float(words[0])
            case "MARKER NAME":
                self.marker = text.strip()
            case "MARKER TYPE" if words == ["NON_PHYSICAL"]:
                self.info = replace(self.info, virtual=True)
            case "APPROX POSITION XYZ":
                self.marker_m = _position_m(text)
                self._place_antenna()
            case "ANTENNA: DELTA H/E/N":
                self.antenna_hen_m = _antenna_offsets_m(text)
                self._place_antenna()
            case "REC # / TYPE / VERS":
                self.info = replace(self.info, receiver=_model(text))
            case "ANT # / TYPE":
                self.info = replace(self.info, antenna=_model(text))

    def _place_antenna(self) -> None:
        height_m, east_m, north_m = self.antenna_hen_m
        position_m = self.marker_m and antenna_position(self.marker_m, height_m, north_m, east_m)
        self.info = replace(self.info, position_m=position_m)

    def _set_version(self, version: float) -> None:
        if self.layout.version and (self.layout.version < 3) != (version < 3):
            raise InputError("RINEX 2 is joined to a later version: keep them in separate files")
        self.layout = Layout(version)

    def _set_types(self, systems: str, count: str, kinds: list[str]) -> None:
        miscounted = self.layout.miscounted - set(systems)
        if int(count) != len(kinds):
            if not kinds or not all(re.fullmatch(r"[A-Z][\dA-D][A-Z]?", kind) for kind in kinds):
                raise InputError(f"it announces {int(count)} observation types and lists {len(kinds)}")
            miscounted |= set(systems)
        types = self.layout.types | dict.fromkeys(systems, tuple(kinds))
        self.layout = replace(self.layout, types=types, miscounted=miscounted)

    def _set_scale(self, systems: str, factor: str, kinds: list[str]) -> None:
        if int(factor) not in (1, 10, 100, 1000):
            raise InputError(f"the factor {int(factor)} is not 1, 10, 100 or 1000")
        ours = [kind for kind in kinds or [""] if not kind or re.fullmatch(r"[CLP][1-9A-D][A-Z]?", kind)]
        scales = {(system, kind): int(factor) for system in systems if system in SYSTEMS for kind in ours}
        self.layout = replace(self.layout, scales=self.layout.scales | scales)


def label_of(line: str) -> str:
    return line[60:80].strip().upper()


def read_header(lines: Lines, header: Header, start: int = 0) -> int:
    """Put the header that begins at row `start` into `header`, and return the row after it."""
    rows = range(start, min(len(lines), start + MAX_HEADER_LINES))
    first = next((row for row in rows if label_of(lines.text(row)) == FIRST_LABEL), None)
    if first is None:
        raise InputError(f"it is not RINEX: no line has {FIRST_LABEL} from column 61 on")
    end = next((row for row in rows if label_of(lines.text(row)) == "END OF HEADER"), -1)
    if end < first:
        raise InputError(f"it is cut short, or has no END OF HEADER in its first {MAX_HEADER_LINES:,} lines")
    header.update(lines, range(first, end))
    return end + 1


def _records(lines: Lines, rows: Iterable[int]) -> list[tuple[int, str, list[str]]]:
    """Each record's first row, its label, and its text line by line."""
    records: list[tuple[int, str, list[str]]] = []
    for row in rows:
        line = lines.text(row)
        label, text = label_of(line), line[:60]
        if label in ("", "COMMENT"):
            continue
        is_list = "TYPES" in label or "SCALE" in label
        if is_list and text[:6].isspace() and records and records[-1][1] == label:
            records[-1][2].append(text)
        else:
            records.append((row, label, [text]))
    return records


def _version(words: list[str]) -> float:
    if not words[1].startswith("O"):
        raise InputError("it is RINEX, but not an observation file")
    if not 2 <= float(words[0]) < 5:
        raise InputError(f"version {words[0]} is not read: convert the file to RINEX 2, 3 or 4")
    return float(words[0])


def _glonass_channels(text: str) -> dict[int, int]:
    found = re.findall(r"(R[ 0][1-9]|R[1-9]\d) *([-+]?\d+)", text)
    return {satellite_id(name): int(channel) for name, channel in found if -7 <= int(channel) <= 13}


def _model(text: str) -> str | None:
    """A receiver's or antenna's model, in upper case so that another case is no change of equipment."""
    return text[20:40].strip().upper() or None


def _antenna_offsets_m(text: str) -> tuple[float, ...]:
    """Height, east and north. Blanks are zeros, and so are placeholders such as 9999."""
    offsets_m = [float(each) for each in re.findall(r"-?\d*\.?\d+", text)]
    return tuple(each if abs(each) < 100 else 0.0 for each in [*offsets_m, 0.0, 0.0, 0.0][:3])


def _position_m(text: str) -> Position | None:
    numbers = re.findall(r"-?\d{1,9}(?:\.\d*)?", text)
    if len(numbers) != 3:
        return None
    x, y, z = map(float, numbers)
    return (x, y, z) if is_on_earth((x, y, z)) else None
