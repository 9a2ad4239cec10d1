"""The names under which a dataclass's values stand in a checkpoint."""

from copy import deepcopy
from dataclasses import fields
from typing import Any, Generic, TypeVar

from streamion.base.arrays import State

_T = TypeVar("_T")


class Stored(Generic[_T]):
    """`names` belong to the file format, and follow the fields' order. Only the fields may be renamed."""

    def __init__(self, kind: type[_T], names: str) -> None:
        self._kind = kind
        self._fields = dict(zip(names.split(), (field.name for field in fields(kind)), strict=True))  # type: ignore[arg-type]

    def pack(self, record: _T, **converted: Any) -> State:
        """A copy of its values. Those that are no JSON values or arrays are given as `converted`."""
        return {
            name: converted[name] if name in converted else deepcopy(getattr(record, field))
            for name, field in self._fields.items()
        }

    def unpack(self, state: State, **converted: Any) -> _T:
        """A name that an older checkpoint lacks leaves its field at the default."""
        values = state | converted
        return self._kind(**{field: values[name] for name, field in self._fields.items() if name in values})
