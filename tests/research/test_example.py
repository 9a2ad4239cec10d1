import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

EXAMPLE = Path(__file__).parents[2] / "examples" / "flare.py"


@pytest.mark.slow
def test_the_example_shows_the_flare_on_the_day_side_alone(data, tmp_path):
    arguments = [data / "2003-301/obs", data / "2003-301/orbits", tmp_path / "flare.png"]
    done = subprocess.run([sys.executable, EXAMPLE, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rise_tecu = {name: float(rise) for name, rise in re.findall(r"(\w+): (\S+) TECU", done.stdout)}
    assert rise_tecu["ASC1"] > rise_tecu["BRUS"] > 10 and abs(rise_tecu["GARL"]) < 0.5
    assert imread(tmp_path / "flare.png")[..., :3].std(axis=-1).max() > 0.2  # it has coloured lines
