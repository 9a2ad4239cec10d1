"""The API's answers about indices: the regions', and those of the Sun and the magnetic field."""

from streamion.alerts.results import GRADIENT_BANDS_MM_KM
from streamion.gnss.space_weather import INDICES
from streamion.gnss.time import iso_utc
from streamion.payloads import Payload
from streamion.store.series import INDEX_NAMES
from streamion.store.space_weather import read_space_weather
from streamion.web.maps import window_ms
from streamion.web.newest import RunData
from streamion.web.query import Query


def of_regions(run: RunData, query: Query) -> Payload:
    """The regions' indices. One that came or went within the span has nulls for the rest of it."""
    samples = [each for each in run.folder.samples(*window_ms(run, query)) if "indices" in each]
    regions: dict[str, Payload] = {}
    for row, sample in enumerate(samples):
        stored = sample["indices"]
        for column, name in enumerate(stored["region"]):
            if name not in regions:
                regions[name] = {"name": name} | {index: [None] * len(samples) for index in INDEX_NAMES}
            for index in stored.keys() & INDEX_NAMES:
                regions[name][index][row] = stored[index][column]
    return {
        "simulated": run.newest.simulated,
        "time": [sample["time"] for sample in samples],
        "regions": list(regions.values()),
        "gradient_bands": [
            {"name": name, "from_mm_km": least} for name, least in GRADIENT_BANDS_MM_KM.items()
        ],
    }


def space_weather(run: RunData, query: Query) -> Payload:
    start_ms, end_ms = window_ms(run, query)
    weather = read_space_weather(run.folder.path, start_ms, end_ms + 1)
    every = {index: weather.series(index) for index in INDICES}
    return {
        index: {"time": list(map(iso_utc, series)), "value": list(series.values())}
        for index, series in every.items()
    }
