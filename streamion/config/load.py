"""Reading the config file, and saying where it is wrong."""

import dataclasses
import difflib
import re
import tomllib
import typing
from collections import Counter
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from streamion.base.errors import InputError, UsageError
from streamion.config.model import Config
from streamion.formats.text import decode_text
from streamion.gnss.time import add_leap_second

MAX_CONFIG_BYTES = 4 << 20
_LISTED_MISTAKES = 10
_LONGEST_KEY = 100
# tomllib's time and memory grow with the square of a dotted key's length.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_OUTSIDE_TEXT = r"""(?:[^#\n"']|"[^"\n]*"|'[^'\n]*')*?"""  # a line so far: no comment, no open quote
_PASTED = re.compile("[\xa0\u2018\u2019\u201c\u201d]")

_FLAGS = {
    "interval_s": "--interval", "positions": "--position", "priors": "--prior", "streams": "a stream's URL",
    "allow_origins": "--allow-origin",
}  # fmt: skip
_UNKNOWN_KEY = ("extra_forbidden", "unexpected_keyword_argument")
_FREE_KEYS = ("positions", "max_connections_by_caster")


def load_config(path: Path | None = None, **flags: Any) -> Config:
    """The config of a file and the command line together.

    `flags` are the command line's, by key; None means not given. A flag replaces the file's value, except
    that streams and the keys of tables are added to the file's.
    """
    text = _read(path) if path else ""
    table = _table(path, text)
    try:
        from_file = Config.model_validate(table, context={"folder": path.parent if path else ""})
    except ValidationError as error:
        listed = error.errors(include_url=False, include_input=False)[:_LISTED_MISTAKES]
        mistakes = [f"{path}{_explain(each, text)}" for each in listed]
        if more := error.error_count() - len(listed):
            mistakes.append(f"and {more} more")
        raise UsageError("\n".join(mistakes)) from None
    try:
        from_flags = Config.model_validate({key: value for key, value in flags.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        key = str(next((part for part in first["loc"] if part in _FLAGS), first["loc"][0]))
        raise UsageError(f"{_FLAGS.get(key, '--' + key)}: {_cause(first)}") from None
    config = from_file.model_copy(
        update={
            key: _merged(key, getattr(from_file, key), getattr(from_flags, key))
            for key in from_flags.model_fields_set
        }
    )
    try:
        config.mqtt.check_websocket()
    except InputError as error:
        raise UsageError(f"--mqtt: {error}") from None
    try:
        for day in config.leap_seconds:
            add_leap_second(day)
    except InputError as error:
        raise UsageError(f"{path}, line {_line_of(('leap_seconds',), text)}: leap_seconds: {error}") from None
    return config


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        if ":/" in str(path):  # an address may hold a password, so it is not repeated
            raise UsageError(
                "the config must be a file, not an address: put that under [[streams]]"
            ) from None
        raise UsageError(f"cannot read the config {path}: {error.strerror}") from None
    if len(data) > MAX_CONFIG_BYTES:
        raise UsageError(f"{path} is larger than {MAX_CONFIG_BYTES >> 20} MiB, so it is not a config file")
    return decode_text(data)


def _table(path: Path | None, text: str) -> Any:
    if _DEEP_KEY.search(text):
        raise UsageError(f"{path} is not a config: a dotted key nests too deeply")
    try:
        return _lower_keys(tomllib.loads(text))
    except UsageError:
        raise
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path} is not valid TOML: {error}{_toml_hint(str(error), text)}") from None
    except (ValueError, RecursionError):
        raise UsageError(f"{path} is not a config: it nests too deeply, or a number is too long") from None


def _toml_hint(message: str, text: str) -> str:
    line = re.search(r"at line (\d+)", message)
    if line and _PASTED.search(text.split("\n")[int(line[1]) - 1]):
        return ". That line has a non-breaking space or a curly quote, as pasted text does: type it again"
    if "Invalid value" in message or "Expected newline" in message:
        return ". Text needs quotes, decimals a point, and true and false lower case"
    return ". Write paths with / or in 'single quotes'" if re.search("[Ee]scape|hex", message) else ""


def _lower_keys(value: Any, free: bool = False) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item) for item in value]
    if not isinstance(value, dict) or free:
        return value
    lowered = {key.lower(): _lower_keys(item, key.lower() in _FREE_KEYS) for key, item in value.items()}
    if len(lowered) < len(value):
        twice = Counter(map(str.lower, value)).most_common(1)[0][0]
        raise UsageError(f"the config sets {twice} twice, in different letter case")
    return lowered


