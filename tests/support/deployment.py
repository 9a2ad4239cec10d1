"""Containers and units as local processes: their own commands, settings and files, moved under one folder."""

import contextlib
import getpass
import json
import os
import re
import shlex
import sys
from dataclasses import dataclass, field
from pathlib import Path

from tests.support.mosquitto import free_port
from tests.support.shards import AnyRole

ROOT = Path(__file__).parents[2]
SECRETS = {
    name: f"{name.lower()}: $ecret 'x'"
    for name in re.findall(r"^(\w+)=", (ROOT / "services" / "env.example").read_text(), re.MULTILINE)
}
_PLACES = r"/(?:etc/streamion|var/lib/streamion|var/cache/streamion|mosquitto/config|tmp)\b"


@dataclass
class Workload:
    """`files` are by their path inside, and `writable` lists the folders that may be written."""

    name: str
    command: list[str]
    env: dict[str, str]
    files: dict[str, str]
    writable: list[str] = field(default_factory=list)


def image():
    """The last stage of the Dockerfile, by instruction."""
    text = (ROOT / "services" / "Dockerfile").read_text().replace("\\\n", "")
    stage = dict(re.findall(r"^([A-Z]+) (.*)$", text[text.rindex("\nFROM ") :], re.MULTILINE))
    env = dict(pair.split("=", 1) for pair in shlex.split(stage["ENV"]) if not pair.startswith("PATH="))
    return stage | {"ENV": env} | {key: json.loads(stage[key]) for key in ("ENTRYPOINT", "CMD")}


class Site(contextlib.ExitStack):
    """Every host name becomes loopback, and every port to listen on a free one."""

    def __init__(self, folder, caster_url, cache):
        super().__init__()
        self.folder, self.broker_port, self._cache = folder, free_port(), cache
        self._started = []
        self._addresses = {
            "ntrip://caster.example.org:2101": caster_url,
            "/BCEP00BKG0": "/EPH",
            "mosquitto:1883": f"127.0.0.1:{self.broker_port}",
            "listener 1883 0.0.0.0": f"listener {self.broker_port} 127.0.0.1\nuser {getpass.getuser()}",
            "0.0.0.0:8080": "127.0.0.1:0",
            "0.0.0.0:2102": "127.0.0.1:0",
        }

    def start(self, workload):
        root = self.folder / workload.name

        def moved(text):
            text = re.sub(_PLACES, lambda place: f"{root}{place[0]}", text)
            for old, new in self._addresses.items():
                text = text.replace(old, new)
            assert "0.0.0.0" not in text and not re.search(r"^[^#]*example\.org", text, re.MULTILINE)
            return text

        for folder in ["/home", *workload.writable]:
            Path(f"{root}{folder}").mkdir(parents=True, exist_ok=True)
        for path, text in workload.files.items():
            Path(moved(path)).parent.mkdir(parents=True, exist_ok=True)
            Path(moved(path)).write_text(moved(text))
        env = {name: moved(value) for name, value in workload.env.items()}
        if (cache := env.get("STREAMION_CACHE")) and Path(cache).parent.is_dir() and not Path(cache).exists():
            Path(cache).symlink_to(self._cache)  # IRI grids take seconds
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
        env |= {"PATH": path, "HOME": f"{root}/home", "XDG_CACHE_HOME": "", "XDG_CONFIG_HOME": ""}
        self._started.append(workload)
        command = list(map(moved, workload.command))
        return self.enter_context(AnyRole(command=command, env=env, cwd=root / "home"))

    def stray_files(self):
        """What a read-only root would have refused."""
        return [
            inside
            for workload in self._started
            for path in (self.folder / workload.name).rglob("*")
            if not path.is_dir()
            and (inside := f"/{path.relative_to(self.folder / workload.name)}") not in workload.files
            and not inside.startswith(tuple(workload.writable))
        ]
