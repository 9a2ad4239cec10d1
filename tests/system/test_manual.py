"""The manual is whole and current, and each `streamion` command in it runs among small stand-in files."""

import glob
import re
import runpy
import shutil
import tomllib
from datetime import date
from pathlib import Path

import pytest

from streamion import __version__
from streamion.config.model import Config
from streamion.gnss.time import parse_utc
from streamion.simulate.receivers import Imperfections
from streamion.simulate.simulation import Simulation
from streamion.simulate.sites import worldwide_sites
from tests.support.archives import Mirror, days_ago
from tests.support.manual import GUIDES, ROOT, arguments, blocks, lines
from tests.support.mosquitto import Mosquitto
from tests.support.processes import Running, caster, streamion
from tests.support.recordings import write_recordings

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
RUN_HERE = [page for page in PAGES if page.parent != GUIDES or page.name == "round-the-clock.md"]
SERVERS = {"run": "streams are up", "demo": "streams are up", "view": "http://127", "caster": "Serving on"}
LISTENERS = {"run": "--http", "demo": "--http", "view": "--http", "caster": "--listen"}


def commands(page):
    return lines(page, "streamion")


def exists(path, anchor):
    if not (anchor and path.exists()):
        return path.exists()
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]*))?\)", page.read_text())
    assert [(to, anchor) for to, anchor in links if not exists(page.parent / (to or page.name), anchor)] == []


def test_the_pages_that_other_files_name_exist():
    folders = ("streamion", "benchmarks", "dashboards", "examples", "k8s", "services")
    files = [path for name in folders for path in (ROOT / name).rglob("*") if path.is_file()]
    named = {
        (path.name, *found)
        for path in files
        if path.suffix != ".pyc"
        for found in re.findall(r"\b(docs/[\w/-]+\.md)(?:#([\w-]+))?", path.read_text("latin-1"))
    }
    assert named and [each for each in named if not exists(ROOT / each[1], each[2])] == []


def test_the_modules_and_tests_that_the_manual_names_exist():
    named = {name for page in PAGES for name in re.findall(r"[` ]([\w/]+/\w+\.(?:py|js))`", page.read_text())}
    assert (
        named
        and [name for name in named if not any(ROOT.glob(name)) and not any(ROOT.glob(f"streamion/{name}"))]
        == []
    )


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def test_the_generated_pages_are_current():
    for path, text in runpy.run_path(ROOT / "docs/make_reference.py")["pages"]().items():
        assert path.read_text() == text, "run `make reference`"


def test_every_released_name_is_shown():
    words = {word for page in PAGES for word in re.findall(r"\w+", page.read_text())}
    released = (ROOT / "tests/stored/surface.txt").read_text().splitlines()
    shown = [line for line in released if line.split()[0] in ("flag", "config", "route", "topic")]
    names = {name for line in shown for name in re.findall(r"\b[a-z]\w+", line)}
    assert len(names) > 200 and sorted(names - words) == []


def test_config_examples_are_valid():
    examples = [block for page in PAGES for block in blocks(page, "toml")]
    assert examples and all(Config.model_validate(tomllib.loads(each)) for each in examples)


def test_one_version_stands_everywhere():
    files = ["CHANGELOG.md", "CITATION.cff", "pyproject.toml", "services/Dockerfile", "services/compose.yaml"]
    paths = [*(ROOT / name for name in files), *ROOT.glob("k8s/overlays/*/kustomization.yaml")]
    for path in (*paths, GUIDES / "round-the-clock.md"):
        assert re.search(
            rf"(##|version:?|=|newTag:|streamion:) ?\"?{re.escape(__version__)}", path.read_text()
        ), path


@pytest.fixture(scope="module")
def files(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    sites = dict(zip(["ALGO", "BRUX", "WTZR", "PERT"], worldwide_sites(4).values(), strict=True))
    simulation = Simulation(
        sites, parse_utc("2020-01-01T05:50"), systems="G", imperfections=Imperfections(c1w_share=1)
    )
    write_recordings(folder / "obs", simulation, 80)
    (folder / "orbits").mkdir()
    (folder / "obs/EPH.rtcm3").rename(folder / "orbits/EPH.rtcm3")
    for name in (
        "2020-001/reference/codg0010.20i.Z",
        "2020-001/orbits/brdc0010.20n.gz",
        "ionex/igsg3000.14i.gz",
    ):
        shutil.copy(data / name, folder / Path(name).name.replace("14i.gz", "14i"))
    streamion("replay", "obs", "orbits", cwd=folder)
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
@pytest.mark.parametrize("page", [page for page in RUN_HERE if commands(page)], ids=lambda page: page.name)
def test_its_commands_run(page, files, url, broker, mirror, tmp_path):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    if not any("out/" in line or "view out" in line for line in commands(page)):
        shutil.rmtree(tmp_path / "out")
    (tmp_path / "streamion.toml").write_text(f'[[streams]]\nurl = "{url}/*"\n')
    for line in commands(page):
        line = re.sub(r"ntrips://(USER@)?HOST|ntrip://127\.0\.0\.1:2101", url, line)
        words = arguments(line.replace("mqtt://127.0.0.1:1883", broker))
        words = [path for word in words for path in sorted(glob.glob(word, root_dir=tmp_path)) or [word]]  # noqa: PTH207
        assert not [word for word in words if "://" in word and "127.0.0.1" not in word], line
        env = mirror.env(tmp_path) if words[0] == "fetch" or {"--online", "--hourly"} & {*words} else None
        if words[0] not in SERVERS:
            streamion(*words, cwd=tmp_path, env=env)
            continue
        with Running(*words, LISTENERS[words[0]], "127.0.0.1:0", cwd=tmp_path, env=env) as server:
            server.says("http://127" if {"--role", "--hourly"} & {*words} else SERVERS[words[0]])
            server.stop()
