"""Small RINEX observation files, and the ways in which editors save a text."""

import codecs
from datetime import datetime, timedelta

from streamion.gnss.time import gps_ms

START = datetime(2024, 3, 1)
START_MS = gps_ms(START)
POSITION_M = (4027881.5, 306998.5, 4919499.0)

SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "lower case": lambda text: text.lower().encode(),
    "stripped": lambda text: "\n".join(line.rstrip() for line in text.split("\n")).encode(),
    "padded": lambda text: "".join(line.ljust(90) + "\n" for line in text.splitlines()).encode(),
    "double spaced": lambda text: text.replace("\n", "\n\n").encode(),
    "blank lines around": lambda text: f"\n\n{text}\n \n".encode(),
    "no last line end": lambda text: text.rstrip("\n").encode(),
}


def labelled(text, label):
    return f"{text:60}{label}\n"


def position_line(position_m):
    return labelled("".join(f"{value:14.4f}" for value in position_m), "APPROX POSITION XYZ")


def receiver_line(name):
    return labelled(f"{'1234':20}{name:20}1.0", "REC # / TYPE / VERS")


def types_3(system, kinds):
    return labelled(f"{system}  {len(kinds.split()):3d} {kinds}", "SYS / # / OBS TYPES")


def types_2(kinds):
    kinds = [f"{kind:>6}" for kind in kinds.split()]
    lines = [
        f"{len(kinds) if at == 0 else '':>6}" + "".join(kinds[at : at + 9]) for at in range(0, len(kinds), 9)
    ]
    return "".join(labelled(line, "# / TYPES OF OBSERV") for line in lines)


def header(*lines, version=3.04):
    return "".join(
        [
            labelled(f"{version:9.2f}{'':11}{'OBSERVATION DATA':20}M", "RINEX VERSION / TYPE"),
            labelled("TEST", "MARKER NAME"),
            receiver_line("FIRST RECEIVER"),
            position_line(POSITION_M),
            *lines,
            labelled("", "END OF HEADER"),
        ]
    )


def field(value):
    """None is blank; a pair is a value and its loss-of-lock indicator."""
    value, flag = value if isinstance(value, tuple) else (value, " ")
    return " " * 16 if value is None else f"{value:14.3f}{flag} "


def _calendar(at_s):
    moment = START + timedelta(seconds=at_s)
    return f"{moment:%Y %m %d %H %M}{moment.second + moment.microsecond / 1e6:11.7f}"


def epoch_3(at_s, flag=0, **records):
    body = "".join((name + "".join(map(field, values))).rstrip() + "\n" for name, values in records.items())
    return f"> {_calendar(at_s)}  {flag}{len(records):3d}\n{body}"


def epoch_2(at_s, flag=0, **records):
    names = list(records)
    listed = ("\n" + " " * 32).join("".join(names[at : at + 12]) for at in range(0, len(names), 12))
    body = "".join(
        "".join(map(field, values[at : at + 5])).rstrip() + "\n"
        for values in records.values()
        for at in range(0, len(values), 5)
    )
    return f" {_calendar(at_s)[2:]}  {flag}{len(records):3d}{listed}\n{body}"


def event(flag, *lines, version=3):
    return (f">{'':30}" if version == 3 else " " * 28) + f"{flag}{len(lines):3d}\n" + "".join(lines)


def simple_3(epochs=3):
    body = (epoch_3(30 * at, G05=[2.1e7 + at, 1.1e8 + at], G12=[2.2e7, -1.2e8]) for at in range(epochs))
    return header(types_3("G", "C1C L1C")) + "".join(body)


def simple_2(epochs=3):
    """Each epoch ends with an empty line that is part of a record."""
    body = (
        epoch_2(
            30 * at,
            G05=[2.1e7 + at, 1.1e8, 45.0, 40.0, 9e7, 2.1e7],
            G12=[2.2e7, 1.2e8, 45.0, None, None, None],
        )
        for at in range(epochs)
    )
    return header(types_2("C1 L1 S1 S2 L2 P2"), version=2.11) + "".join(body)
