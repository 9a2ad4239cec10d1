import json
import zipfile

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.store.state import StateFolder


@pytest.fixture
def folder(tmp_path):
    with StateFolder(tmp_path) as state:
        yield state


def sample(number):
    return {"n": np.int64(number), "deep": [{"matrix": np.full((40, 40), number), "names": np.array(["é"])}]}


def test_state_comes_back_as_it_was(folder):
    assert folder.load("c") is None
    folder.save("c", sample(7) | {"nan": float("nan"), "none": None})
    state = folder.load("c")
    assert state["n"] == 7 and state["none"] is None and np.isnan(state["nan"])
    assert (state["deep"][0]["matrix"] == 7).all() and state["deep"][0]["names"].tolist() == ["é"]


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:5000], lambda b: b[:5000] + b"\xff" + b[5001:]]
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before_and_says_so(folder, damage):
    folder.save("c", sample(1))
    folder.save("c", sample(2))
    newest = folder.path / "c.zip"
    newest.write_bytes(damage(newest.read_bytes()))
    assert folder.load("c")["n"] == 1 and "c.zip is damaged" in folder.notice.text
    folder.save("c", sample(3))
    newest.unlink()
    assert folder.load("c")["n"] == 1


def test_with_none_sound_it_refuses_rather_than_start_cold(folder):
    (folder.path / "c.zip").write_bytes(b"junk")
    with pytest.raises(InputError, match="is damaged"):
        folder.load("c")


def test_a_failed_save_leaves_the_last_one(folder):
    folder.save("c", sample(1))
    with pytest.raises(ValueError, match="pickle"):
        folder.save("c", {"objects": np.array([object()])})
    assert folder.load("c")["n"] == 1


def test_a_newer_format_is_refused_and_left_alone(folder):
    with zipfile.ZipFile(folder.path / "c.zip", "w") as archive:
        archive.writestr("state.json", json.dumps({"format": 99, "state": {}}))
    with pytest.raises(InputError, match="newer streamion"):
        folder.load("c")
    assert (folder.path / "c.zip").exists()


def test_a_second_holder_is_refused(folder, tmp_path):
    with pytest.raises(InputError, match="another streamion is using"):
        StateFolder(tmp_path)
