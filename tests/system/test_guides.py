"""Three guides, followed to their results on free ports and short data.

The others are followed in test_arriving_files.py, test_one_receiver.py and test_manual.py.
"""

import gzip
import json
import re
import subprocess
import sys
from datetime import date

import pytest

from tests.support.archives import BKG, Mirror
from tests.support.excerpts import excerpt
from tests.support.manual import GUIDES, arguments, blocks, lines
from tests.support.processes import Running, streamion

pytestmark = pytest.mark.slow

CASTER, PAGE, ANY_PORT = "ntrip://127.0.0.1:2101", "http://127.0.0.1:8080", "127.0.0.1:0"


def curl(line, service):
    address = service.says(r"page and metrics: (http://\S+)/")[1]
    assert PAGE in line
    line = line.replace(PAGE, address).replace("curl", "curl --silent --noproxy 127.0.0.1")
    return subprocess.check_output(line, shell=True, text=True)


def python(code, folder, env=None):
    with Running(command=[sys.executable, "-c", code], cwd=folder, env=env) as program:
        assert program.process.wait() == 0, program.log
        return program.log


def test_an_rtk_network_gets_its_indices_and_a_report(program, tmp_path):
    program("curl")
    guide = GUIDES / "rtk-network.md"
    simulate, stations, check, run, report, replay, view = lines(guide, "streamion")
    (tmp_path / "network.csv").write_text(*blocks(guide, "csv"))

    def configure(caster, settings=""):
        url = caster.says(r"ntrip://127\.0\.0\.1:\d+")[0]
        [config] = blocks(guide, "toml")
        assert CASTER in config
        settings += 'background = "none"\n'
        (tmp_path / "streamion.toml").write_text(settings + config.replace(CASTER, url))
        return url

    simulate = (*arguments(simulate), "--listen", ANY_PORT)
    with Running(*simulate, cwd=tmp_path) as caster:
        assert "WURZ" in streamion(*arguments(stations.replace(CASTER, configure(caster))))
        assert "PROBLEM" not in streamion(*arguments(check), cwd=tmp_path)
    with Running(*simulate, "--date", "2025-03-20", "--speed", 240, cwd=tmp_path) as caster:
        configure(caster, "date = 2025-03-20\nfiles = { record = true }\n")
        with Running(*arguments(run), "--http", ANY_PORT, cwd=tmp_path) as service:
            service.solved(40)
            caster.kill()
            [indices] = json.loads("{" + curl(*lines(guide, "curl"), service) + "}").values()
            service.stop()
    assert 0 < indices["gradient_mm_km"] < 3 and 0 < indices["roti_tecu_min"] < 0.5
    streamion(*arguments(report), cwd=tmp_path)
    assert "home" in (tmp_path / "network.html").read_text()
    (tmp_path / "network/recordings").rename(tmp_path / "bad-day")
    streamion(*arguments(replay), "--interval", 300, cwd=tmp_path)
    with Running(*arguments(view), "--http", ANY_PORT, cwd=tmp_path) as viewer:
        viewer.says("http://127")


def test_the_corrections_reach_python_curl_and_str2str(program, tmp_path):
    """RTKLIB's part is followed in tests/web/test_ionex_now.py."""
    program("curl")
    guide = GUIDES / "corrections.md"
    simulate, run = lines(guide, "streamion")
    with Running(*arguments(simulate), "--listen", ANY_PORT) as caster:
        run = arguments(run.replace(CASTER, caster.says(r"ntrip://127\.0\.0\.1:\d+")[0]))
        with Running(
            *run, "--interval", 1, "--background", "none", "--http", ANY_PORT, cwd=tmp_path
        ) as service:
            service.solved(3)
            [code] = blocks(guide, "python")
            broker = service.says(r"MQTT: (mqtt://127\.0\.0\.1:\d+)")[1]
            printed = python(code.replace("mqtt://127.0.0.1:1883", broker), tmp_path)
            answer = json.loads(curl(lines(guide, "curl")[0], service))
            [record] = lines(guide, "str2str")
            record = record.replace("127.0.0.1:2102", service.says(r"(127\.0\.0\.1:\d+)/VTEC")[1])
            frames = tmp_path / "vtec.rtcm3"
            with Running(*arguments(record), command=[program("str2str")], cwd=tmp_path) as recorder:
                recorder.until(lambda: frames.exists() and b"\xd3" in frames.read_bytes())
            service.stop()
    delay_m, sigma_m = map(float, re.search(r"L1 delay: (\S+) m, sigma (\S+) m", printed).groups())
    assert sigma_m > 0 and delay_m == pytest.approx(answer["l1_slant_delay_m"], abs=sigma_m)


def test_research_goes_from_a_date_to_tables_maps_and_figures(data, tmp_path):
    """The archive has one real hour of each station."""
    guide = GUIDES / "research.md"
    fetch, replay, validate, *plots = map(arguments, lines(guide, "streamion"))
    calibrate, open_results = blocks(guide, "python")
    with Mirror(data) as mirror:
        mirror.stock(date(2020, 1, 1), stations=())
        for station in ("ALGO", "BOR1", "BRUX"):
            [path] = data.glob(f"2020-001/obs/{station}*")
            hour = "".join(excerpt(path, 10, 11)).encode("latin-1")
            mirror.files[f"{BKG}/obs/2020/001/{path.name}"] = gzip.compress(hour, 1)
        streamion(*fetch, cwd=tmp_path, env=mirror.env(tmp_path))
    streamion(*replay, "--interval", 120, cwd=tmp_path)
    assert "within 1000 km of 3" in streamion(*validate, cwd=tmp_path)
    printed = python(calibrate + open_results, tmp_path)
    assert 3 < float(re.search(r"^BRUX +(\S+)$", printed, re.MULTILINE)[1]) < 12  # CODE's map has about 7
    assert "stec_tecu" in printed and "NaN" not in printed
    for plot in plots:
        streamion(*plot, cwd=tmp_path)
    assert all((tmp_path / name).stat().st_size for name in ("map.png", "waves.svg", "export/maps.nc"))
