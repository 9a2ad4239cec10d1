"""`streamion run --online`, with the archives on loopback."""

import signal

import pytest

from streamion.formats.files import read_file
from tests.support.archives import BKG, CODE, EARTHDATA, SWPC, Mirror
from tests.support.excerpts import write_excerpt
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Running, caster

pytestmark = pytest.mark.slow

RECORDING = ("--online", "--date", "2020-01-01", "--interval", 120, "--background", "none")


@pytest.fixture
def mirror(data):
    with Mirror(data) as mirror:
        yield mirror


def run(mirror, folder, url, *arguments):
    where = ("--out", folder / "out", "--http", "127.0.0.1:0")
    return Running("run", *([f"{url}/*"] if url else []), *where, *arguments, env=mirror.env(folder))


def problems(service):
    return "\n".join(service.json("/api/v1/status")["problems"])


@pytest.fixture
def real_streams(data, mirror, tmp_path):
    """An hour of two stations, with no ephemerides. The archives have the day's orbits."""
    for station in ("ALGO00CAN", "BRUX00BEL"):
        write_excerpt(data / f"2020-001/obs/{station}_R_20200010000_01D_30S_MO.crx.gz", tmp_path / "in", 0, 1)
    mirror.put(f"{BKG}/BRDC/2020/001/", "2020-001/orbits/brdc0010.20n.gz")
    with caster(tmp_path / "in", "--speed", 0, "--interval", 120) as url:
        yield url


def test_streams_without_ephemerides_make_a_map_and_get_klobuchar_biases_and_f107(
    mirror, real_streams, tmp_path
):
    january = read_file(mirror.data / "2020-001/reference/P1P22001_ALL.DCB.Z")
    december = january.replace(b"YEAR 2020, MONTH 01", b"YEAR 2019, MONTH 12")
    mirror.files[f"{CODE}/CODE/2019/P1P21912_ALL.DCB.Z"] = december
    mirror.files[f"{SWPC}/products/summary/10cm-flux.json"] = (
        b'[{"flux":71,"time_tag":"2019-12-31T20:00:00"}]'
    )
    with run(mirror, tmp_path, real_streams, *RECORDING) as service:
        service.solved(25)
        assert service.json("/api/v1/status")["rays"]["used"] > 10
        assert "klobuchar" in service.get("/metrics")[1]
        lacking = {line.partition(":")[0] for line in problems(service).splitlines()}
        assert lacking >= {"alert history", "Kp"} and not lacking & {"orbits", "prior biases", "F10.7"}
        service.stop()
    assert ",,71" in (tmp_path / "out/space_weather/2019-12-31.csv").read_text()


def test_a_shard_gets_its_own_orbits(mirror, real_streams, program, tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path) as broker:
        flags = (*RECORDING, "--mqtt", broker.url, "--role")
        with (
            run(mirror, tmp_path, real_streams, *flags, "ingest"),
            run(mirror, tmp_path, None, *flags, "estimator") as estimator,
        ):
            estimator.solved(15)
            assert estimator.json("/api/v1/status")["rays"]["used"] > 10


def test_archives_that_fail_or_stall_are_named_and_stop_nothing_and_without_the_flag_none_is_asked(
    mirror, tmp_path
):
    mirror.fail("igs.bkg.bund.de", "stall")
    mirror.fail(SWPC, 503)
    (tmp_path / "netrc").write_text(f"machine {EARTHDATA} login ada password wrong\n")
    with caster("--simulate", "--stations", 4, "--interval", 1) as url:
        with run(mirror, tmp_path, url, "--interval", 1, "--background", "none") as service:
            service.solved(2)
            service.stop()
        assert not mirror.requests
        with run(mirror, tmp_path, url, "--interval", 1, "--background", "none", "--online") as service:
            service.until(lambda: "archive SWPC: it answers with status 503" in problems(service))
            assert mirror.stalled.is_set() and service.metric('problem{cause="archive",station=""}') == 1
            service.solved(service.metric("epochs_total") + 2)
            service.says("refused our login")
            assert len(mirror.asked(EARTHDATA)) == 1
            service.process.send_signal(signal.SIGHUP)
            service.until(lambda: len(mirror.asked(EARTHDATA)) == 2)
            service.stop()
