"""RTCM for tests: real recordings, messages built bit by bit, and what pyrtcm and convbin make of them."""

import gzip
import subprocess
from datetime import date, datetime
from functools import cache

import numpy as np
from pyrtcm import RTCMMessage

from streamion.formats.rtcm.frames import FrameReader, frame, message_number
from streamion.gnss.observations import Observations, ObservedEpoch
from streamion.gnss.signals import frequency_hz, satellite_id, satellite_name, signal_id, signal_name
from streamion.gnss.time import WEEK_MS, from_utc, gps_calendar, gps_ms

MS_M = 299_792.458
DAY = from_utc(date(2024, 3, 13))
NOON = gps_ms(datetime(2024, 3, 13, 12))
RECORDINGS = {
    "bds_invalid_range": date(2019, 5, 2),
    "glo_day_rollover": date(2017, 7, 28),
    "legacy_1004_1012": date(2009, 12, 18),
    "legacy_msm5_msm7_together": date(2026, 7, 5),
    "oem729_msm7_allgnss": date(2022, 12, 13),
    "roma_msm5_45min": date(2026, 2, 6),
    "str1_msm7_weekroll": date(2018, 7, 14),
    "str2_msm4_22min": date(2018, 7, 12),
    "str2_msm4_weekroll": date(2018, 7, 14),
    "switch_legacy_msm": date(2018, 5, 23),
    "uscl_one_epoch": date(2024, 3, 13),
}
MSM_SYSTEMS = {107: "G", 108: "R", 109: "E", 111: "J", 112: "C"}


@cache
def recorded(data, name):
    """A file under rtcm/, by its name up to the first dot."""
    (path,) = (path for path in (data / "rtcm").glob(f"*/{name}.*") if ".txt" not in path.name)
    return gzip.decompress(path.read_bytes())


def payloads_of(stream, *numbers):
    return [one for one in FrameReader().feed(stream) if not numbers or message_number(one) in numbers]


def without(stream, *numbers):
    return b"".join(frame(one) for one in payloads_of(stream) if message_number(one) not in numbers)


def epochs_of(events):
    return [event for event in events if isinstance(event, ObservedEpoch)]


