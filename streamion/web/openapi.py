"""The API's OpenAPI description, made from the routes, their parameters and the files in `schemas/`."""

import json
import re
from functools import cache, reduce
from operator import getitem
from pathlib import Path
from typing import Any

from streamion import __version__
from streamion.payloads import Payload
from streamion.web.query import PARAMETERS
from streamion.web.routes import ROUTES, Route

_SCHEMAS = Path(__file__).parents[1] / "schemas"
_ANSWERS = "api.json"
_COMPONENTS = "#/components/schemas/"
_ERRORS = {
    "400": "A parameter is missing, out of range, given twice or unknown to the route.",
    "404": "There is no such station or file, no forecast, or nothing stored for that time.",
    "503": "There is no epoch yet, or too many requests are waiting.",
}


def openapi() -> Payload:
    """The schema of an MQTT message is the component `<topic>-message`."""
    files = _files()
    schemas = {name: _linked(each, _ANSWERS) for name, each in files[_ANSWERS]["$defs"].items()}
    schemas |= {_message_name(file): _linked(each, file) for file, each in files.items() if file != _ANSWERS}
    about = "Keys are only ever added. What is unknown is null. Times are UTC."
    return {
        "openapi": "3.1.0",
        "info": {"title": "streamion", "version": __version__, "description": about},
        "servers": [{"url": "."}],  # beside this document, so also behind a proxy with a path
        "security": [],
        "paths": {f"/{name}": {"get": _operation(name, route)} for name, route in ROUTES.items()},
        "components": {
            "schemas": schemas,
            "responses": {status: _response(text, "error") for status, text in _ERRORS.items()},
        },
    }


def _operation(name: str, route: Route) -> Payload:
    in_path = re.findall(r"{(\w+)}", name)
    errors = {status: {"$ref": f"#/components/responses/{status}"} for status in _ERRORS}
    return {
        "operationId": "_".join(re.findall(r"\w+", name)),
        "summary": route.summary,
        "parameters": [_parameter(each, "path") for each in in_path]
        + [_parameter(each, "query") for each in route.parameters],
        "responses": {"200": _response(route.summary, route.answer)} | errors,
    }


def _parameter(name: str, place: str) -> Payload:
    parameter = PARAMETERS[name]
    schema: Payload = {"type": "string"}
    if parameter.limits:
        schema = {"type": "number", "minimum": parameter.limits[0], "maximum": parameter.limits[1]}
    return {
        "name": name,
        "in": place,
        "description": parameter.description,
        "required": parameter.required,
        "schema": schema,
    }


def _response(description: str, answer: str) -> Payload:
    is_media_type = "/" in answer
    content = (
        {answer: {}} if is_media_type else {"application/json": {"schema": {"$ref": _COMPONENTS + answer}}}
    )
    return {"description": description, "content": content}


def _linked(node: Any, file: str) -> Any:
    """A schema of `file`, with its references turned into components.

    A reference to a part of a schema, or one that adds `properties`, is written out for code generators.
    """
    if isinstance(node, list):
        return [_linked(each, file) for each in node]
    if not isinstance(node, dict):
        return node
    own = {key: _linked(value, file) for key, value in node.items() if not key.startswith("$")}
    if "$ref" not in node:
        return own
    other, _, pointer = node["$ref"].partition("#")
    file, steps = other or file, pointer.split("/")[1:]
    if "properties" not in own and (not steps or (file == _ANSWERS and len(steps) == 2)):
        return {"$ref": _COMPONENTS + (steps[1] if steps else _message_name(file))} | own
    target = _linked(reduce(getitem, steps, _files()[file]), file)
    if "properties" in own:
        own["properties"] = target["properties"] | own["properties"]
        own["required"] = target["required"] + own["required"]
        del target["title"]
    return target | own


def _message_name(file: str) -> str:
    return file.removesuffix(".json") + "-message"


@cache
def _files() -> dict[str, Payload]:
    return {path.name: json.loads(path.read_bytes()) for path in sorted(_SCHEMAS.glob("*.json"))}
