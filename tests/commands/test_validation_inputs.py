import numpy as np
import pytest

from streamion.commands.validation_inputs import Evidence


@pytest.mark.slow
@pytest.mark.parametrize(("name", "warned"), [("phase-sign", True), ("code-1ms-off", False)])
def test_a_faulty_file_gives_the_samples_of_the_clean_one(data, caplog, name, warned):
    def phase_tecu(name):
        evidence = Evidence(0, [])
        for each in (name, "nav"):
            evidence.read(data / f"cases/{each}.rnx.gz")
        return evidence.samples()["BELE"][1].phase_tecu

    clean_tecu = phase_tecu("clean")
    assert len(clean_tecu) > 1300 and np.array_equal(phase_tecu(name), clean_tecu)
    assert ("BELE: its phases have the opposite sign" in caplog.text) == warned
