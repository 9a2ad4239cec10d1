"""The package as users get it. Dependencies are borrowed from this environment, to stay offline."""

import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.support.processes import Running

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder, program):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(folder, program):
    program("git")
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git clone")
    return f"git+file://{ROOT}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_it_installs_and_runs_outside_the_checkout(source, data, program, tmp_path):
    venv.create(tmp_path / "env")
    python, command = tmp_path / "env/bin/python", [tmp_path / "env/bin/streamion"]
    [packages] = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed")
    run(python, "-m", "pip", "install", *offline, source(tmp_path, program), cwd=tmp_path)
    assert str(packages) in run(python, "-c", "import streamion; print(streamion.__file__)", cwd=tmp_path)

    shutil.copy(data / "rtcm/obs/str2_msm4_22min.rtcm3.gz", tmp_path)
    run(*command, "replay", "str2_msm4_22min.rtcm3.gz", cwd=tmp_path)
    assert (tmp_path / "out/map.png").exists()
    with Running("demo", "--http", "127.0.0.1:0", command=command, cwd=tmp_path) as demo:
        demo.until(lambda: (demo.metric("rays_used_total") or 0) > 0)
        assert demo.json("/api/v1/coefficients")["simulated"] and "<html" in demo.get("/")[1]
        demo.stop()
