"""Writes the reference pages that follow from the code. `make reference` runs it."""

import inspect
import json
import re
import tomllib
from collections import Counter
from pathlib import Path

import typer
import yaml

import streamion
import streamion.client
from streamion.cli import app
from streamion.config.model import Config
from streamion.research.results import Results
from streamion.web.openapi import openapi
from tests.support.monitoring import full_metrics

ROOT = Path(__file__).parents[1]
FOLDER = ROOT / "docs/reference"
INTRODUCTIONS = {
    "commands": """# Commands

The exit status is 0 when done or stopped, 1 on failure, 2 for a wrong flag or config, and 3 when done but an
input was unreadable or missing. Defaults are in brackets. `streamion --version` shows the release.""",
    "config": """# The config file

Give one TOML file with `--config`; [`services/streamion.toml`](../../services/streamion.toml) is one to copy.
Relative paths start at its folder. Flags override it, but URLs and `--position` add to it.
Each key stands here with its default, or with an example where it has none.""",
    "topics": """# MQTT topics

Topics are under `streamion/v1/`. They go out at every epoch, but `alerts` only on an event and `forecast`
every 15 minutes. All but `alerts` and `spp` are retained. `coefficients`, `status`, `forecast`, `ssr` and the
alerts have QoS 1, and the rest 0. `ssr` is [one RTCM 3 frame](mqtt.md#ssr), and the others are JSON.

Keys are only ever added, so ignore those that you do not know. What is unknown is `null`. Here `?` marks a
key that may be absent, and `[]` a list. The [JSON Schemas](../../streamion/schemas) have the types.""",
    "api": """# The HTTP API

`demo`, `run` and `view` answer GET requests under `/api/v1/`, in the manner of the [topics](topics.md).
The past is read from the run's folder. `events` sends the status after each epoch and at least every 5 s,
and `stopped` at a clean stop. See also [access and limits](page.md#serving-it-to-others).""",
    "python": """# The Python API

[Corrections](../guides/corrections.md) and [research](../guides/research.md) show it in use.
Places are WGS 84. `calibrated_tec` and `open` need the `research` extra.""",
    "metrics": """# Metrics

Prometheus finds them at `/metrics`. An unknown value has no sample, and the usual process metrics are under
`streamion_process_`. At most 2000 stations and streams are named, those in trouble first, so a scrape stops
growing at about 28,000 series. A `cause` is one word, or `other`:

- of a stream: `mountpoint`, `login`, `certificate`, `connection_limit`, `too_fast`, `not_rtcm`, `stalled`,
  `connection`;
- of a station or satellite: `no_data`, `late`, `held_out`, `virtual`, `position`, `bias`, `misfit`,
  `nonsense`, `outliers`, `glonass_channel`, `unhealthy_satellite`, `orbits`, `surveying`, `young_arcs`,
  `phase`, `code`, `signals`, `none`;
- of what is discarded: `leap_second`, `cut_short`, `unknown_signal`, `glonass_channel`, `repeated`,
  `message_type`, `time`;
- of a notice: `rule_blind`, `rule_off`; of a problem: see [problems](operation.md#problems).""",
}
OTHER_DEFAULTS = ("listen", "listing", "keep_days", "systems")  # the model holds these in another form
RECURRING = 3  # a key that means the same in this many places is explained once


def quoted(names):
    return ", ".join(f"`{name}`" for name in names)


def item(name, text=""):
    return f"- {name}: {text}" if text else f"- {name}"


def table(headings, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] * len(headings), *rows])


def commands():
    def leaves(group, prefix=""):
        for name, command in group.commands.items():
            if hasattr(command, "commands"):
                yield from leaves(command, f"{name} ")
            else:
                yield prefix + name, command

    first_in = {}
    for name, command in leaves(typer.main.get_command(app)):
        lines, shared = [], {}
        for parameter in (each for each in command.params if each.help):
            usage, text = described(parameter)
            if (first := first_in.setdefault((usage, text), name)) == name:
                lines.append(item(f"`{usage}`", text))
            else:
                shared.setdefault(first, []).append(parameter.opts[0] if usage[0] == "-" else usage)
        lines += [item(f"As for `{first}`", quoted(flags)) for first, flags in shared.items()]
        yield from (f"## {name}", " ".join(command.help.split()), "\n".join(lines))


