"""A solution as the JSON that subscribers get. The keys are public: see streamion/schemas.

Every payload is strict JSON: what is unknown is null, never NaN.
"""

import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, TypeAlias, get_args

import numpy as np

from streamion import __version__
from streamion.alerts.results import Alert, Peak, Place
from streamion.base.arrays import Floats
from streamion.base.problems import Problem
from streamion.estimator.solution import Solution, StationState
from streamion.forecast.results import Forecast
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import Shell
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.maps import Grid, IonosphereMap
from streamion.gnss.published import PublishedModel
from streamion.gnss.signals import SYSTEMS, delay_m_per_tecu, pair_name, satellite_name
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import SECOND_MS, WEEK_MS, from_unix, iso_utc, parse_utc
from streamion.net.status import StreamStatus
from streamion.scores.dstec import DstecScore
from streamion.spp.results import Fix, StationFixes

Payload: TypeAlias = dict[str, Any]

SIGMA_GRID = Grid(90.0, -90.0, 10.0, -180.0, 180.0, 10.0)
"""The coarse grid of sigmas that goes with the coefficients."""
MAX_LISTED = 100
"""How many streams, stations and problems a status names. Its counts cover all."""


def number(value: float | None, decimals: int) -> float | None:
    return round(float(value), decimals) + 0.0 if value is not None and math.isfinite(value) else None


def numbers(values: Floats, decimals: int) -> Any:
    """An array as nested lists."""
    rounded = np.round(np.asarray(values, dtype=float), decimals) + 0.0
    known = np.isfinite(rounded)
    return (rounded if known.all() else np.where(known, rounded, np.array(None))).tolist()


def global_mean(estimate: IonosphereMap, layer: Floats) -> float:
    return float(np.sum(estimate.grid.area_weights * layer))


def contributing_stations(solution: Solution) -> int:
    return len(np.unique(solution.epoch.ray_station[solution.estimate.used]))


def coefficients_payload(solution: Solution) -> Payload:
    coefficients, shell = solution.coefficients, solution.coefficients.shell
    shells = solution.estimate.shells
    week, of_week_ms = divmod(int(coefficients.time_ms), WEEK_MS)
    world, local_tecu = solution.map, solution.estimate.local_sigma_tecu
    sigmas_tecu = np.array([world.sigma_tecu, world.sigma_tecu if local_tecu is None else local_tecu])
    sigma_tecu, local_tecu = world.grid.sample(sigmas_tecu, *SIGMA_GRID.nodes_rad)
    return {
        **model_head(solution),
        "gps_week": week,
        "gps_seconds_of_week": of_week_ms / SECOND_MS if of_week_ms % SECOND_MS else of_week_ms // SECOND_MS,
        "degree": coefficients.degree,
        "height_km": shell.height_km,
        "mapping": mapping_payload(shell),
        "c": numbers(coefficients.c_tecu, 5),
        "s": numbers(coefficients.s_tecu, 5),
        "shells": [_shell(layer) for layer in shells.layers] if shells else [],
        "fit_rms_tecu": number(coefficients.fit_rms_tecu, 3),
        "sigma_grid": asdict(SIGMA_GRID),
        "sigma_tecu": numbers(sigma_tecu, 2),
        "local_sigma_tecu": numbers(local_tecu, 2),
        "stations": contributing_stations(solution),
        "rays": int(solution.estimate.used.sum()),
    }


def mapping_payload(shell: Shell) -> Payload:
    return {
        "name": shell.name,
        "radius_km": shell.radius_km,
        "height_km": shell.mapping_height_km,
        "zenith_scale": shell.zenith_scale,
    }


def slant_payload(model: PublishedModel, ray: Sightlines) -> Payload:
    """One ray's slant TEC and delay, as a subscriber works them out."""
    stec_tecu, sigma_tecu = float(model.slant_tec(ray)), float(model.slant_sigma(ray))
    return {
        "model_time": iso_utc(model.time_ms),
        "stec_tecu": number(stec_tecu, 2),
        "stec_sigma_tecu": number(sigma_tecu, 2),
        "l1_slant_delay_m": number(stec_tecu * delay_m_per_tecu(), 3),
        "l1_slant_delay_sigma_m": number(sigma_tecu * delay_m_per_tecu(), 3),
    }


def map_payload(solution: Solution) -> Payload:
    anomalies = solution.anomalies
    return {
        **model_head(solution),
        **_layers(solution, solution.map),
        "departure_percent": numbers(anomalies.departure_percent, 1),
        "roti_tecu_min": numbers(anomalies.roti_tecu_min, 3),
        "gradient_mm_km": numbers(anomalies.gradient_mm_km, 2),
    }


