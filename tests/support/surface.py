"""The product's public surface as lines of text, read from the outside of a short live run."""

import dataclasses
import inspect
import json
import re

import numpy as np
import typer
from prometheus_client.parser import text_string_to_metric_families

import streamion
import streamion.client
from streamion.cli import app
from streamion.config.model import Config
from streamion.gnss.time import MINUTE_MS
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.events import Flare
from tests.support.processes import streamion as run_command
from tests.support.recordings import SteppedCaster
from tests.support.simulation import Simulation, WrongPosition
from tests.support.watched import Watched

CONFIG = """
monitor = ["SIM002"]
systems = "G"
[files]
record = true
[[regions]]
name = "home"
south_deg = 48
north_deg = 50
west_deg = 8
east_deg = 12
[[places]]
name = "home"
lat_deg = 49
lon_deg = 10
"""
ROUTES = [
    "status", "coefficients", "times", "map", "map?region=home", "map?time=2025-03-20T17:30:00Z",
    "vtec?lat=49&lon=10", "vtec?lat=49&lon=10&region=home&time=2025-03-20T17:30:00Z",
    "vtec/history?lat=49&lon=10&hours=2", "magnetic-equator", "stations", "streams",
    "stations/SIM001/arcs?hours=1", "pierce-points", "alerts?hours=2", "quality?hours=2", "files",
    "forecast", "forecast/vtec?lat=49&lon=10", "forecast/map?time=2025-03-20T19:00:00Z", "indices?hours=2",
    "space-weather?hours=2",
]  # fmt: skip
OTHER_ROUTES = [
    "/",
    "/healthz",
    "/readyz",
    "/api/v1/ionex?hours=1",
    "/api/v1/ionex/now",
    "/api/v1/openapi.json",
]
CSV_ROUTES = ["vtec/history.csv?lat=49&lon=10", "stations/SIM001/arcs.csv?hours=1"]
SHOWN_IN_SUMMARY = re.compile(r"\.\w+|\.alerts\.notices|\.spp\.(?!regions\.).*")
TABLES = ["maps", "biases", "slant_tec", "zenith_vtec", "spp", "alerts", "indices", "forecasts"]


def key_paths(value, path=""):
    """`a.b[].c` for each key. Names of stations and satellites, and other data used as keys, become `*`."""
    if isinstance(value, dict):
        for key, inner in value.items():
            name = f"{path}.{key if re.fullmatch(r'[a-z][a-z0-9_-]*', key) else '*'}"
            yield name
            yield from key_paths(inner, name)
    elif isinstance(value, list):
        for inner in value:
            yield from key_paths(inner, f"{path}[]")


def flags():
    root = typer.main.get_command(app)
    plots = {f"plot {name}": command for name, command in root.commands["plot"].commands.items()}
    for name, command in {"streamion": root, **root.commands, **plots}.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        yield from (f"flag {name} argument {i}{'...' * (each.nargs < 0)}" for i, each in enumerate(arguments))
        for option in (each for each in command.params if each not in arguments):
            form = " VALUE" * (not option.is_flag) + "..." * option.multiple
            yield from (f"flag {name} {flag}{form}" for flag in (*option.opts, *option.secondary_opts))


def config_keys():
    schema = Config.model_json_schema()

    def walk(node, path):
        node = schema["$defs"][node["$ref"].rpartition("/")[2]] if "$ref" in node else node
        for key, inner in node.get("properties", {}).items():
            yield f"config {path}{key}"
            yield from walk(inner, f"{path}{key}.")
        for inner in (*node.get("anyOf", ()), *filter(None, [node.get("items")])):
            yield from walk(inner, path)

    return walk(schema, "")


def signatures(name, thing):
    """Each parameter with its position and default, so that one may be added but none changed."""
    yield f"python {name}"
    if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception)):
        for place, each in enumerate(inspect.signature(thing).parameters.values()):
            default = "" if each.default is each.empty else f" = {each.default!r}"
            where = "keyword" if each.kind is each.KEYWORD_ONLY else place
            if not each.name.startswith("_"):
                yield f"python {name}({where}: {each.name}{default})"
    if inspect.isclass(thing):
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        yield from (f"python {name}.{each.name}" for each in fields if not each.name.startswith("_"))
        for member in vars(thing):
            if not member.startswith("_"):
                yield from signatures(f"{name}.{member}", getattr(thing, member))


