"""The manifests, the compose file and the unit: checked by their own tools, then run as local processes."""

import asyncio
import copy
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import aiomqtt
import kubernetes_validate
import pytest
import yaml

from streamion import open as open_results
from streamion.gnss.time import parse_utc
from streamion.net.mqtt import BrokerAddress
from streamion.simulate.simulation import Simulation
from tests.support.deployment import ROOT, SECRETS, Site, Workload, image
from tests.support.processes import PATIENCE_S, Running, streamion
from tests.support.products import product_bytes
from tests.support.recordings import write_recordings
from tests.support.subscriber import subscribed, until

pytestmark = pytest.mark.slow

OVERLAYS = ("one-pod", "sharded", "standby")
STATIONS = 8
FINAL = ROOT / "services/final/final.sh"


def output(*command, env=None, cwd=None):
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}), cwd=cwd)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


def copy_of_manifests(to):
    for folder in ("k8s", "services/mosquitto", "services/final"):
        shutil.copytree(ROOT / folder, to / folder)
    return to


@pytest.fixture(scope="module")
def render(program, tmp_path_factory):
    """By default with the component for the Prometheus Operator switched on."""
    monitored = copy_of_manifests(tmp_path_factory.mktemp("manifests"))
    for path in monitored.glob("k8s/overlays/*/kustomization.yaml"):
        path.write_text(path.read_text().replace("# - ../../prometheus", "- ../../prometheus"))

    @cache
    def build(overlay, root=monitored):
        return list(
            yaml.safe_load_all(output(program("kustomize"), "build", root / "k8s/overlays" / overlay))
        )

    return build


@pytest.fixture(scope="module")
def compose(program):
    command = (program("docker-compose"), "-f", ROOT / "services/compose.yaml", "config", "--format=json")
    return json.loads(output(*command, env=SECRETS).replace("$$", "$"))["services"]


@pytest.fixture(scope="module")
def surroundings(tmp_path_factory):
    """A live simulated caster that wants a password, and a cache."""
    login = {"STREAMION_CASTER_USER": "me", "STREAMION_CASTER_PASSWORD": SECRETS["CASTER_PASSWORD"]}
    arguments = ("--simulate", "--stations", STATIONS, "--interval", 10, "--listen", "127.0.0.1:0")
    with Running("caster", *arguments, env=login) as caster:
        yield caster.says(r"ntrip://127\.0\.0\.1:\d+")[0], tmp_path_factory.mktemp("cache")


@pytest.fixture
def site(program, surroundings, tmp_path):
    program("mosquitto")
    with Site(tmp_path, *surroundings) as started:
        yield started
        assert not started.stray_files()


def of_kind(objects, *kinds):
    return [each for each in objects if each["kind"] in kinds]


def validate(resource):
    if resource["kind"] == "ServiceMonitor":
        from cloudcoil.models.prometheus_operator.v1 import ServiceMonitor

        ServiceMonitor.model_validate_json(json.dumps(resource), strict=True, extra="forbid", by_name=False)
    else:
        kubernetes_validate.validate(resource, "1.30", strict=True)


def pods(objects, kinds=("Deployment", "StatefulSet")):
    """Each as a workload and its container."""
    maps = {each["metadata"]["name"]: each["data"] for each in of_kind(objects, "ConfigMap")}
    for owner in of_kind(objects, *kinds):
        pod = owner["spec"].get("jobTemplate", owner)["spec"]["template"]["spec"]
        [container] = pod["containers"]
        data = {
            each["name"]: maps[each["configMap"]["name"]] for each in pod["volumes"] if "configMap" in each
        }
        mounts = {each["name"]: each["mountPath"] for each in container["volumeMounts"]}
        files = {f"{mounts[name]}/{key}": text for name in data for key, text in data[name].items()}
        ours = "/streamion:" in container["image"]
        for index in range(owner["spec"].get("replicas", 1)):
            name = f"{owner['metadata']['name']}-{index}"
            env = {each["name"]: value_of(each["valueFrom"], name) for each in container.get("env", ())}
            command = container.get("command") or image()["ENTRYPOINT"] + container["args"]
            command = [re.sub(r"\$\((\w+)\)", lambda found, env=env: env[found[1]], word) for word in command]
            writable = [path for volume, path in mounts.items() if volume not in data]
            yield Workload(name, command, image()["ENV"] | env if ours else env, files, writable), container


