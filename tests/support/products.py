"""Reading what a run wrote, with no help from the code that wrote it where that can be avoided."""

import csv
import json

import numpy as np

from streamion.formats.ionex import read_ionex


def summary(out):
    return json.loads((out / "summary.json").read_text())


def alerts(out):
    return [json.loads(line) for line in (out / "alerts.jsonl").read_text().splitlines()]


def slant_tec(out, station="*"):
    paths = sorted((out / "stec").glob(f"{station}_????-??-??.csv"))
    return [row for path in paths for row in csv.DictReader(path.read_text().splitlines())]


def maps(out):
    """VTEC by time, over all the days."""
    series = [read_ionex(path.read_bytes()).maps for path in sorted((out / "maps").glob("*.INX"))]
    return {
        time_ms: vtec
        for each in series
        for time_ms, vtec in zip(each.time_ms.tolist(), each.vtec_tecu, strict=True)
    }


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def product_bytes(out):
    paths = (
        path
        for path in sorted(out.rglob("*"))
        if path.is_file() and "state" not in path.relative_to(out).parts
    )
    return {str(path.relative_to(out)): path.read_bytes() for path in paths}
