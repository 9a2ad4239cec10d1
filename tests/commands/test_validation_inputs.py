import numpy as np
import pytest

from streamion.commands.validation_inputs import HeldOutData


@pytest.mark.slow
@pytest.mark.parametrize(("name", "warned"), [("phase-sign", True), ("code-1ms-off", False)])
def test_a_faulty_file_gives_the_samples_of_the_clean_one(data, caplog, name, warned):
    def phase_tecu(name):
        held_out = HeldOutData(0, [])
        for each in (name, "nav"):
            held_out.read(data / f"cases/{each}.rnx.gz")
        return held_out.samples()["BELE"][1].phase_tecu

    clean_tecu = phase_tecu("clean")
    assert len(clean_tecu) > 1300 and np.array_equal(phase_tecu(name), clean_tecu)
    assert ("BELE: its phases have the opposite sign" in caplog.text) == warned


def test_a_dated_log_has_the_name_that_a_run_gives_it(data, tmp_path):
    log = tmp_path / "STR2_2018-07-12.rtcm3.gz"
    log.symlink_to(data / "cases/qzss-l1cb/right/STR2.rtcm3.gz")
    held_out = HeldOutData(0, [])
    held_out.read(log)
    assert list(held_out.samples()) == ["STR2"]
