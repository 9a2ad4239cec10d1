"""The forecast as JSON: the `forecast` message, and its scores in the status. See docs/schemas."""

from dataclasses import asdict
from functools import lru_cache

from streamion.forecast.results import Forecast
from streamion.gnss.geodesy import CODE_SHELL
from streamion.gnss.harmonics import MAX_DEGREE, fit_coefficients
from streamion.gnss.maps import Grid
from streamion.gnss.time import SECOND_MS, WEEK_MS, iso_utc
from streamion.outputs.payloads import Payload, number, numbers

SIGMA_GRID = Grid(90.0, -90.0, 15.0, -180.0, 180.0, 20.0)
"""Coarser than that of the `coefficients` message, to keep 25 hours under 128 kB."""


@lru_cache(1)
def forecast_payload(forecast: Forecast, *, simulated: bool = False) -> Payload:
    """An hour's keys, together with the message's, are those of a `coefficients` message with one shell."""
    maps, shell = forecast.maps, CODE_SHELL
    assert maps.sigma_tecu is not None
    sigmas_tecu = maps.grid.sample(maps.sigma_tecu, *SIGMA_GRID.nodes_rad)
    hours = []
    for lead_h, time_ms in enumerate(maps.time_ms.tolist()):
        coefficients = fit_coefficients(maps.grid, maps.vtec_tecu[lead_h], time_ms)
        hours.append(
            {
                "time": iso_utc(time_ms),
                "lead_h": lead_h,
                "gps_week": time_ms // WEEK_MS,
                "gps_seconds_of_week": time_ms % WEEK_MS // SECOND_MS,
                "c": numbers(coefficients.c_tecu, 2),
                "s": numbers(coefficients.s_tecu, 2),
                "fit_rms_tecu": number(coefficients.fit_rms_tecu, 2),
                "sigma_tecu": numbers(sigmas_tecu[lead_h], 1),
            }
        )
    return {
        **forecast_status(forecast),
        "valid_until": hours[-1]["time"],
        "simulated": simulated,
        "degree": MAX_DEGREE,
        "height_km": shell.height_km,
        "mapping": {
            "name": shell.name,
            "radius_km": shell.radius_km,
            "height_km": shell.mapping_height_km,
            "zenith_scale": shell.zenith_scale,
        },
        "sigma_grid": asdict(SIGMA_GRID),
        "hours": hours,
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
