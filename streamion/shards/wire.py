"""Station epochs as they travel from an ingest shard to the estimator. Nothing is rounded on the way.

A batch is, in little-endian order: the header; a JSON list with a row for each station epoch; all
their rays, then all their ranges, as packed records; and a CRC-32 of what came before.
Any change to this, or to the columns of `Rays` or `Ranges`, takes a new `VERSION`.
"""

import struct
import zlib
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, FiniteFloat, TypeAdapter, ValidationError
from pydantic_core import to_json

from streamion.base.arrays import Bools, Floats, Ints
from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.formats.names import MAX_NAME_LENGTH
from streamion.gnss.epochs import PositionSource, Ranges, Rays, StationEpoch
from streamion.gnss.geodesy import is_on_earth
from streamion.gnss.signals import SATELLITE_SLOTS, SIGNAL_SLOTS, frequency_hz
from streamion.gnss.time import DAY_MS

VERSION = 3
MAX_STATION_EPOCHS = 256
"""In one batch: about 0.6 MB with four systems."""
MAX_BATCH_BYTES = 16 << 20

_MAGIC = b"STEP"
_HEADER = struct.Struct("<4sHQQI")  # magic, version, sender, sequence, bytes of JSON
_CRC_BYTES = 4
_LAST_TIME_MS = 220 * 365 * DAY_MS
_LARGEST = 1e12  # of any length in metres or TEC in TECU, so that squares and sums stay finite

_Count = Annotated[int, Field(ge=0, le=SATELLITE_SLOTS)]
_Metres = Annotated[float, Field(gt=-_LARGEST, lt=_LARGEST)]


class _Row(NamedTuple):
    station: Annotated[str, Field(pattern=rf"^[A-Z0-9_-]{{1,{MAX_NAME_LENGTH}}}$")]
    time_ms: Annotated[int, Field(ge=0, le=_LAST_TIME_MS)]
    position_m: tuple[_Metres, _Metres, _Metres] | None
    position_source: PositionSource | None
    generation: Annotated[int, Field(ge=0, le=_LAST_TIME_MS)]
    receiver: str
    rays: _Count
    ranges: _Count
    slips: _Count
    problems: tuple[tuple[str, str, str, tuple[str, ...]], ...]
    """The kind, text, advice and satellites of each."""
    latency_s: FiniteFloat | None


_ROWS: TypeAdapter[list[_Row]] = TypeAdapter(Annotated[list[_Row], Field(max_length=MAX_STATION_EPOCHS)])


@dataclass(frozen=True, slots=True)
class Batch:
    """`sender` is a number that a shard draws when it starts, and `sequence` counts its batches."""

    sender: int
    sequence: int
    epochs: list[StationEpoch]


def encode_batch(batch: Batch) -> bytes:
    if len(batch.epochs) > MAX_STATION_EPOCHS:
        raise InputError(f"a batch holds at most {MAX_STATION_EPOCHS} station epochs")
    rows = to_json([_row(epoch) for epoch in batch.epochs])
    header = _HEADER.pack(_MAGIC, VERSION, batch.sender, batch.sequence, len(rows))
    rays = Rays.concat([epoch.rays for epoch in batch.epochs]).to_records()
    ranges = Ranges.concat([epoch.ranges for epoch in batch.epochs]).to_records()
    body = b"".join([header, rows, rays.tobytes(), ranges.tobytes()])
    return body + _checksum(body)


def decode_batch(data: bytes) -> Batch:
    sender, sequence, rows, records = _open(data)
    ray_counts, range_counts = [row.rays for row in rows], [row.ranges for row in rows]
    ray_bytes = sum(ray_counts) * Rays.record_dtype().itemsize
    if len(records) != ray_bytes + sum(range_counts) * Ranges.record_dtype().itemsize:
        raise InputError("a batch's length does not fit its counts of rays and ranges")
    rays = Rays.from_records(np.frombuffer(records[:ray_bytes], Rays.record_dtype()))
    ranges = Ranges.from_records(np.frombuffer(records[ray_bytes:], Ranges.record_dtype()))
    rays = rays.with_columns(
        young=rays.young.view(np.uint8) != 0,
        rate_tecu_min=_with_quiet_nans(rays.rate_tecu_min),
        roti_tecu_min=_with_quiet_nans(rays.roti_tecu_min),
    )
    if not (
        _sound_rays(rays, ray_counts) and _sound_ranges(ranges, range_counts) and all(map(_placed, rows))
    ):
        raise InputError("a batch holds a satellite, an angle, a position or a value that cannot be")
    parts = zip(rows, _slices(ray_counts), _slices(range_counts), strict=True)
    return Batch(sender, sequence, [_epoch(row, rays.take(a), ranges.take(b)) for row, a, b in parts])