def value_of(source, pod_name):
    if source == {"fieldRef": {"fieldPath": "metadata.name"}}:
        return pod_name
    if source == {"fieldRef": {"fieldPath": "metadata.labels['apps.kubernetes.io/pod-index']"}}:
        return pod_name.rpartition("-")[2]
    assert source["secretKeyRef"]["name"] == "streamion"
    return SECRETS[source["secretKeyRef"]["key"]]


def compose_workload(name, service):
    files, writable = {}, [each.partition(":")[0] for each in service["tmpfs"]]
    for volume in service["volumes"]:
        source, target = Path(volume["source"]), volume["target"]
        if volume["type"] == "volume":
            writable.append(target)
        elif source.is_dir():
            files |= {f"{target}/{path.name}": path.read_text() for path in source.iterdir()}
        else:
            files[target] = source.read_text()
    if "build" not in service:
        return Workload(name, service["entrypoint"], service["environment"], files, writable)
    command = image()["ENTRYPOINT"] + (service.get("command") or image()["CMD"])
    return Workload(name, command, image()["ENV"] | service["environment"], files, writable)


def account(site, user):
    return BrokerAddress("127.0.0.1", site.broker_port).with_credentials(
        user, SECRETS[f"MQTT_{user.upper()}_PASSWORD"]
    )


def assert_it_monitors(service):
    """The simulated receivers have outages, so one or two may be silent."""

    def have_rays():
        stations = json.loads(service.get("/api/v1/stations")[1]).get("stations", [])
        return sum(each["satellites"] > 0 for each in stations) >= STATIONS - 2

    service.until(have_rays)
    service.until(lambda: service.json("/api/v1/status")["streams"]["up"] == STATIONS + 1)


def assert_a_subscriber_gets_the_map(address, **options):
    async def listen():
        async with subscribed(address, **options) as heard:
            await until(lambda: heard.on("coefficients"))
            return heard.on("coefficients")[0]

    assert asyncio.run(listen())["simulated"]


def stop(process):
    process.stop()
    assert not any(secret in process.log for secret in SECRETS.values())


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_every_object_fits_its_schema_strictly(render, overlay):
    objects = render(overlay)
    assert {"NetworkPolicy", "ServiceMonitor", "StatefulSet"} <= {each["kind"] for each in objects}
    for resource in objects:
        validate(resource)
    assert not of_kind(render(overlay, ROOT), "ServiceMonitor")


@pytest.mark.parametrize("kind", ["StatefulSet", "ServiceMonitor"])
def test_a_misspelt_key_does_not_fit(render, kind):
    resource = copy.deepcopy(of_kind(render("one-pod"), kind)[0])
    resource["spec"]["selector"]["matchLabel"] = {}
    with pytest.raises(Exception, match="matchLabel"):
        validate(resource)


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_every_pod_is_confined_reached_and_scraped(render, overlay):
    objects = render(overlay)

    def selecting(kind, key, labels):
        chosen = ((each, each["spec"][key]) for each in of_kind(objects, kind))
        return [each for each, by in chosen if by.get("matchLabels", by).items() <= labels.items()]

    for owner in of_kind(objects, "Deployment", "StatefulSet"):
        labels, pod = owner["spec"]["template"]["metadata"]["labels"], owner["spec"]["template"]["spec"]
        [container] = pod["containers"]
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        assert (
            pod["securityContext"]["runAsNonRoot"] and container["securityContext"]["readOnlyRootFilesystem"]
        )
        assert container["resources"]["requests"].keys() == {"cpu", "memory"}
        [policy], [service] = (
            selecting("NetworkPolicy", "podSelector", labels),
            selecting("Service", "selector", labels),
        )
        allowed = {port["port"] for rule in policy["spec"]["ingress"] for port in rule["ports"]}
        assert (
            {ports[port["targetPort"]] for port in service["spec"]["ports"]} == {*ports.values()} <= allowed
        )
        if "http" in ports:
            assert f"--http=0.0.0.0:{ports['http']}" in container["args"]
            assert f"{pod['securityContext']['runAsUser']}:" in image()["USER"]
            [monitor] = selecting("ServiceMonitor", "selector", service["metadata"]["labels"])
            assert monitor["metadata"]["labels"]["release"] == "kube-prometheus-stack"
            assert monitor["spec"]["endpoints"][0]["port"] in {
                port["name"] for port in service["spec"]["ports"]
            }


