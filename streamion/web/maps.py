"""The API's answers about maps and places."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import lru_cache

import numpy as np

from streamion.alerts.roti import roti_over
from streamion.base.arrays import Floats
from streamion.estimator.solution import Solution
from streamion.gnss.geodesy import CODE_SHELL, from_geodetic, lat_lon_rad, subsolar_point
from streamion.gnss.maps import IONEX_GRID, ONLY_IRI_SHARE
from streamion.gnss.published import PublishedModel, RegionLayer
from streamion.gnss.signals import delay_m_per_tecu
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import iso_utc, parse_utc, to_utc
from streamion.iri.background import open_background
from streamion.payloads import Payload, map_payload, number, numbers, regional_payload, slant_payload
from streamion.scores.dstec import MARK_MS
from streamion.store.layers import LAYER_NAMES, UPPER_SHELL, Layers, upper_shell_tecu
from streamion.web.newest import LiveEpoch, RunData
from streamion.web.query import ApiError, Query, quoted

_L1_M_PER_TECU = delay_m_per_tecu()
_DECIMALS = dict.fromkeys(LAYER_NAMES, 2) | {"departure_percent": 1, "roti_tecu_min": 3}
_OF_A_REGION = ("vtec_tecu", "sigma_tecu", "background_tecu", "iri_share")
_DIP_EQUATOR_WITHIN_DEG = 30


def coefficients(run: RunData, query: Query) -> Payload:
    newest, time_ms = run.newest, query.time_ms
    status = newest.status
    if time_ms is None or parse_utc(status["time"]) <= time_ms <= parse_utc(status["valid_until"]):
        return newest.coefficients
    if message := run.folder.coefficients_at(time_ms):
        return message
    raise ApiError(404, f"no coefficients are stored for the time {iso_utc(time_ms)}", "time")


def times(run: RunData, _: Query) -> Payload:
    newest_ms = run.newest.map_ms
    return {
        "times": [*(iso_utc(each) for each in run.folder.marks() if each < newest_ms), iso_utc(newest_ms)]
    }


def whole_map(run: RunData, query: Query) -> Payload:
    layers, solution = layers_asked_for(run, query), live_solution(run, query)
    if solution:
        payload = regional_payload(solution, query.region) if query.region else map_payload(solution)
    else:
        payload = _head(run, layers)
        payload |= {"region": query.region, "correction_tecu": None, "indices": None} if query.region else {}
    names = _OF_A_REGION if query.region else LAYER_NAMES
    return grid_payload(layers, [name for name in names if name not in payload]) | payload


def grid_payload(layers: Layers, names: Sequence[str] = LAYER_NAMES) -> Payload:
    """The named layers, and what is needed to draw them."""
    lat_deg, lon_deg = np.degrees(subsolar_point(layers.time_ms))
    return {
        "height_km": CODE_SHELL.height_km,
        "grid": {key: float(value) for key, value in asdict(layers.grid).items()},
        **{name: numbers(_layer(layers, name), _DECIMALS[name]) for name in names},
        "only_iri_share": ONLY_IRI_SHARE,
        "sun": {"lat_deg": number(lat_deg, 2), "lon_deg": number(lon_deg, 2)},
    }


def place(run: RunData, query: Query) -> Payload:
    layers = layers_asked_for(run, query)
    values = {name: column[0] for name, column in _at_place([layers], query).items()}
    return _head(run, layers) | _where(query) | values | _along_ray(run, query)


def place_history(run: RunData, query: Query) -> Payload:
    start_ms, end_ms = window_ms(run, query)
    newest = run.newest
    live = isinstance(newest, LiveEpoch) and start_ms <= newest.time_ms <= end_ms
    series = stored_series(run, query, start_ms, min(end_ms, newest.time_ms - live))
    if live and isinstance(newest, LiveEpoch):
        series.append(_live(newest.solution, query.region))
    head = {
        "simulated": newest.simulated,
        **_where(query),
        "time": [iso_utc(each.time_ms) for each in series],
        "state": [each.state for each in series],
    }
    return head | _at_place(series, query)


def magnetic_equator(run: RunData, _: Query) -> Payload:
    year = to_utc(run.newest.time_ms).year
    return {"year": year, "lon_deg": numbers(IONEX_GRID.lon_deg, 1), "lat_deg": _dip_equator_deg(year)}


def window_ms(run: RunData, query: Query) -> tuple[int, int]:
    end_ms = query.time_ms or run.newest.time_ms
    return end_ms - query.span_ms, end_ms


def live_solution(run: RunData, query: Query) -> Solution | None:
    """The newest solution, if that is what the query is about."""
    if isinstance(run.newest, LiveEpoch):
        solution = run.newest.solution
        if query.time_ms is None or solution.time_ms <= query.time_ms <= solution.valid_until_ms:
            return solution
    return None


def stored_series(run: RunData, query: Query, start_ms: int, end_ms: int) -> list[Layers]:
    """The stored maps of that span: the world's, or those of the query's region."""
    _check_region(run, query)
    worlds = run.folder.layers(start_ms, end_ms)
    return [layers for world in worlds if (layers := _stored(run, world, query.region))]


def place_rad(query: Query) -> tuple[float, float]:
    """The query's latitude and longitude: geocentric, as the grids are."""
    lat_rad, _ = lat_lon_rad(from_geodetic(np.radians(query.lat_deg), 0.0))
    return float(lat_rad), float(np.radians(query.lon_deg))