def _open(data: bytes) -> tuple[int, int, list[_Row], bytes]:
    if len(data) > MAX_BATCH_BYTES:
        raise InputError(f"a batch is larger than {MAX_BATCH_BYTES >> 20} MiB")
    if len(data) < _HEADER.size + _CRC_BYTES or not data.startswith(_MAGIC):
        raise InputError("a message is not a batch of station epochs")
    _, version, sender, sequence, json_bytes = _HEADER.unpack_from(data)
    if version != VERSION:
        raise InputError(
            f"a batch has version {version}, not {VERSION}: run the same streamion in shards and estimator"
        )
    body, end = data[:-_CRC_BYTES], _HEADER.size + json_bytes
    if _checksum(body) != data[-_CRC_BYTES:] or end > len(body):
        raise InputError("a batch is damaged or cut short")
    try:
        rows = _ROWS.validate_json(body[_HEADER.size : end], strict=True)
    except ValidationError as error:
        raise InputError(f"a batch's list of stations is wrong: {error.errors()[0]['msg']}") from None
    return sender, sequence, rows, body[end:]


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(_CRC_BYTES, "little")


def _row(epoch: StationEpoch) -> _Row:
    problems = tuple((each.kind, each.text, each.advice, each.satellites) for each in epoch.problems)
    return _Row(
        epoch.station, epoch.time_ms, epoch.position_m, epoch.position_source, epoch.generation,
        epoch.receiver, len(epoch.rays), len(epoch.ranges), epoch.slips, problems, epoch.latency_s,
    )  # fmt: skip


def _epoch(row: _Row, rays: Rays, ranges: Ranges) -> StationEpoch:
    problems = tuple(
        Problem(kind, text, advice, satellites=names) for kind, text, advice, names in row.problems
    )
    return StationEpoch(
        row.station, row.time_ms, row.position_m, row.position_source, row.generation,
        row.receiver, rays, ranges, row.slips, problems, row.latency_s,
    )  # fmt: skip


def _slices(counts: list[int]) -> list[slice]:
    return [slice(end - count, end) for count, end in zip(counts, np.cumsum(counts).tolist(), strict=True)]


def _with_quiet_nans(values: Floats) -> Floats:
    """A signalling one would make NumPy warn wherever it goes."""
    return np.where(np.isnan(values), np.nan, values)


def _placed(row: _Row) -> bool:
    return is_on_earth(row.position_m) if row.position_m else not row.rays


def _sound_rays(rays: Rays, counts: list[int]) -> bool:
    with np.errstate(invalid="ignore"):  # signalling NaNs
        sound = (
            (rays.pair >= 0)
            & (rays.pair < SIGNAL_SLOTS**2)
            & (rays.arc >= 0)
            & (rays.offset_variance_tecu2 >= 0)
            & (rays.elevation_rad >= 0)
            & _within(_LARGEST, rays.code_tecu, rays.phase_tecu, rays.offset_tecu)
            & _within(_LARGEST**2, rays.offset_variance_tecu2)
            & _within(np.pi / 2 + 1e-6, rays.elevation_rad, rays.pierce_lat_rad)
            & _within(2 * np.pi + 1e-6, rays.azimuth_rad, rays.pierce_lon_rad)
            & ~(np.abs(rays.rate_tecu_min) > _LARGEST)
            & ~(np.abs(rays.roti_tecu_min) > _LARGEST)
        )
    return bool(sound.all()) and _sound_satellites(rays.satellite, counts) and _sound_pairs(rays)


def _sound_pairs(rays: Rays) -> bool:
    """Each is of two signals that have names, on two bands that its system has."""
    signals = np.array(np.divmod(rays.pair, SIGNAL_SLOTS))
    first_hz, second_hz = frequency_hz(rays.satellite, signals, 0)
    return bool(np.all(signals % 32 < 26) and np.all(np.abs(first_hz - second_hz) > 0))


def _sound_ranges(ranges: Ranges, counts: list[int]) -> bool:
    with np.errstate(invalid="ignore"):
        sound = _within(_LARGEST, ranges.range_m, ranges.x_m, ranges.y_m, ranges.z_m)
    return bool(sound.all()) and _sound_satellites(ranges.satellite, counts)


def _sound_satellites(satellite: Ints, counts: list[int]) -> bool:
    """Each is known, and comes once in a station epoch."""
    known = (satellite > 0) & (satellite < SATELLITE_SLOTS) & (satellite % 100 > 0)
    links = np.repeat(np.arange(len(counts)), counts) * SATELLITE_SLOTS + satellite
    return bool(known.all()) and len(np.unique(links)) == len(links)


def _within(limit: float, *columns: Floats) -> Bools:
    """False for NaN."""
    return np.asarray(np.all([np.abs(column) <= limit for column in columns], axis=0))
