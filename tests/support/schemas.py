"""Checks a payload against its schema."""

import json
from functools import cache
from pathlib import Path

from jsonschema import Draft202012Validator, validators
from referencing import Registry, Resource

FOLDER = Path(__file__).parents[2] / "streamion" / "schemas"


def _items(validator, items, instance, schema):
    """The `items` keyword, with a short cut for the thousands of plain numbers in a model."""
    if (
        items == {"type": "number"}
        and isinstance(instance, list)
        and set(map(type, instance)) <= {int, float}
    ):
        return ()
    return Draft202012Validator.VALIDATORS["items"](validator, items, instance, schema)


_Validator = validators.extend(Draft202012Validator, {"items": _items})


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def check_message(topic, text):
    """Raises if the payload breaks its schema or has a key that the schema lacks. Returns it, parsed."""
    name = topic.removeprefix("streamion/v1/").replace("alerts/active", "alerts-active").partition("/")[0]
    name = name.replace("station", "place")
    payload = strict_json(text)
    _Validator(_schemas().contents(f"{name}.json"), registry=_schemas()).validate(payload)
    return payload


@cache
def _schemas():
    registry = Registry()
    for path in FOLDER.glob("*.json"):
        Draft202012Validator.check_schema(json.loads(path.read_text()))
        schema = closed(json.loads(path.read_text()))
        registry = registry.with_resource(path.name, Resource.from_contents(schema))
    return registry


def closed(document):
    """The published schemas leave room for new keys. Here each key must be described."""
    return json.loads(json.dumps(document), object_hook=_closed)


def _closed(schema):
    return {"additionalProperties": False} | schema if {"required", "properties"} <= schema.keys() else schema
