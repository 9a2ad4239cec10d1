"""The examples in the manual's pages."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
GUIDES, REFERENCE = ROOT / "docs/guides", ROOT / "docs/reference"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def lines(page, program):
    """The page's shell lines that start that program."""
    return [line for line in "".join(blocks(page, "sh")).splitlines() if line.startswith(f"{program} ")]


def arguments(line):
    return shlex.split(line, comments=True)[1:]
