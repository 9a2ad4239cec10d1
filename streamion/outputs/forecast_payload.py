"""The `forecast` message. Its keys are public: see streamion/schemas."""

from dataclasses import asdict
from functools import lru_cache

from streamion.forecast.results import Forecast
from streamion.gnss.geodesy import CODE_SHELL
from streamion.gnss.harmonics import MAX_DEGREE, fit_coefficients
from streamion.gnss.maps import Grid
from streamion.gnss.time import SECOND_MS, WEEK_MS, iso_utc
from streamion.payloads import Payload, forecast_status, mapping_payload, number, numbers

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
        "mapping": mapping_payload(shell),
        "sigma_grid": asdict(SIGMA_GRID),
        "hours": hours,
    }