def regional_payload(solution: Solution, region: str) -> Payload:
    indices = solution.anomalies.regions.get(region)
    return {
        **model_head(solution),
        "region": region,
        **_layers(solution, solution.regional[region]),
        "correction_tecu": numbers(solution.regional[region].correction_tecu, 2),
        "indices": indices
        and {key: number(value, 3) for key, value in asdict(indices).items()}
        | {"gradient_band": indices.gradient_band},
    }


def biases_payload(solution: Solution) -> Payload:
    def rows(owner_key: str, receiver: bool) -> list[Payload]:
        biases = solution.estimate.biases.take(solution.estimate.biases.receiver == receiver)
        columns = biases.owner.tolist(), biases.system.tolist(), biases.pair.tolist()
        return [
            {
                owner_key: owner,
                "system": SYSTEMS[system],
                "signals": pair_name(pair),
                "dcb_ns": dcb_ns,
                "sigma_ns": sigma_ns,
            }
            for owner, system, pair, dcb_ns, sigma_ns in zip(
                *columns, numbers(biases.dcb_ns, 3), numbers(biases.sigma_ns, 3), strict=True
            )
        ]

    return {**_head(solution), "satellites": rows("satellite", False), "receivers": rows("station", True)}


def status_payload(
    solution: Solution | None, streams: Sequence[StreamStatus] = (), problems: Sequence[Problem] = ()
) -> Payload:
    """How the service is doing. Before its first solution the state is `starting`."""
    down = [{"name": stream.name, "reason": stream.reason} for stream in streams if not stream.up]
    return {
        "online": True,
        "version": __version__,
        **(_health(solution) if solution else {"state": "starting", "reason": "no epoch yet"}),
        "streams": {"total": len(streams), "up": len(streams) - len(down), "down": down[:MAX_LISTED]},
        "problems": [problem.sentence for problem in problems[:MAX_LISTED]],
        "problem_details": [
            {"cause": each.kind, "subject": each.subject, "text": each.text, "advice": each.advice}
            for each in problems[:MAX_LISTED]
        ],
    }


def forecast_status(forecast: Forecast) -> Payload:
    """When the newest forecast was issued, what it is made from, and how the earlier ones have scored."""
    return {
        "issued": iso_utc(forecast.issued_ms),
        "basis": forecast.basis,
        "basis_text": forecast.basis_text,
        "history_days": forecast.history_days,
        "scores": [
            {
                "lead_h": score.lead_h,
                "rms_tecu": number(score.rms_tecu, 3),
                "yesterday_rms_tecu": number(score.yesterday_rms_tecu, 3),
                "within_sigma": number(score.within_sigma, 3),
                "forecasts": score.forecasts,
            }
            for score in forecast.scores
        ],
    }


def offline_payload(reason: str) -> Payload:
    """The status of a service that has gone."""
    return {"online": False, "version": __version__, "state": "offline", "reason": reason}


def spp_payload(fixes: StationFixes, *, simulated: bool = False) -> Payload:
    return {
        "time": iso_utc(fixes.time_ms),
        "simulated": simulated,
        "station": fixes.station,
        "assimilated": bool(fixes.assimilated),
        "rough_position": bool(fixes.rough_position),
        "fixes": {correction: _fix(fix) for correction, fix in fixes.fixes.items()},
    }


def alert_payload(alert: Alert, *, simulated: bool = False) -> Payload:
    place, peak = alert.where, alert.worst_at
    corners = ("lat_deg", "lon_deg", "south_deg", "north_deg", "west_deg", "east_deg")
    return {
        "id": alert.id,
        "kind": alert.kind,
        "state": alert.state,
        "time": iso_utc(alert.time_ms),
        "started": iso_utc(alert.started_ms),
        "severity": alert.severity,
        "value": number(alert.value, 3),
        "unit": alert.unit,
        "current": {
            "value": number(alert.current_value, 3),
            "time": iso_utc(alert.current_ms or alert.time_ms),
        },
        "worst": number(alert.worst_value, 3),
        "worst_at": peak
        and {"time": iso_utc(peak.time_ms), "lat_deg": peak.lat_deg, "lon_deg": peak.lon_deg},
        "area_km2": number(alert.area_km2, 0),
        "where": {
            **{key: number(getattr(place, key), 2) for key in corners},
            "regions": list(place.regions),
            "stations": list(place.stations),
        },
        "message": alert.message,
        "simulated": simulated,
    }


