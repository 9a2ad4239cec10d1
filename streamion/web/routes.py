"""The API's routes. After a change, `make reference` renews the manual's page."""

from collections.abc import Callable
from typing import NamedTuple

from streamion.payloads import Payload
from streamion.web import downloads, forecasts, indices, maps, monitors, network
from streamion.web.answers import Answer
from streamion.web.ionex_now import ionex_now
from streamion.web.newest import RunData
from streamion.web.query import Query


class Route(NamedTuple):
    """A GET route. The server and the OpenAPI description are both made from these."""

    summary: str
    answer: str
    """A media type, a name in `schemas/api.json`, or `<name>-message` for the MQTT message of that schema."""
    make: Callable[[RunData, Query], Payload | Answer] | None = None
    """What makes the answer. None for the routes that need no epoch, which `PageServer` answers itself."""
    parameters: tuple[str, ...] = ()
    is_current: bool = False
    """Whether an answer without `time` is taken to hold now. A restarted run must not give a stored one."""
    is_slow: bool = False
    """Whether it reads many files or rows."""


_PLACE, _SPAN, _FILE = ("lat", "lon"), ("time", "hours"), "text/plain"
_HISTORY = (*_PLACE, *_SPAN, "region")

ROUTES = {
    "status": Route("State, problems and staleness", "status"),
    "events": Route("The status, pushed as server-sent events", "text/event-stream"),
    "coefficients": Route(
        "The spherical harmonics: the newest while valid, else the stored ones of the five minutes to `time`",
        "coefficients-message",
        maps.coefficients,
        ("time",),
        is_current=True,
    ),
    "times": Route("The times that have a map", "times", maps.times),
    "map": Route(
        "The newest map at or before `time`, by at most the step between maps",
        "map",
        maps.whole_map,
        ("time", "region"),
        is_current=True,
    ),
    "vtec": Route(
        "That map's values at a place, and the delay along a ray",
        "vtec",
        maps.place,
        (*_PLACE, "time", "region", "elevation", "azimuth"),
        is_current=True,
    ),
    "vtec/history": Route("A place over time", "vtec-history", maps.place_history, _HISTORY, is_slow=True),
    "vtec/history.csv": Route(
        "A place over time as a table; without `time`, with its forecast",
        _FILE,
        downloads.place_table,
        _HISTORY,
        is_slow=True,
    ),
    "forecast": Route("The next 24 hours, as harmonics", "forecast-message", forecasts.message),
    "forecast/map": Route("The forecast's map for any time in it", "map", forecasts.whole_map, ("time",)),
    "forecast/vtec": Route("The forecast at a place", "forecast-vtec", forecasts.place, _PLACE),
    "magnetic-equator": Route("The dip equator", "magnetic-equator", maps.magnetic_equator),
    "stations": Route("Each station's health and biases", "stations", network.stations, ("time",)),
    "streams": Route("Each stream's connection", "streams"),
    "stations/{station}/arcs": Route("A station's slant TEC", "arcs", network.arcs, _SPAN, is_slow=True),
    "stations/{station}/arcs.csv": Route(
        "Those epochs with every stored column", _FILE, downloads.arcs_table, _SPAN, is_slow=True
    ),
    "pierce-points": Route(
        "Where the rays cross the shell", "pierce-points", network.pierce_points, ("time",)
    ),
    "alerts": Route("Active and recent alerts", "alerts", monitors.alerts, _SPAN),
    "quality": Route("dSTEC and position errors", "quality", monitors.quality, _SPAN, is_slow=True),
    "indices": Route("Each region's indices", "indices", indices.of_regions, _SPAN, is_slow=True),
    "space-weather": Route(
        "Kp, X-rays and F10.7", "space-weather", indices.space_weather, _SPAN, is_slow=True
    ),
    "ionex": Route(
        "The span's maps as IONEX, without biases", _FILE, downloads.ionex, (*_SPAN, "region"), is_slow=True
    ),
    "ionex/now": Route(
        "The last six hours' maps, continued to two hours past now",
        _FILE,
        ionex_now,
        is_current=True,
        is_slow=True,
    ),
    "files": Route("The run's daily files", "files"),
    "files/{name}": Route("One of those, or a slant TEC file. Nothing else is served", _FILE),
    "openapi.json": Route("This API's description", "application/json"),
}
