from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from tests.support.processes import PATIENCE_S
from tests.support.web import Served, story, write_run

PATIENCE_MS = min(90, PATIENCE_S) * 1000

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="session")
def solutions():
    return story()


@pytest.fixture(scope="session")
def folder(solutions, tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("run"), solutions)


@pytest.fixture
def live(folder, solutions):
    """As after a restart: it has seen only the last solution, and the folder holds the rest."""
    with Served(folder, solutions[-1]) as served:
        yield served


@pytest.fixture
def finished(folder):
    with Served(folder, live=False) as served:
        yield served


@pytest.fixture(params=["live", "finished"])
def site(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def tab(browser, live):
    """`tab.open(served, fragment)` gives the page. It depends on `live` so as to close before that does.

    The test fails on a console error, or on a request to anywhere else.
    """
    contexts, errors = [], []

    def open_page(served, fragment="", *, drawn=True, **options):
        contexts.append(browser.new_context(**{"viewport": {"width": 1200, "height": 800}} | options))
        page = contexts[-1].new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.on(
            "console", lambda message: message.type in ("error", "warning") and errors.append(message.text)
        )
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda request: request.url.startswith(served.url) or errors.append(request.url))
        page.goto(f"{served.url}#{fragment}")
        if drawn:
            expect(page.locator("#map-title")).to_contain_text("UTC")
        return page

    def close():
        while contexts:
            contexts.pop().close()

    def forgive_outage():
        """At a test's end. An open page would go on asking the server that is gone."""
        close()
        errors[:] = [error for error in errors if "Failed to load resource" not in error]

    yield SimpleNamespace(open=open_page, close=close, forgive_outage=forgive_outage)
    close()
    assert errors == []
