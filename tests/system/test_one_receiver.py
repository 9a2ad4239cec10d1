"""A receiver on a serial port, which is a pseudo-terminal here."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

from streamion.base.arrays import runs
from streamion.formats.files import read_file
from streamion.formats.ionex import read_ionex
from streamion.formats.rinex.observations import read_observations
from streamion.formats.rtcm.encode import Msm7Encoder
from streamion.formats.rtcm.frames import FrameReader
from streamion.gnss.time import parse_utc
from tests.support.archives import BKG, Mirror
from tests.support.excerpts import excerpt
from tests.support.processes import Running, streamion
from tests.support.rtcm_streams import recorded
from tests.support.serial_port import SerialPort
from tests.support.watched import Watched

pytestmark = pytest.mark.slow

GUIDE = Path(__file__).parents[2] / "docs/guides/one-receiver.md"


def test_a_ublox_is_read_whenever_it_is_plugged_in_and_one_message_asks_for_ephemerides(data, tmp_path):
    """Two thirds of its recording are UBX and NMEA."""
    recording, options = recorded(data, "ublox_base_msm7"), ("--date", "2022-02-08", "--background", "none")
    halves = recording[: len(recording) // 2], recording[len(recording) // 2 :]
    with (
        SerialPort(tmp_path / "ttyACM0") as port,
        Watched(tmp_path, f"serial://{port.path}?baud=460800", *options) as service,
    ):
        frames = 0
        for half in halves:
            service.look_until(lambda sight: "no such port" in sight.streams["TTYACM0"]["reason"])
            port.plug_in()
            port.chatter_until_heard(service)
            port.send(half)
            frames += len(FrameReader().feed(half))
            service.look_until(lambda sight, frames=frames: sight.streams["TTYACM0"]["frames"] == frames)
            port.unplug()
        service.reached(parse_utc("2022-02-08T08:44:12"))
        sight = service.look_until(lambda sight: sight.logged("ephemerides"))
        service.stop()
    assert frames >= 1105 and len(sight.logged("WARNING", "unplugged")) >= 1
    assert sight.stations["TTYACM0"]["lat_deg"] == pytest.approx(32.0658, abs=0.001)
    [message] = sight.logged("WARNING", "ephemeri")
    assert "--online" in message and "1019" in message


def test_the_guide_leads_to_a_number_and_a_report(data, program, tmp_path):
    """The receiver sends 40 real minutes of BRUX's observations, and neither a position nor ephemerides."""
    program("mosquitto_sub")
    run, subscribe, report = map(shlex.split, re.findall(r"```sh\n(.*)\n```", GUIDE.read_text()))
    text = "".join(excerpt(next(data.glob("2020-001/obs/BRUX*")), 10, 11))
    cells, encoder = read_observations(text.encode("latin-1")).observations, Msm7Encoder()
    epochs = [encoder.encode(cells.take(rows)) for _, rows in runs(cells.time_ms)][:81]
    with SerialPort(tmp_path / "ttyACM0") as port, Mirror(data) as mirror:
        mirror.put(f"{BKG}/BRDC/2020/001/", "2020-001/orbits/brdc0010.20n.gz")
        port.plug_in()
        arguments = [word.replace("/dev/ttyACM0", str(port.path)) for word in run[1:]]
        arguments += ["--date", "2020-01-01", "--background", "none", "--http", "127.0.0.1:0"]
        with Running(*arguments, env=mirror.env(tmp_path), cwd=tmp_path) as service:
            port.chatter_until_heard(service)
            port.send(b"".join(epochs))
            service.solved(81)
            subscribe[subscribe.index("1883")] = service.says(r"MQTT: mqtt://127\.0\.0\.1:(\d+)")[1]
            said = json.loads(subprocess.check_output(subscribe, timeout=300))
            [station] = service.json("/api/v1/stations")["stations"]
            service.stop()
    code = read_ionex(read_file(data / "2020-001/reference/codg0010.20i.Z")).maps
    code_tecu = code.vtec_at(parse_utc(said["time"]), *np.radians([50.61, 4.36]))
    assert (station["lat_deg"], station["lon_deg"]) == pytest.approx((50.798, 4.359), abs=0.001)
    assert said["vtec_tecu"] == pytest.approx(code_tecu, abs=2 * said["sigma_tecu"])
    assert said["roti_tecu_min"] < 0.2
    streamion(*report[1:], cwd=tmp_path)
    assert "ROOF" in (tmp_path / "roof.html").read_text()
