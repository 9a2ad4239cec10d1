"""The API's answers about stations and their rays."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from streamion.gnss.biases import Biases
from streamion.gnss.geodesy import to_geodetic
from streamion.gnss.signals import SYSTEMS, pair_name, satellite_name
from streamion.gnss.time import MINUTE_MS, SECOND_MS, iso_utc, parse_utc
from streamion.net.status import StreamStatus
from streamion.payloads import Payload, number, numbers
from streamion.store.lines import sample_edges_ms
from streamion.store.maps import MARK_MINUTES
from streamion.store.series import STEP_MS
from streamion.web.maps import live_solution, window_ms
from streamion.web.newest import RunData
from streamion.web.query import ApiError, Query, quoted

_OF_AN_ARC = ("stec_tecu", "sigma_tecu", "vtec_tecu", "elevation_deg", "roti_tecu_min")
_OF_A_POINT = {"lat_deg": "pierce_lat_deg", "lon_deg": "pierce_lon_deg", "vtec_tecu": "vtec_tecu"}
_NEEDED = {"time", "satellite", "signals", "arc", *_OF_AN_ARC, *_OF_A_POINT.values()}
_LOOK_BACK_MS = (30 * SECOND_MS, 15 * MINUTE_MS)  # an epoch at the usual rate; failing that, any since a mark


def stations(run: RunData, query: Query) -> Payload:
    newest = run.newest
    positions_m = np.array([each.position_m or (np.nan,) * 3 for each in newest.stations]).reshape(-1, 3)
    lat_deg, lon_deg = (numbers(np.degrees(angle_rad), 4) for angle_rad in to_geodetic(positions_m)[:2])
    biases = _receiver_biases(newest.biases)
    rows = [
        {
            "name": each.name,
            "state": each.state,
            "reason": each.reason,
            "lat_deg": lat,
            "lon_deg": lon,
            "receiver": each.receiver,
            "last_time": iso_utc(each.last_time_ms),
            "latency_s": number(each.latency_s, 2),
            "satellites": int(each.satellites),
            "rays_used": int(each.rays_used),
            "slips": int(each.slips),
            "biases": biases.get(each.name, []),
        }
        for each, lat, lon in zip(newest.stations, lat_deg, lon_deg, strict=True)
    ]
    answer = {"time": newest.status["time"], "simulated": newest.simulated, "stations": rows}
    if query.time_ms is None or 0 <= query.time_ms - parse_utc(answer["time"]) <= MARK_MINUTES * MINUTE_MS:
        return answer
    samples = run.folder.samples(query.time_ms - STEP_MS + SECOND_MS, query.time_ms)
    if not samples or "stations" not in samples[-1]:
        raise ApiError(404, f"no station's state is stored for the time {iso_utc(query.time_ms)}", "time")
    return answer | {"time": samples[-1]["time"], "stations": _as_stored(rows, samples[-1]["stations"])}


def _as_stored(rows: list[Payload], names: dict[str, list[str]]) -> list[Payload]:
    """The stations of a sample of the small series, which keeps only their states."""
    held_out = names.get("monitor", [row["name"] for row in rows if row["state"] == "monitor"])
    states = dict.fromkeys(names["unused"], "waiting") | dict.fromkeys(names["absent"], "silent")
    states |= dict.fromkeys(set(names["unused"]) & set(held_out), "monitor")
    states |= dict.fromkeys(names["used"], "used") | dict.fromkeys(names.get("faulty", ()), "faulty")
    unknown = dict.fromkeys(["last_time", "latency_s", "satellites", "rays_used", "slips"])
    return [
        row | unknown | {"state": states[row["name"]], "reason": "", "biases": []}
        for row in rows
        if row["name"] in states
    ]


def streams(statuses: Sequence[StreamStatus]) -> Payload:
    rows = [
        {"name": each.name, "up": each.up, "reason": each.reason, "latency_s": number(each.latency_s, 2)}
        | {name: getattr(each, name) for name in ("bytes_received", "frames", "bad_frames", "reconnects")}
        | {"discarded": each.discarded}
        for each in statuses
    ]
    return {"streams": rows}


def known_station(run: RunData, query: Query) -> str:
    if all(each.name != query.station for each in run.newest.stations):
        raise ApiError(404, f"there is no station {quoted(query.station)}: see /api/v1/stations", "station")
    return query.station


def arcs(run: RunData, query: Query) -> Payload:
    station = known_station(run, query)
    edges_ms = sample_edges_ms(*window_ms(run, query))
    times: dict[str, int] = {}
    found: dict[tuple[str, str], Payload] = {}
    for row in _rows(run, station, edges_ms):
        key = row["satellite"], row["arc"]
        if key not in found:
            head = {"arc": int(row["arc"]), "satellite": row["satellite"], "signals": row["signals"]}
            found[key] = head | {name: [] for name in ("index", *_OF_AN_ARC)}
        found[key]["index"].append(times.setdefault(row["time"], len(times)))
        for name in _OF_AN_ARC:
            found[key][name].append(_cell(row[name]))
    files = run.folder.slant_tec_files(station, edges_ms[0], edges_ms[-1])
    return {
        "station": station,
        "simulated": run.newest.simulated,
        "end": iso_utc(window_ms(run, query)[1]),
        "time": list(times),
        "arcs": list(found.values()),
        "files": list(map(run.folder.name_of, files)),
    }


def pierce_points(run: RunData, query: Query) -> Payload:
    head = {"simulated": run.newest.simulated}
    if solution := live_solution(run, query):
        epoch, rays = solution.epoch, solution.epoch.rays
        return head | {
            "time": iso_utc(solution.time_ms),
            "station": [epoch.stations[index].station for index in epoch.ray_station.tolist()],
            "satellite": list(map(satellite_name, rays.satellite.tolist())),
            "lat_deg": numbers(np.degrees(rays.pierce_lat_rad), 2),
            "lon_deg": numbers(np.degrees(rays.pierce_lon_rad), 2),
            "vtec_tecu": numbers(solution.calibrated.vtec_tecu, 3),
        }
    rows = _stored_epoch(run, window_ms(run, query)[1])
    return head | {
        "time": max((row["time"] for row in rows), default=None),
        **{name: [row[name] for row in rows] for name in ("station", "satellite")},
        **{name: [_cell(row[column]) for row in rows] for name, column in _OF_A_POINT.items()},
    }


def _stored_epoch(run: RunData, time_ms: int) -> list[dict[str, str]]:
    """The stored rays of the epoch at or before that time. A replay's last map is past its last epoch."""
    time_ms = min(time_ms, parse_utc(run.newest.status["time"]))
    for back_ms in _LOOK_BACK_MS:
        edges_ms = [time_ms - back_ms + SECOND_MS, time_ms + SECOND_MS]
        names = (each.name for each in run.newest.stations)
        if rows := [row | {"station": name} for name in names for row in _rows(run, name, edges_ms)]:
            return rows
    return []


def _rows(run: RunData, station: str, edges_ms: list[int]) -> Iterator[dict[str, str]]:
    rows = run.folder.slant_tec_samples(station, edges_ms)
    return (row for row in rows if row.keys() >= _NEEDED and row["arc"].isdecimal())


def _cell(text: str) -> float | None:
    try:
        return value if math.isfinite(value := float(text)) else None
    except ValueError:
        return None


def _receiver_biases(biases: Biases) -> dict[str, list[Payload]]:
    mine = biases.take(np.flatnonzero(biases.receiver))
    mine = mine.take(np.lexsort((mine.sigma_ns, mine.system)))
    columns = mine.owner.tolist(), mine.system.tolist(), mine.pair.tolist()
    found: dict[str, list[Payload]] = {}
    for owner, system, pair, dcb_ns, sigma_ns in zip(
        *columns, numbers(mine.dcb_ns, 3), numbers(mine.sigma_ns, 3), strict=True
    ):
        row = {"system": SYSTEMS[system], "signals": pair_name(pair), "dcb_ns": dcb_ns, "sigma_ns": sigma_ns}
        found.setdefault(owner, []).append(row)
    return found
