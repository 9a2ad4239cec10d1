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
from pydantic import Field, NonNegativeInt, TypeAdapter, ValidationError
from pydantic_core import to_json

from streamion.base.errors import InputError
from streamion.base.problems import Problem
from streamion.formats.names import MAX_NAME_LENGTH
from streamion.gnss.epochs import PositionSource, Ranges, Rays, StationEpoch
from streamion.gnss.geodesy import Position
from streamion.gnss.signals import SATELLITE_SLOTS, SIGNAL_SLOTS

VERSION = 3
MAX_STATION_EPOCHS = 256
"""In one batch: about 0.6 MB with four systems."""

_MAGIC = b"STEP"
_HEADER = struct.Struct("<4sHQQI")  # magic, version, sender, sequence, bytes of JSON
_CRC_BYTES = 4


class _Row(NamedTuple):
    """A station epoch with the counts of its rays and ranges in place of them."""

    station: Annotated[str, Field(pattern=rf"^[A-Z0-9_-]{{1,{MAX_NAME_LENGTH}}}$")]
    time_ms: int
    position_m: Position | None
    position_source: PositionSource | None
    generation: int
    receiver: str
    rays: NonNegativeInt
    ranges: NonNegativeInt
    slips: int
    problems: tuple[tuple[str, str, str, tuple[str, ...]], ...]
    """The kind, text, advice and satellites of each."""
    latency_s: float | None


_ROWS = TypeAdapter(list[_Row])


@dataclass(frozen=True, slots=True)
class Batch:
    """Station epochs. `sender` is what a shard draws at its start; `sequence` counts its batches."""

    sender: int
    sequence: int
    epochs: list[StationEpoch]


def encode_batch(batch: Batch) -> bytes:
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
    if not _are_in_range(rays):
        raise InputError("a batch holds a satellite, a signal or a value that cannot be")
    parts = zip(rows, _slices(ray_counts), _slices(range_counts), strict=True)
    return Batch(sender, sequence, [_epoch(row, rays.take(a), ranges.take(b)) for row, a, b in parts])


def _open(data: bytes) -> tuple[int, int, list[_Row], bytes]:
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
        row.receiver, row.slips, problems, row.latency_s, rays, ranges,
    )  # fmt: skip


def _slices(counts: list[int]) -> list[slice]:
    return [slice(end - count, end) for count, end in zip(counts, np.cumsum(counts).tolist(), strict=True)]


def _are_in_range(rays: Rays) -> bool:
    """Whether satellites and signal pairs can index the estimator's tables, and no value would poison it."""
    known = (rays.satellite > 0) & (rays.satellite < SATELLITE_SLOTS)
    paired = (rays.pair >= 0) & (rays.pair < SIGNAL_SLOTS**2)
    return bool(np.all(known & paired & np.isfinite(rays.levelled_tecu)))
