"""A program written against a release keeps working: what its manual shows stays.

At a release, `python -m tests.system.test_released_surface` adds the manual's new names to `tests/stored`.
"""

import re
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


def shown_in_manual(lines):
    """The lines whose last name is a word of the manual. Files' names hold dates, so all of those stay."""
    pages = (Path(__file__).parents[2] / "docs").rglob("*.md")
    words = {word.removesuffix("_total") for page in pages for word in re.findall(r"\w+", page.read_text())}

    def last_name(line):
        return re.findall(r"[A-Za-z]\w*", re.sub(r" = .*| VALUE.*|\(0: self| (counter|gauge)$", "", line))[-1]

    return {line for line in lines if last_name(line) in words or re.fullmatch(r"file \S+", line)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        surface = observe(Path(scratch))
    lines = sorted(shown_in_manual(surface) | stored("surface.txt"))
    (STORED / "surface.txt").write_text("".join(f"{line}\n" for line in lines))
