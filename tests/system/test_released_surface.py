"""A program written against a release keeps working: what its manual shows stays.

At a release, `python -m tests.system.test_released_surface` adds the new names to `tests/stored`.
"""

import tempfile
from pathlib import Path

import pytest

from tests.support.surface import observe

pytestmark = pytest.mark.slow

STORED = Path(__file__).parents[1] / "stored"


def stored(name):
    return set((STORED / name).read_text().splitlines())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("surface")
    return folder / "out", observe(folder)


@pytest.mark.parametrize("kind", ["flag", "config", "route", "topic", "metric", "file", "python"])
def test_every_released_name_is_still_there(run, kind):
    released = {line for line in stored("surface.txt") if line.startswith(f"{kind} ")}
    assert released and sorted(released - run[1]) == []


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        surface = observe(Path(scratch))
    lines = sorted(surface | stored("surface.txt"))
    (STORED / "surface.txt").write_text("".join(f"{line}\n" for line in lines))
