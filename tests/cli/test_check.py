import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from typer.testing import CliRunner

from streamion.cli import app
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Running, streamion

pytestmark = pytest.mark.slow

PASSWORD = "s3cret-word"


@pytest.fixture(scope="module")
def caster():
    login = {"STREAMION_CASTER_USER": "me", "STREAMION_CASTER_PASSWORD": PASSWORD}
    with Running("caster", "--simulate", "--stations", 5, "--listen", "127.0.0.1:0", env=login) as process:
        yield process.says(r"ntrip://(127\.0\.0\.1:\d+)")[1]


@pytest.fixture
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def receiver():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204 if self.path == f"/{PASSWORD}" else 404)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.url = [], f"http://127.0.0.1:{server.server_port}/{PASSWORD}"
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


@pytest.fixture
def check(tmp_path, caster):
    def run(*flags, mounts=("*", "EPH"), password=PASSWORD, top='background = "none"', tables="", status=0):
        streams = "".join(f'[[streams]]\nurl = "ntrip://me:{password}@{caster}/{each}"\n' for each in mounts)
        path = tmp_path / "c.toml"
        path.write_text(f'out = "out"\n{top}\n{streams}{tables}')
        result = CliRunner().invoke(app, ["check", str(path), *flags], catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert PASSWORD not in result.output and not (tmp_path / "out").is_dir()
        return result.output

    return run


def line(output, start):
    [found] = [each for each in output.splitlines() if " ".join(each.split()).startswith(start)]
    return found


def test_a_good_config_passes_and_posts_an_alert_only_when_asked(check, program, receiver, tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path, credentials=("us", PASSWORD)) as broker:
        tables = f'[mqtt]\nurl = "{broker.url}"\nuser = "us"\npassword = "{PASSWORD}"\n'
        output = check(top="", tables=f'{tables}[webhook]\nurl = "{receiver.url}"')
    assert "6 to open, and data flows from EPH, SIM001, SIM002" in line(output, "ok caster")
    assert "passes a message on" in line(output, "ok broker") and "pyiri" in line(output, "ok background")
    assert "warning" not in output and not receiver.posts
    check("--test-alert", mounts=["EPH"], tables=f'[webhook]\nurl = "{receiver.url}"')
    assert [(post["id"], post["simulated"]) for post in receiver.posts] == [("test", True)]


def test_wrong_passwords_and_a_wrong_webhook_are_all_named_at_once(check, program, receiver, tmp_path):
    with Mosquitto(program("mosquitto"), tmp_path, credentials=("us", "other")) as broker:
        tables = f'[webhook]\nurl = "{receiver.url}-not"'
        url = broker.url.replace("//", f"//us:{PASSWORD}@")
        output = check("--test-alert", "--mqtt", url, password=PASSWORD + "2", tables=tables, status=1)
    assert "password" in line(output, "PROBLEM caster") and "password" in line(output, "PROBLEM broker")
    assert "404" in line(output, "PROBLEM webhook") and "3 to mend" in output


def test_what_does_not_answer_is_named_and_the_rest_is_still_tried(check, closed_port):
    nobody = f"127.0.0.1:{closed_port}"
    tables = f'[[streams]]\nurl = "ntrip://{nobody}/*"\n[mqtt]\nurl = "mqtt://{nobody}"\n'
    output = check(mounts=["EPH"], tables=f'{tables}[webhook]\nurl = "http://{nobody}/{PASSWORD}"', status=1)
    assert "refused" in line(output, f"PROBLEM caster {nobody}") and line(output, "ok caster")
    assert line(output, "PROBLEM broker") and line(output, "PROBLEM webhook")


def test_a_typo_among_many_mountpoints_and_missing_ephemerides_are_found(check):
    mounts = ["SIM001", "SIM002", "SIM003", "SIM04"]
    output = check(mounts=mounts, top='background = "none"\nmonitor = ["BRUX"]', status=1)
    assert "SIM04" in line(output, "PROBLEM caster") and "SIM04" in line(output, "warning positions")
    assert "BRUX" in line(output, "warning monitor")
    output = check(mounts=["SIM001", "SIM002"], tables="[connections]\nmax_connections = 1", status=1)
    assert "add a stream" in line(output, "PROBLEM ephemerides") and "only 1" in line(
        output, "PROBLEM caster"
    )


def test_files_folders_and_logins_that_will_not_do_are_named(check, tmp_path):
    (tmp_path / "out").write_text("a file")
    top = 'background = "none"\norbits = ["lost.sp3"]\npriors = ["c.toml"]'
    tables = (
        '[ssr]\nuser = "rover"\n[[streams]]\nurl = "ntrip://127.0.0.1:1/A"\npassword_env = "NOT_SET_ANYWHERE"'
    )
    output = check(mounts=[], top=top, tables=tables, status=1)
    assert "lost.sp3" in line(output, "PROBLEM files") and "IONEX" in line(output, "PROBLEM priors")
    assert "cannot write" in line(output, "PROBLEM out") and "password" in line(output, "PROBLEM ssr")
    assert "NOT_SET_ANYWHERE" in line(output, "PROBLEM stream 1")


def test_orbit_files_count_only_for_their_own_day(check, data):
    path = next(data.rglob("WUM*2020001*SP3*"))
    top = f'background = "none"\norbits = ["{path}"]'
    assert "hold none" in line(check(mounts=["SIM001"], top=top, status=1), "warning orbits")
    assert line(check(mounts=["SIM001"], top=top + "\ndate = 2020-01-01"), "ok orbits")


def test_a_bad_config_exits_with_2(tmp_path):
    (tmp_path / "c.toml").write_text(f'[mqtt]\npasword = "{PASSWORD}"')
    output = streamion("check", tmp_path / "c.toml", status=2)
    assert "line 2" in output and PASSWORD not in output
