"""RINEX with the faults that only a file can have, through `streamion replay`."""

import gzip
import math

import pytest

from streamion.formats.rtcm.encode import encode_date, encode_ephemeris
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S, satellite_name
from streamion.gnss.time import MINUTE_MS, gps_calendar
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.receivers import Imperfections
from streamion.simulate.simulation import Simulation
from tests.support import products
from tests.support.processes import streamion
from tests.support.rtcm_streams import MS_M

pytestmark = pytest.mark.slow


def rinex(simulation, marker, code_jump_m, phase_jump_m):
    """A quarter of an hour of GPS, with the jumps from its middle on."""
    header = {
        "RINEX VERSION / TYPE": f"{'3.04':>9}{'':11}{'OBSERVATION DATA':20}G",
        "MARKER NAME": marker,
        "APPROX POSITION XYZ": "".join(f"{each:14.4f}" for each in simulation.sites["SIM001"]),
        "SYS / # / OBS TYPES": "G    4 C1C L1C C2W L2W",
        "END OF HEADER": "",
    }
    lines = [f"{text:60}{label}" for label, text in header.items()]
    for step, time_ms in enumerate(simulation.times_ms(15 * MINUTE_MS)):
        cells = simulation.observe(time_ms)["SIM001"]
        code_m, phase_m = (
            cells.code_m + code_jump_m * (step >= 15),
            cells.phase_m + phase_jump_m * (step >= 15),
        )
        cycles = phase_m * cells.frequency_hz / SPEED_OF_LIGHT_M_S
        lines.append(f"> {gps_calendar(time_ms):%Y %m %d %H %M %S}.0000000  0{len(cells) // 2:3}")
        for row in range(0, len(cells), 2):
            values = code_m[row], cycles[row], code_m[row + 1], cycles[row + 1]
            lines.append(satellite_name(cells.satellite[row]) + "".join(f"{each:14.3f}  " for each in values))
    return "\n".join(lines) + "\n"


def test_a_millisecond_added_to_every_code_leaves_slant_tec_alone_with_or_without_the_phases(tmp_path):
    noisy = Imperfections(
        flagged_slip_every_ms=None, silent_slip_every_ms=None, outage_every_ms=None, c1w_share=0
    )
    simulation = Simulation(1, DEMO_START_MS, systems="G", imperfections=noisy)
    for marker, jumps_m in {"NONE": (0, 0), "CODE": (MS_M, 0), "BOTH": (MS_M, MS_M)}.items():
        (tmp_path / marker).write_text(rinex(simulation, marker, *jumps_m))
    orbits = b"".join(map(encode_ephemeris, simulation.ephemerides(DEMO_START_MS)))
    (tmp_path / "orbits").write_bytes(encode_date(DEMO_START_MS) + orbits)
    streamion("replay", tmp_path, "--background", "none", "--out", tmp_path / "out")
    plain = products.slant_tec(tmp_path / "out", "NONE")
    for marker in ("CODE", "BOTH"):
        rows = products.slant_tec(tmp_path / "out", marker)
        assert len(rows) > 200 and [row["arc"] for row in rows] == [row["arc"] for row in plain]
        stec_tecu = [[float(row["stec_tecu"]) for row in each] for each in (rows, plain)]
        assert stec_tecu[0] == pytest.approx(stec_tecu[1], abs=0.02)


def test_a_comment_that_begins_like_a_label_is_only_a_comment(data, tmp_path):
    """It is repeated after the true record, where no later line would mend a misreading."""
    text = gzip.decompress((data / "2003-301/obs/brus3010.03o.gz").read_bytes())
    lines = text[: text.index(b" 03 10 28  1  0")].splitlines(keepends=True)
    [comment] = (line for line in lines if line.startswith(b"APPROX POSITION"))
    [record] = (line for line in lines if line[60:].startswith(b"APPROX POSITION"))
    lines.insert(lines.index(record) + 1, comment)
    (tmp_path / "first_hour").write_bytes(b"".join(lines))
    inputs = tmp_path / "first_hour", data / "2003-301/orbits/brdc3010.03n.gz"
    streamion("replay", *inputs, "--interval", 300, "--background", "none", "--out", tmp_path / "out")
    station = products.summary(tmp_path / "out")["stations"]["BRUS"]
    antenna_height_m = math.dist(station["position_m"], list(map(float, record[:60].split())))
    assert antenna_height_m == pytest.approx(3.9702) and station["rays_used"]
