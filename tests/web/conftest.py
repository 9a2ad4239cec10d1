import pytest

from tests.support.web import Served, story, write_run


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
