"""The codec between objects and the `State` that a checkpoint holds.

A dataclass stores its fields, and a `Stateful` the attributes that its class annotates. Each is stored under
its own name without a leading underscore, unless `Annotated[..., StoredAs("name")]` gives another. A change
to what is stored needs a step in `store/upgrade.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from streamion.base.arrays import State

_T = TypeVar("_T")


@dataclass(frozen=True)
class StoredAs:
    """The name of a field in a checkpoint, where that is not the field's own."""

    name: str


class Stateful:
    """An object whose annotated attributes outlive a restart. A `Stateful` one is restored in place."""

    def snapshot(self) -> State:
        return _encode_fields(self)

    def restore(self, state: State) -> None:
        for field in _fields(type(self)):
            if isinstance(part := getattr(self, field.attribute), Stateful):
                part.restore(state[field.name])
            else:
                setattr(self, field.attribute, _decode(field.kind, state[field.name]))


def encode(value: Any) -> Any:
    """A copy of `value` that consists of JSON values and arrays."""
    if isinstance(value, Stateful):
        return value.snapshot()
    if is_dataclass(value):
        return _encode_fields(value)
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(value)
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return value.copy() if isinstance(value, np.ndarray) else value


def decode(kind: type[_T], stored: Any) -> _T:
    """The inverse of `encode`, for a value of that type."""
    value: _T = _decode(kind, stored)
    return value


def _decode(kind: Any, stored: Any) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if stored is None:
        return None
    if origin in (Union, UnionType):
        [present] = set(parts) - {NoneType}
        return _decode(present, stored)
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**{field.attribute: _decode(field.kind, stored[field.name]) for field in _fields(kind)})
    if origin is dict:  # JSON turns every key into text
        return {int(key) if parts[0] is int else key: _decode(parts[1], item) for key, item in stored.items()}
    if origin is tuple and Ellipsis not in parts:
        return tuple(_decode(part, item) for part, item in zip(parts, stored, strict=True))
    if origin in (list, tuple, set, frozenset):
        return origin(_decode(parts[0], item) for item in stored)
    return stored.copy() if isinstance(stored, np.ndarray) else stored


class _Field(NamedTuple):
    attribute: str
    name: str
    kind: Any


def _find_fields(owner: type) -> list[_Field]:
    kinds, hints = get_type_hints(owner), get_type_hints(owner, include_extras=True)
    found = []
    for attribute in [each.name for each in fields(owner)] if is_dataclass(owner) else hints:
        notes = get_args(hints[attribute]) if get_origin(hints[attribute]) is Annotated else ()
        name = next((note.name for note in notes if isinstance(note, StoredAs)), attribute.lstrip("_"))
        found.append(_Field(attribute, name, kinds[attribute]))
    return found


_fields: Callable[[type], list[_Field]] = cache(_find_fields)


def _encode_fields(value: Any) -> State:
    return {field.name: encode(getattr(value, field.attribute)) for field in _fields(type(value))}