def test_one_number_sets_both_the_replicas_and_n(render, tmp_path):
    path = copy_of_manifests(tmp_path) / "k8s/overlays/sharded/kustomization.yaml"
    path.write_text(path.read_text().replace("count: 3", "count: 12"))
    words = [word for workload, _ in pods(render("sharded", tmp_path)) for word in workload.command]
    assert [word for word in words if "--shard" in word] == [
        f"--shard=streamion-ingest-{i}/12" for i in range(12)
    ]


@pytest.mark.parametrize("overlay", ["standby", "sharded"])  # the first pod of `standby` is that of `one-pod`
def test_the_pods_commands_make_a_map_and_answer_their_probes(render, site, overlay):
    started = {
        workload.name: (site.start(workload), container) for workload, container in pods(render(overlay))
    }
    del started["mosquitto-0"]
    assert len(started) == {"sharded": 4, "standby": 2}[overlay]
    assert_it_monitors(started["streamion-0"][0])
    assert_a_subscriber_gets_the_map(account(site, "subscriber"))
    if overlay == "standby":
        instances = [started[f"streamion-{i}"][0].json("/api/v1/status")["instance"] for i in (0, 1)]
        assert instances == ["primary", "standby"]
    for process, container in started.values():
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            route = container[probe]["httpGet"]["path"]
            process.until(lambda process=process, route=route: process.get(route)[0] == 200)
        stop(process)
    assert (site.folder / "streamion-0/var/lib/streamion/out/state/checkpoint.zip").exists()


def test_compose_stays_on_loopback_and_has_the_hosts_and_files_that_others_name(compose):
    targets = {f"{name}:{port['target']}" for name, service in compose.items() for port in service["ports"]}
    assert {"streamion:8080", "mosquitto:1883", "prometheus:9090", "alertmanager:9093"} <= targets
    for service in compose.values():
        assert service["read_only"] and {port["host_ip"] for port in service["ports"]} == {"127.0.0.1"}
        assert all(Path(each["source"]).exists() for each in service["volumes"] if each["type"] == "bind")
    mounted = {each["target"] for each in compose["grafana"]["volumes"]}
    assert {f"/var/lib/grafana/dashboards/{path.name}" for path in ROOT.glob("dashboards/*.json")} <= mounted


def test_composes_commands_make_a_map_and_pass_the_health_check(compose, site):
    broker, ours = (compose_workload(name, compose[name]) for name in ("mosquitto", "streamion"))
    config = "/etc/streamion/streamion.toml"
    assert "websocket" not in ours.files[config]
    ours.files[config] = ours.files[config].replace("[mqtt]", "[mqtt]\nwebsocket = '0'")
    _, service = site.start(broker), site.start(ours)
    assert_it_monitors(service)
    gateway = replace(account(site, "subscriber"), port=int(service.says(r"ws://\S+:(\d+)")[1]))
    assert_a_subscriber_gets_the_map(gateway, transport="websockets")
    address = service.says(r"page and metrics: http://(\S+)/")[1]
    _, _, *check = compose["streamion"]["healthcheck"]["test"]
    output(sys.executable, *(word.replace("127.0.0.1:8080", address) for word in check))
    stop(service)


def test_the_broker_wants_a_password_and_only_streamion_may_publish_the_products(compose, site):
    site.start(compose_workload("mosquitto", compose["mosquitto"])).says(" running")

    async def main():
        for stranger in (
            BrokerAddress("127.0.0.1", site.broker_port),
            account(site, "ingest").with_credentials(None, "x"),
        ):
            with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
                await stranger.client().__aenter__()
        async with account(site, "streamion").client() as ours:
            await ours.subscribe("#", qos=1)
            for user, topic in [
                ("subscriber", "v1/coefficients"),
                ("subscriber", "shards/epochs/0"),
                ("ingest", "v1/coefficients"),
                ("ingest", "shards/request"),
                ("streamion", "v1/coefficients"),
            ]:
                async with account(site, user).client() as client:
                    await client.publish(f"streamion/{topic}", user, qos=1)
            return (await asyncio.wait_for(anext(ours.messages), 60)).payload

    assert asyncio.run(main()) == b"streamion"


