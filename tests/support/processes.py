"""The real `streamion` command, run to its end or kept running."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

COMMAND = [sys.executable, "-m", "streamion"]
PATIENCE_S = float(os.environ.get("STREAMION_TEST_PATIENCE_S", 300))


def streamion(*arguments, status=0, env=None, cwd=None):
    """Returns standard output and error together, having checked the exit status."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd,
    )
    assert "Traceback" not in done.stdout, done.stdout
    assert done.returncode == status, done.stdout
    return done.stdout


def wait_for(condition, explain=lambda: "", patience_s=PATIENCE_S):
    deadline = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain\n{explain()}"
        time.sleep(0.05)
    return result


class Running:
    """`with Running("run", ...) as service`. It is killed at the end unless `stop` came first."""

    def __init__(self, *arguments, command=COMMAND, env=None, cwd=None):
        handle, name = tempfile.mkstemp(prefix="streamion-log-")
        self._log = Path(name)
        self.process = subprocess.Popen(
            [*command, *map(str, arguments)],
            stdout=handle,
            stderr=handle,
            env=os.environ | (env or {}),
            cwd=cwd,
        )
        os.close(handle)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self._log.unlink()

    @property
    def log(self):
        return self._log.read_text()

    def until(self, condition, patience_s=PATIENCE_S):
        def met():
            ended = self.process.poll() is not None
            result = condition()
            assert result or not ended, f"it ended with status {self.process.returncode}\n{self.log}"
            return result

        return wait_for(met, lambda: self.log, patience_s)

    def says(self, pattern):
        return self.until(lambda: re.search(pattern, self.log))

    def get(self, route):
        """Status and text of an HTTP request to the service."""
        address = self.says(r"page and metrics: (http://\S+)/")[1]
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address + route) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def json(self, route):
        status, text = self.get(route)
        assert status == 200, text
        return json.loads(text)

    def metric(self, name):
        """`name` without the prefix, with its labels as they are served. None if it is absent."""
        found = re.search(rf"^streamion_{re.escape(name)} (\S+)$", self.get("/metrics")[1], re.MULTILINE)
        return float(found[1]) if found else None

    def solved(self, epochs):
        self.until(lambda: self.metric("epochs_total") >= epochs)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE_S) == 0, self.log
        assert "Traceback" not in self.log, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextlib.contextmanager
def caster(*arguments):
    """`streamion caster` on a free port. Gives its `ntrip://` address."""
    with Running("caster", *arguments, "--listen", "127.0.0.1:0") as process:
        yield process.says(r"ntrip://127\.0\.0\.1:\d+")[0]