def _along_ray(run: RunData, query: Query) -> Payload:
    """Slant TEC and delay from the messages, as a subscriber has them."""
    if query.direction_deg is None:
        return {}
    model = PublishedModel.read(coefficients(run, query))
    if query.region and (solution := live_solution(run, query)):
        model = replace(model, region=RegionLayer.read(regional_payload(solution, query.region)))
    elif query.region:
        layers = run.folder.region_layers_at(model.time_ms + -model.time_ms % MARK_MS)
        model = replace(model, region=layers.get(query.region))
    elevation_deg, azimuth_deg = query.direction_deg
    angles_deg = query.lat_deg, query.lon_deg, elevation_deg, azimuth_deg
    ray = Sightlines.from_degrees(query.time_ms or model.time_ms, *angles_deg)
    return {"elevation_deg": elevation_deg, "azimuth_deg": azimuth_deg} | slant_payload(model, ray)


def layers_asked_for(run: RunData, query: Query) -> Layers:
    _check_region(run, query)
    if solution := live_solution(run, query):
        return _live(solution, query.region)
    time_ms = query.time_ms or run.newest.map_ms
    world = run.folder.layers_at(time_ms)
    if layers := world and _stored(run, world, query.region):
        return layers
    raise ApiError(404, f"no map is stored for the time {iso_utc(time_ms)}: see /api/v1/times", "time")


def _check_region(run: RunData, query: Query) -> None:
    if query.region is not None and query.region not in run.newest.regions:
        known = ", ".join(run.newest.regions) or "none"
        raise ApiError(400, f"region is {quoted(query.region)}: this run has {known}", "region")


def _live(solution: Solution, region: str | None) -> Layers:
    ionosphere = solution.regional[region] if region else solution.map
    values = {name: getattr(ionosphere, name) for name in _OF_A_REGION}
    if not region:
        values[UPPER_SHELL] = upper_shell_tecu(solution)
        values |= {name: getattr(solution.anomalies, name) for name in LAYER_NAMES if name not in values}
    world = _live(solution, None) if region else None
    return Layers(solution.time_ms, values, solution.quality, ionosphere.grid, world)


def _stored(run: RunData, world: Layers, region: str | None) -> Layers | None:
    return run.folder.regional_layers(region, world) if region else world


def _layer(layers: Layers, name: str) -> Floats:
    if name in layers.values or layers.world is None:
        return layers.values[name]
    return layers.world.grid.sample(layers.world.values[name], *layers.grid.nodes_rad)


def _head(run: RunData, layers: Layers) -> Payload:
    status = run.newest.status if layers.time_ms == run.newest.time_ms else {}
    return {
        "time": iso_utc(layers.time_ms),
        "state": status.get("state", layers.state),
        "simulated": run.newest.simulated,
        "valid_until": status.get("valid_until") if isinstance(run.newest, LiveEpoch) else None,
    }


def _where(query: Query) -> Payload:
    return {"lat_deg": query.lat_deg, "lon_deg": query.lon_deg, "region": query.region}


def _at_place(series: list[Layers], query: Query) -> Payload:
    lat_rad, lon_rad = place_rad(query)
    rows = np.array([[_sample(layers, name, lat_rad, lon_rad) for name in LAYER_NAMES] for layers in series])
    columns: dict[str, Floats] = dict(zip(LAYER_NAMES, rows.reshape(-1, len(LAYER_NAMES)).T, strict=True))
    return {name: numbers(column, _DECIMALS[name]) for name, column in columns.items()} | {
        "l1_delay_m": numbers(columns["vtec_tecu"] * _L1_M_PER_TECU, 3),
        "l1_delay_sigma_m": numbers(columns["sigma_tecu"] * _L1_M_PER_TECU, 3),
    }


def _sample(layers: Layers, name: str, lat_rad: float, lon_rad: float) -> float:
    grid, values = layers.grid, layers.values.get(name)
    if values is None:
        world = layers.world if name in (*_OF_A_REGION, "roti_tecu_min") else None
        inside = world and np.isfinite(_sample(layers, "vtec_tecu", lat_rad, lon_rad))
        return _sample(world, name, lat_rad, lon_rad) if world and inside else np.nan
    if name == "roti_tecu_min":
        return roti_over(values, lat_rad, lon_rad)
    if name != "gradient_mm_km":  # that is measured in scattered cells, so it is never interpolated
        return float(grid.sample(values, lat_rad, lon_rad))
    column = round((np.degrees(lon_rad) - grid.west_deg) % 360 / grid.lon_step_deg)
    return float(values[np.argmin(np.abs(grid.lat_deg - np.degrees(lat_rad))), column])


@lru_cache(maxsize=4)
def _dip_equator_deg(year: int) -> list[float]:
    rows = np.flatnonzero(np.abs(IONEX_GRID.lat_deg) <= _DIP_EQUATOR_WITHIN_DEG)[::-1]
    dip_rad = open_background("none").inclination_rad(year)[rows]
    return [round(float(np.interp(0, column, IONEX_GRID.lat_deg[rows])), 2) for column in dip_rad.T]