def test_the_images_context_is_enough_to_build_the_package(tmp_path):
    for name in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / name)
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd=tmp_path, check=True)
    assert list(tmp_path.glob("dist/streamion-*.whl"))


def test_systemd_accepts_the_units_and_finds_them_confined(program, tmp_path):
    for source in [ROOT / "services/streamion.service", *ROOT.glob("services/final/streamion-final.*")]:
        text = source.read_text().replace("/opt/streamion/bin/final.sh", str(FINAL))
        (tmp_path / source.name).write_text(
            text.replace("/opt/streamion/bin", str(Path(sys.executable).parent))
        )
    analyze = program("systemd-analyze")
    assert output(analyze, "verify", "--man=no", "--recursive-errors=no", *tmp_path.iterdir()) == ""
    for unit in tmp_path.glob("*.service"):
        output(analyze, "security", "--offline=true", "--threshold=20", unit)


def test_the_units_command_makes_a_map_from_the_example_config(site):
    unit = dict(re.findall(r"^(\w+)=(.*)$", (ROOT / "services/streamion.service").read_text(), re.MULTILINE))
    config = re.sub(
        r"# listen = \S+", 'listen = "127.0.0.1:0"', (ROOT / "services/streamion.toml").read_text()
    )
    config = config.replace('url = "ntrip:', 'user = "me"\npassword_env = "CASTER_PASSWORD"\nurl = "ntrip:')
    workload = Workload(
        "unit",
        shlex.split(unit["ExecStart"].removeprefix("/opt/streamion/bin/")),
        dict(pair.split("=") for pair in unit["Environment"].split()) | SECRETS,
        {"/etc/streamion/streamion.toml": config},
        [f"/var/lib/{unit['StateDirectory']}", f"/var/cache/{unit['CacheDirectory']}"],
    )
    service = site.start(workload)
    assert_it_monitors(service)
    stop(service)


def test_the_cron_job_makes_final_maps_and_the_timers_unit_remakes_them_for_late_files(render, tmp_path):
    day = datetime.now(UTC).date() - timedelta(days=2)
    simulation = Simulation(4, parse_utc(f"{day}T12:00"), systems="G")
    recordings, late = write_recordings(tmp_path / "in", simulation, 35), tmp_path / "late"
    late.mkdir()
    shutil.copy(recordings / "EPH.rtcm3", late)
    shutil.move(max(recordings.glob("*.rtcm3")), late)
    [(job, _)] = pods(render("one-pod"), ["CronJob"])
    config = "/etc/streamion/streamion.toml"
    job.files[config] = 'background = "none"\n' + job.files[config]
    text = (ROOT / "services/final/streamion-final.service").read_text()
    arguments = re.search(r"^ExecStart=/opt/streamion/bin/final.sh (.*)", text, re.MULTILINE)[1].split()
    env = dict(pair.split("=") for pair in re.search(r"^Environment=(.*)", text, re.MULTILINE)[1].split())
    writable = ["/var/lib/streamion", "/var/cache/streamion"]
    unit = Workload("unit", [*job.command[:2], *arguments], env, job.files, writable)
    out, units_out = tmp_path / job.name / "var/lib/streamion/out", tmp_path / "unit/var/lib/streamion"
    streamion("replay", recordings, "--background", "none", "--out", out)
    real_time = product_bytes(out)

    with Site(tmp_path, "ntrip://127.0.0.1:9", tmp_path) as site:

        def run(workload, folder):
            process = site.start(workload)
            assert process.process.wait(PATIENCE_S) == 0, process.log
            [path] = folder.glob("maps/*OPSFIN*")
            return path.read_bytes(), process.log

        first, log = run(job, out)
        assert "3 used" in log and real_time.items() <= product_bytes(out).items()
        assert "used" not in run(job, out)[1]
        shutil.copytree(out, units_out)
        shutil.copytree(late, units_out / f"late/{day}")
        second, log = run(unit, units_out)
        assert "4 used" in log and second != first and not site.stray_files()
    assert len(open_results(units_out).maps(final=True).time) >= 2 and not (units_out / "final.tmp").exists()
