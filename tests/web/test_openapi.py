"""The API against its own description."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

from streamion.net.status import StreamStatus
from tests.support.schemas import closed

VARIANTS = {
    "/map": ["region=europe", "time=2024-03-20T12:30Z", "region=europe&time=2024-03-20T12:30Z"],
    "/vtec": ["elevation=30&azimuth=0", "region=europe&time=2024-03-20T12:30Z"],
    "/stations": ["time=2024-03-20T12:30Z"],
}
# Schemathesis cannot guess a station or a file. Nor can a schema say that an elevation needs an azimuth.
SCHEMATHESIS = """
[parameters]
"path.station" = "S001"
"path.name" = "stec/S001_2024-03-20.csv"

[checks.positive_data_acceptance]
enabled = false
"""


@pytest.mark.slow
def test_it_is_valid_openapi_and_describes_every_key_of_every_answer(site):
    site.streams.append(StreamStatus("S001", discarded={"too old": 1}))
    document, checked = site.get("openapi.json"), 0
    validate(document)
    for path, item in closed(document)["paths"].items():
        schema = item["get"]["responses"]["200"]["content"].get("application/json", {}).get("schema")
        place = "lat=47&lon=8&" * any(each["name"] == "lat" for each in item["get"]["parameters"])
        for query in ["", *VARIANTS.get(path, [])] if schema else []:
            answer = site.get(f"{path[1:].format(station='S001')}?{place}{query}")
            Draft202012Validator(schema | {"components": closed(document["components"])}).validate(answer)
            checked += 1
    assert checked > 20


@pytest.mark.slow
def test_schemathesis_finds_no_fault(live, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(SCHEMATHESIS)
    api = f"{live.url}api/v1"
    options = "--seed 1 --max-examples 8 --phases coverage,fuzzing --exclude-path /events --warnings off"
    options += " --suppress-health-check all --request-timeout 120 --generation-database none"
    result = subprocess.run(
        [
            Path(sys.executable).with_name("schemathesis"),
            "run",
            f"{api}/openapi.json",
            "--url",
            api,
            *options.split(),
        ],
        cwd=tmp_path,
        env=os.environ | {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    tested = live.get("openapi.json")["paths"].keys() - {"/events", "/openapi.json"}
    assert f"Tested: {len(tested)}" in result.stdout
