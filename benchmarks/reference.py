"""The reference run through `streamion replay`, with the IRI grids cached."""

import tempfile
from pathlib import Path

from benchmarks.commands import measure_command
from streamion.gnss.time import HOUR_MS, parse_utc
from streamion.iri.background import open_background


def run(data: Path) -> dict[str, float]:
    background, day = open_background("pyiri"), data / "2020-001"
    for hour in range(25):
        background.prepare(parse_utc("2020-01-01") + hour * HOUR_MS)
    inputs = [*sorted(day.glob("obs/*.crx.gz")), day / "orbits", data / "stations/igs20P2131_wocov.snx.gz"]
    with tempfile.TemporaryDirectory() as out:
        return measure_command(
            "replay", *inputs, "--monitor", "ALGO,BOAV,BOR1,BRAZ,BREW,BRUX,BSHM", "--out", out
        )