def described(parameter):
    """A flag or argument as it is typed, and its help with its default."""
    value = parameter.metavar or ""
    if parameter.param_type_name == "argument":
        return value or parameter.name.upper(), parameter.help
    default = parameter.show_default
    if not isinstance(default, str):
        default = getattr(parameter.default, "value", parameter.default)
    text = "Required. " * parameter.required + parameter.help + (f" [{default}]" if default else "")
    return f"{parameter.opts[0]} {value}".strip(), text


def config():
    """From the example file, which a test holds to the model's keys."""
    defaults = everything = Config().model_dump(mode="json")
    lines, section = [], ""
    for line in (ROOT / "services/streamion.toml").read_text().splitlines():
        if heading := re.fullmatch(r"(?:# )?(\[+([\w.]+)\]+)(?: +# (.*))?", line):
            defaults = everything.get(heading[2]) or {}
            if heading[2] != section:
                lines += ["", f"## `{heading[1]}`", "", sentence(heading[3]), ""]
            section = heading[2]
        elif setting := re.fullmatch(r"(?:# )?((\w+) = .*?)(?: +# (.*))?", line):
            text, key, comment = setting.groups()
            is_default = key in OTHER_DEFAULTS or tomllib.loads(text)[key] == defaults.get(key)
            lines.append(item(f"`{text}`" + " (example)" * (not is_default), comment))
    yield re.sub(r"\n\n+", "\n\n", "\n".join(lines))


def sentence(comment):
    return f"{comment[0].upper()}{comment[1:]}." if comment else ""


def link(schema):
    name = schema["$ref"].rpartition("/")[2]
    page = "topics.md" if name.endswith("-message") else "api.md"
    name = name.removesuffix("-message")
    return f"[{name}]({page}#{name})"


def keys_of(schema):
    """Each key's name with its marks, its text, and the schema of its own keys."""
    for name, inner in schema.get("properties", {}).items():
        marks, text = "?" * (name not in schema["required"]), inner.get("description", "")
        inner = inner.get("anyOf", [inner])[0]
        while "items" in inner:
            name, inner = f"{name}[]", inner["items"]
        if "enum" in inner:
            text = f"{quoted(filter(None, inner['enum']))}. {text}"
        if "$ref" in inner:
            text = f"See {link(inner)}. {text}"
        yield f"`{name}`{marks}", text.strip(), inner


def key_lines(schema, recurring, seen):
    """A nested list. Keys with nothing more to say share a line, and a repeated object is only named."""
    plain, lines = [], []
    for name, text, inner in keys_of(schema):
        if (name, text) in recurring or not (text or "properties" in inner):
            plain.append(name)
            continue
        children, shape = key_lines(inner, recurring, seen), json.dumps(inner) + text
        if children and shape in seen:
            lines.append(item(name, f"As {seen[shape]} above."))
        elif len(children) == 1 and ": " not in children[0]:
            lines.append(item(name, f"{text} Has {children[0][2:]}.".strip()))
        else:
            lines += [item(name, text), *(f"  {line}" for line in children)]
        seen.setdefault(shape, name)
    return [item(", ".join(plain))] * bool(plain) + lines


def schema_sections(schemas, messages):
    counts = Counter(
        (name, text)
        for schema in schemas.values()
        for name, text, inner in keys_of(schema)
        if text and "properties" not in inner
    )
    recurring, seen = [key for key, count in counts.items() if count >= RECURRING], {}
    yield from ("## Keys that recur", "\n".join(item(*key) for key in recurring))
    for name, schema in schemas.items():
        text, properties = schema["description"], schema.get("properties", {})
        if "title" in schema:
            text = f"{quoted(schema['title'].replace('streamion/v1/', '').split(' and '))}: {text}"
        inherited = messages.get(f"{name}-message", {}).get("properties", {})
        if inherited and inherited.keys() <= properties.keys():
            text += f" It has the keys of [the topic](topics.md#{name}), and:"
            properties = {key: each for key, each in properties.items() if key not in inherited}
        lines = key_lines(schema | {"properties": properties}, recurring, seen)
        yield f"## {name.removesuffix('-message')}"
        yield from (text, "\n".join(lines))
        if "items" in schema:
            yield f"It is a list of {link(schema['items'])}."


def message_schemas():
    return {name: each for name, each in openapi()["components"]["schemas"].items() if "title" in each}


