"""Writes reference.md from the API's OpenAPI description. `make reference` runs it."""

from pathlib import Path

from streamion.web.openapi import openapi

PATH = Path(__file__).with_name("reference.md")
HEAD = """# Reference: routes, messages and their keys

`make reference` writes this page from the routes and from the [JSON Schemas](../streamion/schemas).
[The HTTP API](api.md) and [MQTT](mqtt.md) say how to use them.
A `?` marks a key that may be absent, and `[]` the items of a list.
"""


def link(reference):
    name = reference["$ref"].rpartition("/")[2]
    return f"[{name}](#{name})"


def kind(schema):
    if "$ref" in schema:
        return link(schema)
    if "enum" in schema:
        return ", ".join("null" if each is None else f"`{each}`" for each in schema["enum"])
    if "anyOf" in schema:
        return " or ".join(map(kind, schema["anyOf"]))
    types = [schema["type"]] if isinstance(schema["type"], str) else schema["type"]
    return " or ".join(f"[{kind(schema['items'])}]" if each == "array" else each for each in types)


def key_rows(schema, prefix=""):
    """A row for each key. Neighbours of one type that say nothing more share a row."""
    rows = []
    for name, inner in schema.get("properties", {}).items():
        key = f"`{prefix}{name}`" + ("" if name in schema["required"] else "?")
        text = inner.get("description", "")
        children = key_rows(inner, f"{prefix}{name}.") + key_rows(
            inner.get("items", {}), f"{prefix}{name}[]."
        )
        if rows and not (text or children) and rows[-1][1:] == [kind(inner), ""]:
            rows[-1][0] += f", {key}"
        else:
            rows += [[key, kind(inner), text], *children]
    return rows


def table(headings, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [headings, ["---"] * len(headings), *rows])


def route_row(path, operation):
    [(media_type, content)] = operation["responses"]["200"]["content"].items()
    names = (each["name"] for each in operation["parameters"] if each["in"] == "query")
    answer = link(content["schema"]) if content else media_type
    return [f"`{path[1:]}`", ", ".join(f"`{name}`" for name in names), operation["summary"], answer]


def parameter_row(parameter):
    limits = (
        "{minimum} to {maximum}".format_map(parameter["schema"]) if "minimum" in parameter["schema"] else ""
    )
    return [f"`{parameter['name']}`", limits, "Required. " * parameter["required"] + parameter["description"]]


def reference():
    document = openapi()
    operations = {path: item["get"] for path, item in document["paths"].items()}
    parameters = {each["name"]: each for operation in operations.values() for each in operation["parameters"]}
    errors = [[status, each["description"]] for status, each in document["components"]["responses"].items()]
    parts = [
        HEAD,
        "## Routes\n",
        table(
            ["Under `/api/v1/`", "Parameters", "Gives", "As"],
            [route_row(*each) for each in operations.items()],
        ),
        table(["Parameter", "Range", ""], map(parameter_row, parameters.values())),
        table(["Status", "The answer is an [error](#error)"], errors),
    ]
    schemas = document["components"]["schemas"]
    for name, schema in schemas.items():
        topic = f"`{schema['title']}`. " if "title" in schema else ""
        rows, text = key_rows(schema), topic + schema["description"]
        message_rows = key_rows(schemas.get(f"{name}-message", {}))
        if message_rows and rows[: len(message_rows)] == message_rows:
            rows, text = (
                rows[len(message_rows) :],
                f"{text} It has the keys of [{name}-message](#{name}-message), and:",
            )
        parts += [
            f"## {name}\n",
            f"{text}\n",
            table(["Key", "Type", ""], rows) if rows else f"{kind(schema)}\n",
        ]
    return "\n".join(parts)


if __name__ == "__main__":
    PATH.write_text(reference())