def bits_to_bytes(fields):
    text = "".join(f"{value % 2**width:0{width}b}" for value, width in fields)
    text += "0" * (-len(text) % 8)
    return int(text, 2).to_bytes(len(text) // 8)


def msm4(stamp, *, number=1074, more=False, cells=((5, 2), (5, 10)), whole_ms=70):
    """A payload with these (satellite, signal place) cells. Cell i has fine code i and fine phase -i."""
    satellites, signals = (sorted({cell[index] for cell in cells}) for index in (0, 1))
    fields = [(number, 12), (0, 12), (stamp % WEEK_MS if number != 1084 else stamp, 30), (more, 1), (0, 18)]
    fields += [(place in satellites, 1) for place in range(1, 65)]
    fields += [(place in signals, 1) for place in range(1, 33)]
    fields += [((satellite, signal) in cells, 1) for satellite in satellites for signal in signals]
    fields += [(whole_ms + index, 8) for index in range(len(satellites))] + [(512, 10)] * len(satellites)
    fields += [(index, 15) for index in range(len(cells))] + [(-index, 22) for index in range(len(cells))]
    return bits_to_bytes(fields + [(15, 4)] * len(cells) + [(0, 1)] * len(cells) + [(40, 6)] * len(cells))


def make_cells(time_ms, links, code_m, phase_m, lock_s=np.inf, channel=3, half_cycle=False):
    """Observations of links like `G05 1C`; the other arguments are one value or one for each link."""
    satellite = np.array([satellite_id(link[:3]) for link in links], np.int16)
    signal = np.array([signal_id(link[4:]) for link in links], np.int16)
    values = (
        time_ms,
        satellite,
        signal,
        code_m,
        phase_m,
        frequency_hz(satellite, signal, channel),
        lock_s,
        half_cycle,
    )
    kinds = Observations.DTYPES.values()
    return Observations(
        *(np.broadcast_to(v, len(links)).astype(k) for v, k in zip(values, kinds, strict=True))
    )


def links_of(cells):
    pairs = zip(cells.satellite.tolist(), cells.signal.tolist(), strict=True)
    return [f"{satellite_name(satellite)} {signal_name(signal)}" for satellite, signal in pairs]


def in_order(cells):
    return cells.take(np.lexsort((cells.signal, cells.satellite, cells.time_ms)))


def pyrtcm_cells(payload):
    """An MSM's cells as pyrtcm reads them: link, code, phase, lock indicator, half cycle."""
    said = vars(RTCMMessage(payload))
    system, fine = MSM_SYSTEMS[said["DF002"] // 10], said["DF002"] % 10 >= 6
    names = ("DF405", "DF406", "DF407", "DF420") if fine else ("DF400", "DF401", "DF402", "DF420")
    numbers = [place for place in range(1, 65) if said["DF394"] >> 64 - place & 1]  # pyrtcm names only some
    mask = f"{said['DF396']:0{said['NSat'] * said['NSig']}b}"
    owners = [place // said["NSig"] for place, digit in enumerate(mask) if digit == "1"]
    for index, owner in enumerate(owners, 1):
        whole, fraction = said[f"DF397_{owner + 1:02d}"], said[f"DF398_{owner + 1:02d}"]
        rough_ms = np.nan if whole == 255 else whole + fraction
        code, phase, lock, half = (said[f"{name}_{index:02d}"] for name in names)
        code_m = np.nan if code == -(2**-10) else (rough_ms + code) * MS_M
        phase_m = np.nan if phase == -(2**-8) else (rough_ms + phase) * MS_M
        assert said[f"CELLPRN_{index:02d}"] in (f"{numbers[owner] + 192 * (system == 'J'):03d}", "N/A")
        yield (
            f"{system}{numbers[owner]:02d} {said[f'CELLSIG_{index:02d}']}",
            code_m,
            phase_m,
            lock,
            bool(half),
        )


def convbin(program, stream, near_ms, folder, *options):
    """The RINEX observation and navigation texts that RTKLIB makes of a stream."""
    source, observations, navigation = (folder / name for name in ("in.rtcm3", "out.obs", "out.nav"))
    source.write_bytes(stream)
    near = gps_calendar(near_ms).strftime("%Y/%m/%d %H:%M:%S").split()
    command = [program("convbin"), "-r", "rtcm3", "-tr", *near, "-v", "3.04", *options]
    subprocess.run([*command, "-o", observations, "-n", navigation, source], check=True, capture_output=True)
    return tuple(path.read_text("latin-1") if path.exists() else "" for path in (observations, navigation))


def rinex_values(text):
    """From RINEX 3, by time and link: code in metres and phase in cycles."""
    header, _, body = text.partition("END OF HEADER")
    types, values = {}, {}
    for line in header.splitlines():
        if line[60:].startswith("SYS / # / OBS TYPES"):
            listed = types.setdefault(line[0], []) if line[0] != " " else list(types.values())[-1]
            listed += line[7:60].split()
    for line in body.splitlines()[1:]:
        if line.startswith(">"):
            parts = line[1:29].split()
            time_ms = parts and gps_ms(datetime(*map(int, parts[:5]))) + round(1000 * float(parts[5]))
        elif time_ms and line[0] in "GRECJ" and line[1:3].isdigit():
            for place, name in enumerate(types[line[0]]):
                if name[0] in "CL" and (field := line[3 + 16 * place : 17 + 16 * place].strip()):
                    values.setdefault((time_ms, f"{line[:3]} {name[1:]}"), [np.nan] * 2)[name[0] == "L"] = (
                        float(field)
                    )
    return values
