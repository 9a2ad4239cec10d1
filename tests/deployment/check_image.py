"""Our Dockerfile, built by buildah on a base from debootstrap, and run. `make check-deployment` runs this."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.deployment import ROOT
from tests.support.processes import Running, caster

pytestmark = pytest.mark.timeout(3600)

CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"


class Buildah:
    """It needs no daemon and no registry, and keeps its images in `folder`."""

    def __init__(self, program, folder):
        self.command = [program, "--storage-driver=vfs", f"--root={folder}/root", f"--runroot={folder}/run"]

    def __call__(self, *arguments):
        done = subprocess.run([*self.command, *arguments], capture_output=True, text=True, cwd=ROOT)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()


@pytest.fixture
def buildah(program, tmp_path):
    yield Buildah(program("buildah"), tmp_path / "images")
    shutil.rmtree(tmp_path / "images")


def build(buildah):
    rootfs = os.environ.get("STREAMION_TEST_ROOTFS") or pytest.skip("STREAMION_TEST_ROOTFS is not set")
    base = buildah("from", "scratch")
    buildah("add", base, Path(rootfs).resolve(), "/")
    buildah("add", base, CERTIFICATES, CERTIFICATES)  # so that pip trusts what this machine does
    buildah("config", "--env=PATH=/usr/sbin:/usr/bin:/sbin:/bin", base)
    buildah("commit", "--rm", base, "localhost/base")
    options = ["--isolation=chroot", "--pull-never", "--build-arg=BASE=localhost/base"]
    buildah("build", *options, "--file=services/Dockerfile", "--tag=localhost/streamion", ".")
    return json.loads(buildah("inspect", "--type=image", "localhost/streamion"))["OCIv1"]["config"]


def test_the_image_serves_a_map_as_its_own_user_and_writes_only_to_its_volume_and_tmp(buildah, tmp_path):
    image = build(buildah)
    container = buildah("from", "--pull-never", "localhost/streamion")
    root, volume, config = Path(buildah("mount", container)), tmp_path / "volume", tmp_path / "streamion.toml"
    shutil.copytree(root / "var/lib/streamion", volume)  # as Docker fills a new volume
    owner = (root / "var/lib/streamion").stat()
    os.chown(volume, owner.st_uid, owner.st_gid)
    before = set(root.rglob("*"))
    run = [*buildah.command, "run", "--isolation=chroot", f"--volume={volume}:/var/lib/streamion"]
    run += [f"--volume={config}:/etc/streamion/streamion.toml:ro"]
    run += [f"--env=STREAMION_MIRROR={os.environ['STREAMION_MIRROR']}", container, "--"]
    # The container shares this machine's network. The shell tells which process gets the SIGTERM.
    command = [word.replace("0.0.0.0:8080", "127.0.0.1:0") for word in image["Entrypoint"] + image["Cmd"]]
    with caster("--simulate", "--stations", 8, "--interval", 10) as url:
        listen = 'listen = "127.0.0.1:0"'
        config.write_text(
            f'interval_s = 10\n[[streams]]\nurl = "{url}/*"\n[mqtt]\n{listen}\n[ssr]\n{listen}\n'
        )
        config.chmod(0o644)
        with Running("sh", "-c", 'echo "pid $$" && exec "$@"', "sh", *command, command=run) as service:
            pid = int(service.says(r"pid (\d+)")[1])
            try:
                service.until(lambda: service.get("/readyz")[0] == 200)
                service.until(
                    lambda: any(each["satellites"] for each in service.json("/api/v1/stations")["stations"])
                )
                assert max(map(max, service.json("/api/v1/map")["vtec_tecu"])) > 5
                assert "<html" in service.get("/")[1]
                assert Path(f"/proc/{pid}").stat().st_uid == 10001
            finally:
                os.kill(pid, signal.SIGTERM)
            assert service.process.wait(120) == 0 and "Traceback" not in service.log, service.log
    assert (volume / "out/state/checkpoint.zip").stat().st_uid == 10001
    written = [path for path in set(root.rglob("*")) - before if path.lstat().st_uid == 10001]
    assert all(path.is_relative_to(root / "tmp") for path in written)
