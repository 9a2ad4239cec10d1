"""Real data and outside programs. Without them a test skips; in CI that skip is a failure."""

import logging
import os
import shutil
import signal
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command under test compiles the package anew
os.environ["STREAMION_MIRROR"] = "http://127.0.0.1:9"  # a closed port: no download leaves the machine

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from streamion.cli.log import FoldingHandler  # noqa: E402

# A shell starts background jobs with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

ROOT = Path(__file__).parent.parent
OFFLINE = (
    "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def fresh_logging():
    """A command that ran in this process has left its log level and its handler behind."""
    logging.getLogger("streamion").setLevel(logging.NOTSET)
    for handler in logging.root.handlers[:]:
        if isinstance(handler, FoldingHandler):
            logging.root.removeHandler(handler)


@pytest.fixture
def folded_log():
    """Call it for the lines that a command would have logged so far."""
    lines = []
    handler = FoldingHandler(lines.append, clock_s=lambda: 0)
    logging.root.addHandler(handler)
    logging.getLogger("streamion").setLevel(logging.INFO)
    return lambda: handler.flush() or lines


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("STREAMION_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}: set STREAMION_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def program():
    """Call it with a program's name to get its path."""

    def find(name):
        path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
        return path or pytest.skip(f"{name} is not installed")

    return find


@pytest.fixture(scope="module")
def browser(program):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program("chromium"), args=OFFLINE.split())
        yield chromium
        chromium.close()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _fail_skip_in_ci((yield))


def _fail_skip_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip fails in CI: {report.longrepr}"
    return report