def topics():
    yield from schema_sections(message_schemas(), {})


def api():
    document, routes, parameters = openapi(), [], {}
    for path, methods in document["paths"].items():
        operation = methods["get"]
        [content] = operation["responses"]["200"]["content"].values()
        parameters |= {each["name"]: each for each in operation["parameters"]}
        names = quoted(each["name"] for each in operation["parameters"] if each["in"] == "query")
        answer = f": {link(content['schema'])}" if content else ""
        routes.append([f"`{path[1:]}`", names, operation["summary"] + answer])
    yield table(["Route", "Parameters", "Gives"], routes)
    yield "## Parameters"
    yield "\n".join(item(f"`{name}`", parameter_text(each)) for name, each in parameters.items())
    yield "## Statuses"
    yield "\n".join(
        item(code, each["description"]) for code, each in document["components"]["responses"].items()
    )
    answers = {name: each for name, each in document["components"]["schemas"].items() if "title" not in each}
    yield from schema_sections(answers, message_schemas())


def parameter_text(parameter):
    schema = parameter["schema"]
    limits = f" ({schema['minimum']} to {schema['maximum']})" if "minimum" in schema else ""
    return "Required. " * parameter["required"] + parameter["description"] + limits


def call(name, thing):
    """A name with its parameters, without their types."""
    if not callable(thing):
        return name
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(thing).parameters.values()
        if each.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def prose(thing):
    text = re.sub(r"(?m)^    (\w+):", r"- `\1`:", inspect.getdoc(thing))
    return re.sub(r"(?m)^ +", "", text).replace("Args:\n", "")


def python():
    for function in (streamion.calibrated_tec, streamion.open):
        yield from (
            f"## `streamion.{function.__name__}`",
            f"`{call(function.__name__, function)}`",
            prose(function),
        )
    client = streamion.client
    for kind in (Results, *(getattr(client, name) for name in client.__all__)):
        yield "## What `open` returns" if kind is Results else f"## `streamion.client.{kind.__name__}`"
        if kind is client.Client:
            yield f"`{call('Client', kind)}`"
        fields = [name for name in inspect.get_annotations(kind) if name[0] != "_"]
        yield prose(kind) + (f" It has {quoted(fields)}." if fields else "")
        members = {name: getattr(kind, name) for name in vars(kind) if name[0] != "_" and name not in fields}
        yield "\n".join(
            item(f"`{call(name, each)}`", " ".join((inspect.getdoc(each) or "").split()))
            for name, each in members.items()
        )


def metrics():
    lines = []
    for family in sorted(full_metrics().registry.collect(), key=lambda family: family.name):
        labels = dict.fromkeys(label for sample in family.samples for label in sample.labels if label != "le")
        name = family.name + "_total" * (family.type == "counter") + f"{{{','.join(labels)}}}" * bool(labels)
        if not name.startswith("streamion_process_"):
            lines.append(item(f"`{name}`", family.documentation))
    yield from ("## Every metric", "\n".join(lines), "## Alert rules")
    yield (
        "These are in [`rules.yml`](../../services/prometheus/rules.yml). Those on the ionosphere\n"
        "fire once for a `job`, so give a primary and its standby the same one. For your own region alone,\n"
        'alert on `streamion_region_alerts_active{region="NAME"} > 0`.'
    )
    groups = yaml.safe_load((ROOT / "services/prometheus/rules.yml").read_text())["groups"]
    yield "\n".join(rule_line(rule) for group in groups for rule in group["rules"] if "alert" in rule)


def rule_line(rule):
    summary = rule["annotations"]["summary"]
    if "{{" in summary:  # a template says less than the query
        summary = f"`{rule['expr']}`"
    when = f" ({rule['labels']['severity']}, after {rule['for']})" if "for" in rule else ""
    return item(f"`{rule['alert']}`{when}", summary)


def pages():
    """The text of each page, by its path."""
    found = {}
    for parts in (commands, config, topics, api, python, metrics):
        blocks = ["<!-- `make reference` writes this page. -->", INTRODUCTIONS[parts.__name__], *parts()]
        text = "\n\n".join(filter(None, map(str.strip, blocks))) + "\n"
        found[FOLDER / f"{parts.__name__}.md"] = re.sub(r"docs/reference/(\w+\.md)", r"[\1](\1)", text)
    return found


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