def _merged(key: str, old: Any, new: Any) -> Any:
    if isinstance(old, BaseModel):
        return old.model_copy(update={name: getattr(new, name) for name in new.model_fields_set})
    if key == "streams":
        return old + new
    return old | new if isinstance(old, dict) else new


def _explain(error: ErrorDetails, text: str) -> str:
    keys = [key for key in error["loc"] if isinstance(key, str)]
    if any(len(key) > _LONGEST_KEY for key in keys):
        return f": a key is longer than {_LONGEST_KEY} characters"
    line = _line_of(error["loc"][:-1] if error["type"] == "missing" else error["loc"], text)
    place = f", line {line}: " if line else ": "
    if error["type"] not in _UNKNOWN_KEY:
        return f"{place}{'.'.join(keys)}{': ' if keys else ''}{_cause(error)}"
    return f"{place}unknown key {'.'.join(keys)}. {_suggestion(keys)}"


def _cause(error: ErrorDetails) -> str:
    if error["type"] == "missing":
        return "a value is missing"
    message = error["msg"].removeprefix("Value error, ").replace("tuple", "list in [ ]")
    message = re.sub(r"a (valid )?dictionary or (an )?instance of \w+", "a table", message)
    return message.replace("Input should", "it should")


def _suggestion(keys: list[str]) -> str:
    *tables, key = keys
    known = all_keys(Config)
    here = [path[-1] for path in known if list(path[:-1]) == tables]
    if elsewhere := [path[:-1] for path in known if path[-1] == key]:
        places = [
            f"under [{'.'.join(path)}]" if path else "at the top, before any [table]" for path in elsewhere
        ]
        return f"It belongs {' or '.join(places)}"
    close = difflib.get_close_matches(key, here, 1) or [name for name in here if name.startswith(key)]
    return f"Did you mean {close[0]}?" if close else f"The keys there are {', '.join(here)}"


def all_keys(kind: Any) -> list[tuple[str, ...]]:
    """Every key of a config table and of those within it, each with the tables that lead to it."""
    fields: dict[str, Any]
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        fields = {name: field.annotation for name, field in kind.model_fields.items()}
    elif isinstance(kind, type) and dataclasses.is_dataclass(kind):
        fields = {field.name: field.type for field in dataclasses.fields(kind)}
    else:
        return [path for inner in typing.get_args(kind) for path in all_keys(inner)]
    return [(name, *rest) for name, inner in fields.items() for rest in [(), *all_keys(inner)]]


def _line_of(location: tuple[int | str, ...], text: str) -> int | None:
    """The line of a key, which `tomllib` does not tell. Each part is sought from the one before it."""
    start = None
    for key, index in pairwise([*location, None]):
        if isinstance(key, str):
            name = rf"""{_OUTSIDE_TEXT}(?<![\w-])(["']?){re.escape(key)}\1[ \t]*[=.\]]"""
            hits = re.compile(rf"(?im)^{name}").finditer(text, start or 0)
            tables = re.compile(rf"(?im)^[ \t]*\[\[{name}").finditer(text, start or 0)
            table = next(islice(tables, index, None), None) if isinstance(index, int) else None
            if hit := table or next(hits, None):
                start = hit.start()
    return None if start is None else text.count("\n", 0, start) + 1
