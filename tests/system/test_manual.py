"""Every `streamion` command in the manual is run, among small stand-ins for the files that it names."""

import glob
import re
import shlex
import shutil
from datetime import date
from pathlib import Path

import pytest

from streamion.gnss.time import parse_utc
from streamion.simulate.receivers import Imperfections
from streamion.simulate.simulation import Simulation
from streamion.simulate.sites import worldwide_sites
from tests.support.archives import Mirror, days_ago
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Running, caster, streamion
from tests.support.recordings import write_recordings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
RUN_ELSEWHERE = {"one-receiver.md"}  # on a serial port, in test_one_receiver.py
SERVERS = {"run": "streams are up", "demo": "streams are up", "view": "http://127", "caster": "Serving on"}
LISTENERS = {"run": "--http", "demo": "--http", "view": "--http", "caster": "--listen"}


def commands(page):
    """Lines with [optional] parts are synopses, and are run without them."""
    blocks = re.findall(r"^```(?:sh)?\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    lines = (
        line for block in blocks for line in block.replace("\\\n", " ").replace(" && ", "\n").splitlines()
    )
    return [re.sub(r" \[.*\]", "", line) for line in lines if line.startswith("streamion ")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                target
            )


@pytest.fixture(scope="module")
def files(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    sites = dict(zip(["ALGO", "BRUX", "WTZR", "PERT"], worldwide_sites(4).values(), strict=True))
    simulation = Simulation(
        sites, parse_utc("2020-01-01T05:50"), systems="G", imperfections=Imperfections(c1w_share=1)
    )
    write_recordings(folder / "obs", simulation, 80)
    for name in ("rinex", "rinex-and-orbits", "bad-day"):
        shutil.copytree(folder / "obs", folder / name)
    (folder / "orbits").mkdir()
    (folder / "obs/EPH.rtcm3").rename(folder / "orbits/EPH.rtcm3")
    for name in (
        "2020-001/reference/codg0010.20i.Z",
        "2020-001/orbits/brdc0010.20n.gz",
        "ionex/igsg3000.14i.gz",
    ):
        shutil.copy(data / name, folder / Path(name).name.replace("14i.gz", "14i"))
    streamion("replay", "bad-day", cwd=folder)
    shutil.copy(next(folder.glob("out/maps/*.INX")), folder / "out/maps/MAP.INX")
    return folder


@pytest.fixture(scope="module")
def url():
    with caster("--simulate", "--stations", 4) as address:
        yield address


@pytest.fixture(scope="module")
def broker(program, tmp_path_factory):
    with Mosquitto(program("mosquitto"), tmp_path_factory.mktemp("broker")) as running:
        yield running.url


@pytest.fixture(scope="module")
def mirror(data):
    with Mirror(data) as archives:
        for day in (days_ago(0), days_ago(1), days_ago(21), date(2024, 5, 10), date(2024, 5, 11)):
            archives.stock(day)
        yield archives


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if commands(page) and page.name not in RUN_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_its_commands_run(page, files, url, broker, mirror, tmp_path):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    if not any("out/" in line or "view out" in line for line in commands(page)):
        shutil.rmtree(tmp_path / "out")
    (tmp_path / "streamion.toml").write_text(f'[[streams]]\nurl = "{url}/*"\n')
    for line in commands(page):
        line = re.sub(r"(caster\.example\.org|HOST|127\.0\.0\.1):2101", url.removeprefix("ntrip://"), line)
        words = shlex.split(line.replace("mqtt://127.0.0.1:1883", broker), comments=True)[1:]
        arguments = [path for word in words for path in sorted(glob.glob(word, root_dir=tmp_path)) or [word]]  # noqa: PTH207
        assert not [word for word in arguments if "://" in word and "127.0.0.1" not in word], line
        env = mirror.env(tmp_path) if words[0] == "fetch" or {"--online", "--hourly"} & {*words} else None
        if words[0] not in SERVERS:
            streamion(*arguments, cwd=tmp_path, env=env)
            continue
        with Running(*arguments, LISTENERS[words[0]], "127.0.0.1:0", cwd=tmp_path, env=env) as server:
            server.says("http://127" if {"--role", "--hourly", "--watch"} & {*words} else SERVERS[words[0]])
            server.stop()