def read_alert(payload: Payload) -> Alert:
    """The inverse of `alert_payload`, but for the current value."""
    where, peak = payload["where"], payload.get("worst_at")
    corners = (where[f"{name}_deg"] for name in ("lat", "lon", "south", "north", "west", "east"))
    return Alert(
        **{key: payload[key] for key in ("id", "kind", "state", "severity", "unit", "message", "area_km2")},
        time_ms=parse_utc(payload["time"]),
        started_ms=parse_utc(payload["started"]),
        value=float(payload["value"]),
        where=replace(Place(*corners), regions=tuple(where["regions"]), stations=tuple(where["stations"])),
        worst_value=float(payload["worst"]),
        worst_at=peak and Peak(parse_utc(peak["time"]), peak["lat_deg"], peak["lon_deg"]),
    )


def active_alerts_payload(solution: Solution) -> list[Payload]:
    return [alert_payload(alert, simulated=solution.simulated) for alert in solution.anomalies.active]


def _head(solution: Solution) -> Payload:
    return {"time": iso_utc(solution.time_ms), "state": solution.quality, "simulated": solution.simulated}


def model_head(solution: Solution) -> Payload:
    return {**_head(solution), "valid_until": iso_utc(solution.valid_until_ms)}


def _shell(layer: Coefficients) -> Payload:
    series = {"c": numbers(layer.c_tecu, 4), "s": numbers(layer.s_tecu, 4)}
    return {"height_km": float(layer.shell.height_km), "degree": layer.degree, **series}


def _layers(solution: Solution, estimate: IonosphereMap) -> Payload:
    return {
        "height_km": solution.coefficients.shell.height_km,
        "grid": {key: float(value) for key, value in asdict(estimate.grid).items()},
        "vtec_tecu": numbers(estimate.vtec_tecu, 2),
        "sigma_tecu": numbers(estimate.sigma_tecu, 2),
        "iri_share": numbers(estimate.iri_share, 2),
    }


def _health(solution: Solution) -> Payload:
    estimate = solution.estimate
    states = Counter(station.state for station in solution.stations)
    troubled = [station for station in solution.stations if station.state not in ("used", "monitor")]
    return {
        **model_head(solution),
        "reason": solution.quality_reason,
        "background": estimate.background,
        "f107_sfu": number(estimate.f107_sfu, 1),
        "iri_share": number(global_mean(solution.map, solution.map.iri_share), 3),
        "innovation_rms_tecu": number(estimate.innovation_rms_tecu, 3),
        "rays": {"used": int(estimate.used.sum()), "rejected": int(estimate.rejected.sum())},
        "stations": {state: states[state] for state in get_args(StationState)},
        "not_contributing": [
            {"name": station.name, "state": station.state, "reason": station.reason}
            for station in troubled[:MAX_LISTED]
        ],
        "satellites_left_out": [
            {"name": name, "reason": str(why)} for name, why in solution.satellites_left_out.items()
        ],
        "dstec": solution.dstec and _dstec(solution.dstec),
        "active_alerts": len(solution.anomalies.active),
        "notices": [problem.sentence for problem in solution.anomalies.problems],
        "forecast": solution.forecast and forecast_status(solution.forecast),
        **({"delay": _delay(solution.epoch)} if solution.epoch.normal_age_ms else {}),
    }


def fresh_for_ms(solution: Solution) -> int:
    """How long after a solution is made the next one is overdue."""
    return max(solution.valid_until_ms - solution.time_ms, solution.epoch.next_within_ms)


def _delay(epoch: NetworkEpoch) -> Payload:
    return {
        "age_s": (from_unix(time.time()) - epoch.time_ms) // SECOND_MS,
        "normal_s": epoch.normal_age_ms // SECOND_MS,
        "backfill": epoch.backfill,
    }


def _dstec(score: DstecScore) -> Payload:
    return {
        "rms_tecu": number(score.rms_tecu, 3),
        "signal_rms_tecu": number(score.signal_rms_tecu, 3),
        "samples": int(score.samples),
        "by_station_tecu": {name: number(rms_tecu, 3) for name, rms_tecu in score.by_station_tecu.items()},
    }


def _fix(fix: Fix) -> Payload:
    names = map(satellite_name, fix.satellite.tolist())
    return {
        "east_m": number(fix.east_m, 3),
        "north_m": number(fix.north_m, 3),
        "up_m": number(fix.up_m, 3),
        "residuals_m": dict(zip(names, numbers(fix.residual_m, 3), strict=True)),
    }