def python_api(results):
    for module in (streamion, streamion.client):
        for name in module.__all__:
            yield from signatures(f"{module.__name__}.{name}", getattr(module, name))
    yield from signatures("streamion.open()", type(results))
    for name in TABLES:
        table = getattr(results, name)()
        yield from (f"python {name}() has {each}" for each in getattr(table, "variables", table))
        yield from (f"python {name}().attrs has {each}" for each in table.attrs)
    rays = results.slant_tec_at("2025-03-20T17:30", 49, 10, 30, 0)
    yield from (f"python slant_tec_at() has {each}" for each in rays)


def served(service, subscriber):
    for route in ROUTES:
        yield from (f"route {route} {path}" for path in key_paths(service.json(f"/api/v1/{route}")))
    yield from (f"route {route}" for route in OTHER_ROUTES if service.get(route)[0] == 200)
    for route in CSV_ROUTES:
        columns = service.get(f"/api/v1/{route}")[1].splitlines()[0].split(",")
        yield from (f"route {route} column {column}" for column in columns)
    for family in text_string_to_metric_families(service.get("/metrics")[1]):
        if family.name.startswith("streamion_"):
            yield f"metric {family.name} {family.type}"
            yield from (f"metric {each.name} label {key}" for each in family.samples for key in each.labels)
    for topic, payload in list(subscriber.messages):
        topic = re.sub(r"SIM\d+", "STATION", topic)
        yield f"topic {topic}"
        if not topic.endswith("/ssr"):
            yield from (f"topic {topic} {path}" for path in key_paths(json.loads(payload)))


def files(out):
    for path in out.rglob("*.*"):
        name = re.sub(r"SIM\d+", "STATION", str(path.relative_to(out)))
        if path.parent.name != "state":
            yield f"file {name}"
        if path.suffix == ".csv":
            columns = path.read_text().partition("\n")[0].split(",")
            yield from (f"file {name} column {place}: {column}" for place, column in enumerate(columns))
    for path in out.glob("layers/*/*.npz"):
        with np.load(path) as layers:
            yield from (f"file layers has {name}" for name in layers if name not in ("format", "gps_time_ms"))
    summary = json.loads((out / "summary.json").read_text())
    yield from (
        f"file summary.json {path}" for path in key_paths(summary) if SHOWN_IN_SUMMARY.fullmatch(path)
    )
    steps = list(map(json.loads, (out / "alerts.jsonl").read_text().splitlines()))
    yield from (f"file alerts.jsonl {path}" for path in key_paths(steps))


def final_files(recordings, out):
    run_command("replay", recordings, "--final", "--interval", 300, "--systems", "G", "--out", out)
    names = (path.relative_to(out).as_posix() for path in out.glob("*/*.*"))
    return (f"file {name}" for name in names if re.search(r"FIN_|\.final\.|/strf", name))


def observe(folder):
    """Every line of the surface, from a run in `folder` with a faulty station, that ends in a flare."""
    flare = Flare(DEMO_START_MS + 42 * MINUTE_MS, decay_ms=15 * MINUTE_MS)
    network = Simulation(13, DEMO_START_MS, events=[flare], faults=[WrongPosition("SIM013")])
    with (
        SteppedCaster(network) as source,
        Watched(folder, *source.urls, "--date", source.date, config=CONFIG) as service,
        service.subscriber() as subscriber,
    ):
        source.wait_for_everyone()
        service.reached(source.send(46 * MINUTE_MS // 30_000))
        topics = (
            "alerts",
            "biases",
            "map",
            "regional/home",
            "spp/SIM002",
            "ssr",
            "place/home",
            "station/SIM001",
        )
        service.until(lambda: all(map(subscriber.count, topics)) and service.json("/api/v1/alerts")["active"])
        lines = set(served(service, subscriber))
        service.stop()
    lines.update(final_files(service.out / "recordings", folder / "final"))
    return {*lines, *flags(), *config_keys(), *files(service.out), *python_api(streamion.open(service.out))}
