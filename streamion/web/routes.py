"""The API's routes that need an epoch. See docs/api.md."""

from collections.abc import Callable
from typing import NamedTuple

from streamion.outputs.payloads import Payload
from streamion.web import downloads, forecasts, indices, maps, monitors, network
from streamion.web.answers import Answer
from streamion.web.ionex_now import ionex_now
from streamion.web.newest import Scene
from streamion.web.query import Query


class Route(NamedTuple):
    make: Callable[[Scene, Query], Payload | Answer]
    parameters: tuple[str, ...] = ()
    is_current: bool = False
    """Without `time`, its answer is taken to hold now: a restarted run must not give a stored one."""
    is_slow: bool = False
    """It reads many files or rows."""


_SPAN = ("time", "hours")

ROUTES = {
    "coefficients": Route(maps.coefficients, ("time",), is_current=True),
    "times": Route(maps.times),
    "map": Route(maps.whole_map, ("time", "region"), is_current=True),
    "vtec": Route(maps.place, ("lat", "lon", "time", "region", "elevation", "azimuth"), is_current=True),
    "vtec/history": Route(maps.place_history, ("lat", "lon", *_SPAN, "region"), is_slow=True),
    "vtec/history.csv": Route(downloads.place_table, ("lat", "lon", *_SPAN, "region"), is_slow=True),
    "forecast": Route(forecasts.message),
    "forecast/map": Route(forecasts.whole_map, ("time",)),
    "forecast/vtec": Route(forecasts.place, ("lat", "lon")),
    "magnetic-equator": Route(maps.magnetic_equator),
    "stations": Route(network.stations, ("time",)),
    "stations/{station}/arcs": Route(network.arcs, _SPAN, is_slow=True),
    "stations/{station}/arcs.csv": Route(downloads.arcs_table, _SPAN, is_slow=True),
    "pierce-points": Route(network.pierce_points, ("time",)),
    "alerts": Route(monitors.alerts, _SPAN),
    "quality": Route(monitors.quality, _SPAN, is_slow=True),
    "indices": Route(indices.of_regions, _SPAN, is_slow=True),
    "space-weather": Route(indices.space_weather, _SPAN, is_slow=True),
    "ionex": Route(downloads.ionex, (*_SPAN, "region"), is_slow=True),
    "ionex/now": Route(ionex_now, is_current=True, is_slow=True),
}
