"""Single-frequency positions by RTKLIB's `rnx2rtkp`: an outside judge of maps, and of our own positioning."""

import gzip
import re
import subprocess
from pathlib import Path

import hatanaka
import numpy as np
from ncompress import decompress as uncompress

from streamion.formats.names import station_name
from streamion.gnss.signals import satellite_name
from streamion.gnss.time import SECOND_MS, WEEK_MS, gps_calendar

OPTIONS = """\
pos1-posmode=single
pos1-frequency=l1
pos1-elmask=15
pos1-navsys=1
pos1-sateph=brdc
pos1-tropopt=saas
out-solformat=xyz
out-timesys=gpst
out-timeform=tow
out-outhead=off
"""


def spp_rms_m(ionex, observations, navigation, positions, from_ms, workdir):
    """3-D RMS over all stations, every 5 minutes: GPS L1, 15 degrees, Saastamoinen, broadcast orbits.

    `ionex` is a map's path, or None for Klobuchar. `positions` has the truth by station name. Files
    may be compressed; they are unpacked into `workdir`, so later calls on that folder are faster.
    """
    errors_m = spp_errors_m(ionex, observations, navigation, positions, from_ms, workdir)
    return float(np.sqrt(np.mean(np.sum(np.concatenate(list(errors_m.values())) ** 2, axis=1))))


def spp_errors_m(ionex, observations, navigation, positions, from_ms, workdir):
    """By station, the x, y and z error of each fix."""
    errors_m = {}
    for path in map(Path, observations):
        name = station_name(path.name)
        errors_m[name] = solve(ionex, path, navigation, from_ms, workdir)[1] - np.array(positions[name])
    return errors_m


def solve(ionex, observation, navigation, from_ms, workdir):
    """The times and positions of one station's fixes."""
    workdir = Path(workdir).resolve()
    workdir.mkdir(parents=True, exist_ok=True)
    options = OPTIONS + "pos1-ionoopt=brdc\n"
    if ionex is not None:
        short_name = workdir / "maps0000.00i"  # RTKLIB ignores a map whose name ends otherwise
        short_name.write_bytes(_plain(Path(ionex).read_bytes()))
        options = OPTIONS + f"pos1-ionoopt=ionex-tec\nfile-ionofile={short_name}\n"
    (workdir / "options.conf").write_text(options)
    start = gps_calendar(from_ms).strftime("%Y/%m/%d %H:%M:%S").split()
    inputs = [_unpacked(Path(observation), workdir, ".obs"), _unpacked(Path(navigation), workdir, ".nav")]
    command = ["rnx2rtkp", "-k", workdir / "options.conf", "-ti", "300", "-ts", *start, *inputs]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    rows = np.array([line.split()[:5] for line in done.stdout.splitlines() if line[:1] != "%"], float)
    assert len(rows), f"rnx2rtkp gave no position for {observation}: {done.stderr[-300:]}"
    return (rows[:, 0] * WEEK_MS + np.round(rows[:, 1]) * SECOND_MS).astype(np.int64), rows[:, 2:]


def broadcast_states(navigation, satellites, times_ms, code_m, workdir):
    """Where RTKLIB puts one system's satellites when they sent `code_m`, from its trace of a made-up file.

    By time and satellite: the signal's flight (s), x, y, z (m; zeros without an ephemeris) and clock (s).
    """
    workdir, names = Path(workdir).resolve(), [satellite_name(each) for each in satellites]
    system = names[0][0]
    header = {
        "RINEX VERSION / TYPE": f"{'3.04':>9}{'':11}{'OBSERVATION DATA':20}M",
        "SYS / # / OBS TYPES": f"{system}    1 {'C2I' if system == 'C' else 'C1C'}",
        "END OF HEADER": "",
    }
    lines = [f"{text:60}{label}" for label, text in header.items()]
    for time_ms in times_ms:
        lines.append(f"> {gps_calendar(time_ms):%Y %m %d %H %M %S}.0000000  0{len(names):3}")
        lines += [f"{name}{code_m:14.3f}" for name in names]
    (workdir / "made.obs").write_text("\n".join(lines) + "\n")
    inputs = [workdir / "made.obs", _unpacked(Path(navigation), workdir, ".nav")]
    command = ["rnx2rtkp", "-p", "0", "-sys", system, "-x", "4", "-o", workdir / "made.pos", *inputs]
    subprocess.run(command, capture_output=True, check=True)
    trace = (workdir / "made.pos.trace").read_text("latin-1")
    found = re.findall(r":([\d.]+) sat= *\d+ rs= *(\S+) +(\S+) +(\S+) dts= *(\S+)", trace)
    states = np.array(found, float).reshape(len(times_ms), len(names), 5)
    states[..., 0] = (np.array(times_ms)[:, None] % 60_000 / SECOND_MS - states[..., 0]) % 60
    states[..., 4] *= 1e-9
    return states


def _unpacked(path, workdir, suffix):
    target = workdir / (path.name + suffix)
    if not target.exists() or target.stat().st_mtime < path.stat().st_mtime:
        target.write_bytes(hatanaka.decompress(path.read_bytes()))
    return target


def _plain(data):
    if data.startswith(b"\x1f\x8b"):
        return gzip.decompress(data)
    return uncompress(data) if data.startswith(b"\x1f\x9d") else data
