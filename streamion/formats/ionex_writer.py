"""Writing IONEX 1.0. The same maps always give the same bytes."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from streamion.base.arrays import Floats, Ints
from streamion.base.errors import InputError
from streamion.formats.bias_tables import BiasRow, bias_rows
from streamion.formats.text import plain_line
from streamion.gnss.biases import Biases
from streamion.gnss.geodesy import Shell
from streamion.gnss.maps import Grid, MapSeries
from streamion.gnss.signals import GPS, pair_id
from streamion.gnss.time import to_utc

MISSING = 9999
VALUE_WIDTH = 5
VALUES_PER_LINE = 16
INTERPOLATED = "Interpolated across a gap: maps"
"""The start of a header comment that goes on with two map numbers, such as `41 to 48`."""
_DAILY_CHANGE, _CHANGE_H = 0.15, 4.5  # a share of VTEC, and the time in which it comes about
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"  # not strftime's, which follow the locale


def write_ionex(
    maps: MapSeries,
    biases: Biases,
    *,
    comments: Sequence[str] = (),
    stations: int = 0,
    elevation_mask_deg: float = 0.0,
    agency: str = "",
) -> str:
    """The file's text. Values are in 0.1 TECU, from 0 to 999.8, and NaN is written as missing.

    An elevation mask of 0 means unknown.
    Of `biases` the header takes GPS C1W-C2W, for satellites and for stations of up to four characters.
    """
    if not len(maps.time_ms):
        raise InputError("an IONEX file needs at least one map")
    maps, gap_comments = _evenly_spaced(maps)
    shell = maps.shell
    header = [
        _line(f"{1.0:8.1f}{'':12}{'IONOSPHERE MAPS':20}GNSS", "IONEX VERSION / TYPE"),
        _line(f"{'streamion':20}{agency:20}{_date(maps.time_ms[-1])}", "PGM / RUN BY / DATE"),
        *_wrapped(_description(shell), "DESCRIPTION"),
        *(line for comment in (*comments, *gap_comments) for line in _wrapped(comment, "COMMENT")),
        *_extent(maps, biases, stations, elevation_mask_deg, shell),
        *_bias_lines(biases),
        _line("", "END OF HEADER"),
    ]
    block = _Block(maps.grid, shell)
    body = list(block.maps("TEC", maps.time_ms, maps.vtec_tecu))
    if maps.sigma_tecu is not None:
        body += block.maps("RMS", maps.time_ms, maps.sigma_tecu)
    return "".join([*header, *body, _line("", "END OF FILE")])


def _steps_s(maps: MapSeries) -> Ints:
    """The time from each map to the next. Uneven steps are rounded to minutes, for leap seconds."""
    steps_s = np.diff([round(to_utc(time_ms).timestamp()) for time_ms in maps.time_ms]).astype(int)
    return (
        steps_s if len(set(steps_s.tolist())) <= 1 else 60 * np.maximum(np.rint(steps_s / 60), 1).astype(int)
    )


def _evenly_spaced(maps: MapSeries) -> tuple[MapSeries, list[str]]:
    """The maps with their gaps filled, and a comment for each gap.

    Some readers date the maps by `INTERVAL` alone, and take a missing value for 999.9 TECU. So a gap gets
    what the others would interpolate across it, and an RMS that grows with the distance from a real map.
    """
    steps_s = _steps_s(maps)
    interval_s = int(np.gcd.reduce(steps_s))
    if (steps_s == interval_s).all():
        return maps, []
    places = np.concatenate([[0], np.cumsum(steps_s // interval_s)])
    comments = [f"{INTERPOLATED} {a + 2} to {b}" for a, b in pairwise(places.tolist()) if b - a > 1]
    every = np.arange(places[-1] + 1)
    time_ms = np.interp(every, places, maps.time_ms).round(-3).astype(np.int64)

    def filled(layers: Floats) -> Floats:
        result = np.array([maps.sample(layers, each, *maps.grid.nodes_rad) for each in time_ms.tolist()])
        result[places] = layers
        return result

    vtec_tecu, sigma_tecu = filled(maps.vtec_tecu), None
    if maps.sigma_tecu is not None:
        nearest = np.abs(every[:, None] - places).argmin(axis=1)
        away_h = np.abs(every - places[nearest]) * interval_s / 3600
        share = _DAILY_CHANGE * np.sqrt(-np.expm1(-away_h / _CHANGE_H))[:, None, None]
        # The RMS of the nearest map counts too, as the stations do not turn with the Sun.
        sigma_tecu = np.fmax(filled(maps.sigma_tecu), maps.sigma_tecu[nearest])
        sigma_tecu = np.hypot(sigma_tecu, np.nan_to_num(share * vtec_tecu))
    return replace(maps, time_ms=time_ms, vtec_tecu=vtec_tecu, sigma_tecu=sigma_tecu), comments


def _line(text: str, label: str) -> str:
    return f"{text:60}{label:20}\n"


def _wrapped(text: str, label: str) -> list[str]:
    return [_line(part, label) for part in textwrap.wrap(plain_line(text), 59)]


def _description(shell: Shell) -> str:
    return (
        "Vertical TEC at geocentric latitudes. With R the base radius and z the zenith angle, slant TEC is "
        f"this over cos(asin(R/(R+{shell.mapping_height_km:g}km)*sin({shell.zenith_scale:g}*z)))."
    )


def _date(time_ms: int) -> str:
    moment = to_utc(time_ms)
    return f"{moment:%d}-{_MONTHS.split()[moment.month - 1]}-{moment:%y %H:%M}"


def _epoch(time_ms: int) -> str:
    return "".join(f"{part:6d}" for part in to_utc(time_ms).timetuple()[:6])


def _axis(*values: float) -> str:
    """F6.1, with a second decimal where one is needed and fits."""
    fields = [f"{value + 0.0:6.{1 if abs(value - round(value, 1)) < 1e-6 else 2}f}" for value in values]
    for value, text in zip(values, fields, strict=True):
        if len(text) > 6 or abs(float(text) - value) > 1e-6:
            raise InputError(f"IONEX cannot hold a grid line at {value:g}: use multiples of 0.1 degrees")
    return "  " + "".join(fields)


def _extent(maps: MapSeries, biases: Biases, stations: int, mask_deg: float, shell: Shell) -> list[str]:
    grid = maps.grid
    satellites = len(np.unique(biases.owner[~biases.receiver]))
    return [
        _line(_epoch(maps.time_ms[0]), "EPOCH OF FIRST MAP"),
        _line(_epoch(maps.time_ms[-1]), "EPOCH OF LAST MAP"),
        _line(f"{np.gcd.reduce(_steps_s(maps)):6d}", "INTERVAL"),
        _line(f"{len(maps.time_ms):6d}", "# OF MAPS IN FILE"),
        _line("  NONE", "MAPPING FUNCTION"),  # as CODE writes for this mapping, which IONEX has no name for
        _line(f"{mask_deg:8.1f}", "ELEVATION CUTOFF"),
        _line("Carrier phase levelled to code", "OBSERVABLES USED"),
        _line(f"{stations:6d}", "# OF STATIONS"),
        _line(f"{satellites:6d}", "# OF SATELLITES"),
        _line(f"{shell.radius_km:8.1f}", "BASE RADIUS"),
        _line(f"{2:6d}", "MAP DIMENSION"),
        _line(_axis(shell.height_km, shell.height_km, 0), "HGT1 / HGT2 / DHGT"),
        _line(_axis(grid.north_deg, grid.south_deg, -grid.lat_step_deg), "LAT1 / LAT2 / DLAT"),
        _line(_axis(grid.west_deg, grid.east_deg, grid.lon_step_deg), "LON1 / LON2 / DLON"),
        _line(f"{-1:6d}", "EXPONENT"),
        _line(f"TEC and RMS in 0.1 TECU; {MISSING} where there is no value", "COMMENT"),
    ]


def _bias_lines(biases: Biases) -> list[str]:
    fits = (np.abs(biases.dcb_ns) < 9999) & (np.strings.str_len(biases.owner) <= 4)
    chosen = biases.take((biases.system == GPS) & (biases.pair == pair_id("C1W-C2W")) & fits)
    if not len(chosen):
        return []
    return [
        _line("DIFFERENTIAL CODE BIASES", "START OF AUX DATA"),
        _line("Reference observables for GPS    : C1W-C2W", "COMMENT"),
        *map(_bias_line, sorted(bias_rows(chosen), key=lambda row: (row.receiver, row.owner))),
        _line("Biases in ns", "COMMENT"),
        _line("DIFFERENTIAL CODE BIASES", "END OF AUX DATA"),
    ]


def _bias_line(row: BiasRow) -> str:
    values = f"{row.dcb_ns:10.3f}{np.fmin(row.sigma_ns, 999.999):10.3f}"
    if row.receiver:
        return _line(f"   G  {row.owner:20}{values}", "STATION / BIAS / RMS")
    return _line(f"   {row.owner}{values}", "PRN / BIAS / RMS")


class _Block:
    """The text of one map with its values left blank, and where their characters go."""

    def __init__(self, grid: Grid, shell: Shell) -> None:
        columns = grid.shape[1]
        widths = [min(VALUES_PER_LINE, columns - start) for start in range(0, columns, VALUES_PER_LINE)]
        blanks = "".join("\0" * VALUE_WIDTH * width + "\n" for width in widths)
        rest = grid.west_deg, grid.east_deg, grid.lon_step_deg, shell.height_km
        text = "".join(
            _line(_axis(lat, *rest), "LAT/LON1/LON2/DLON/H") + blanks for lat in grid.lat_deg.tolist()
        )
        self._characters = np.frombuffer(text.encode(), np.uint8).copy()
        self._places = self._characters == 0

    def maps(self, kind: str, times_ms: Ints, maps_tecu: Floats) -> Iterator[str]:
        for number, (time_ms, tecu) in enumerate(zip(times_ms, maps_tecu, strict=True), start=1):
            counts = np.where(np.isfinite(tecu), np.rint(np.clip(tecu * 10.0, 0, MISSING - 1)), MISSING)
            self._characters[self._places] = _numerals()[counts.astype(np.intp).ravel()].view(np.uint8)
            yield _line(f"{number:6d}", f"START OF {kind} MAP") + _line(
                _epoch(time_ms), "EPOCH OF CURRENT MAP"
            )
            yield self._characters.tobytes().decode()
            yield _line(f"{number:6d}", f"END OF {kind} MAP")


@cache
def _numerals() -> NDArray[np.bytes_]:
    return np.array([b"%5d" % count for count in range(MISSING + 1)])
