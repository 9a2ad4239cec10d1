"""The overlays at a real API server and controllers, with no kubelet. `make check-deployment` runs this."""

import json
import secrets
import subprocess
from contextlib import ExitStack

import pytest
import trustme

from tests.support.deployment import ROOT, SECRETS
from tests.support.mosquitto import free_port
from tests.support.processes import Running, wait_for

PRUNE = ("--prune", "--selector=app.kubernetes.io/part-of=streamion")
PODS = {
    "one-pod": {"streamion-0"},
    "sharded": {"streamion-0", "streamion-ingest-0", "streamion-ingest-1", "streamion-ingest-2"},
    "standby": {"streamion-0", "streamion-1"},
}


class Cluster(ExitStack):
    """etcd and the API server listen on loopback, and the controller manager nowhere."""

    def start(self, program, folder):
        self._kubectl = [program("kubectl"), f"--kubeconfig={folder}/config", f"--cache-dir={folder}/cache"]
        authority, token, port = trustme.CA(), secrets.token_hex(), free_port()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        certificate = authority.issue_cert("127.0.0.1")
        certificate.cert_chain_pems[0].write_to_path(folder / "server.pem")
        certificate.private_key_pem.write_to_path(key := folder / "key.pem")
        (folder / "tokens").write_text(f"{token},admin,admin,system:masters\n")
        store, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        self._run(
            program("etcd"), data_dir=folder / "etcd", listen_client_urls=store, advertise_client_urls=store,
            listen_peer_urls=peers, initial_advertise_peer_urls=peers, initial_cluster=f"default={peers}",
        )  # fmt: skip
        server = self._run(
            program("kube-apiserver"), etcd_servers=store, bind_address="127.0.0.1", secure_port=port,
            advertise_address="127.0.0.1", endpoint_reconciler_type="none", tls_private_key_file=key,
            tls_cert_file=folder / "server.pem", token_auth_file=folder / "tokens", authorization_mode="RBAC",
            service_account_key_file=key, service_account_signing_key_file=key,
            service_account_issuer="https://127.0.0.1", service_cluster_ip_range="10.96.0.0/24",
        )  # fmt: skip
        address = f"--server=https://127.0.0.1:{port}"
        self("config", "set-cluster", "test", address, f"--certificate-authority={folder}/ca.pem")
        self("config", "set-credentials", "admin", f"--token={token}")
        self("config", "set-context", "test", "--cluster=test", "--user=admin", "--namespace=streamion")
        self("config", "use-context", "test")
        server.until(lambda: self.attempt("get", "--raw=/readyz").returncode == 0)
        self._run(
            program("kube-controller-manager"), kubeconfig=folder / "config", secure_port=0,
            leader_elect="false",
            controllers="serviceaccount,statefulset,deployment,replicaset,job,disruption,garbagecollector",
        )  # fmt: skip

    def _run(self, program, **options):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        return self.enter_context(Running(*flags, command=[program]))

    def attempt(self, *arguments):
        return subprocess.run([*self._kubectl, *arguments], capture_output=True, text=True, cwd=ROOT)

    def __call__(self, *arguments):
        """A pod template that breaks the security level is only a warning, so that fails too."""
        done = self.attempt(*arguments)
        assert done.returncode == 0 and "PodSecurity" not in done.stderr, done.stderr
        return done.stdout

    def objects(self, kind):
        return {each["metadata"]["name"]: each for each in json.loads(self("get", kind, "-ojson"))["items"]}

    def pods(self):
        return {name for name in self.objects("pods") if name.startswith("streamion")}


@pytest.fixture(scope="module")
def kubectl(program, tmp_path_factory):
    with Cluster() as cluster:
        cluster.start(program, tmp_path_factory.mktemp("cluster"))
        cluster("apply", "-f", "k8s/base/namespace.yaml")
        cluster("create", "secret", "generic", "streamion", *(f"--from-literal={name}=x" for name in SECRETS))
        wait_for(lambda: "default" in cluster.objects("serviceaccounts"))
        yield cluster


def apply(kubectl, overlay):
    kubectl("apply", "-k", f"k8s/overlays/{overlay}", *PRUNE)
    wait_for(lambda: kubectl.pods() == PODS[overlay], lambda: kubectl("get", "pods,events"))


def test_the_namespace_refuses_a_pod_that_is_not_restricted(kubectl):
    assert 'violates PodSecurity "restricted' in kubectl.attempt("run", "plain", "--image=none").stderr


def test_each_overlay_follows_each_other_and_keeps_the_volume(kubectl):
    volumes = set()
    for overlay in ("one-pod", "sharded", "standby", "one-pod", "standby", "sharded", "one-pod"):
        apply(kubectl, overlay)
        volumes.add(kubectl.objects("pvc")["state-streamion-0"]["metadata"]["uid"])
    assert len(volumes) == 1 and "streamion" in kubectl.objects("secrets")
    wait_for(lambda: any(name.startswith("mosquitto") for name in kubectl.objects("pods")))


def test_the_budget_lets_one_of_the_pair_go_and_not_both(kubectl, tmp_path):
    apply(kubectl, "standby")

    def evict(pod):
        path = tmp_path / "eviction.json"
        path.write_text(
            json.dumps({"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}})
        )
        return kubectl.attempt(
            "create", f"--raw=/api/v1/namespaces/streamion/pods/{pod}/eviction", "-f", path
        )

    def reports_both_ready():
        """In the kubelet's place."""
        ready = {"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}}
        for pod in PODS["standby"]:
            kubectl.attempt("patch", "pod", pod, "--subresource=status", "--patch", json.dumps(ready))
        return kubectl.objects("pdb")["streamion"]["status"]["disruptionsAllowed"] == 1

    kubectl("delete", "pods", *PODS["standby"])  # they may be of an earlier overlay
    wait_for(reports_both_ready)
    assert kubectl.objects("pods")["streamion-1"]["metadata"]["labels"]["apps.kubernetes.io/pod-index"] == "1"
    assert evict("streamion-0").returncode == 0
    assert "disruption budget" in evict("streamion-1").stderr


def test_the_cron_jobs_pod_is_admitted_and_names_the_primarys_volume(kubectl):
    apply(kubectl, "one-pod")
    kubectl("create", "job", "trial", "--from=cronjob/streamion-final")
    [pod] = wait_for(lambda: [each for name, each in kubectl.objects("pods").items() if "trial" in name])
    volumes = {each["name"]: each for each in pod["spec"]["volumes"]}
    assert volumes["state"]["persistentVolumeClaim"]["claimName"] in kubectl.objects("pvc")
    assert {volumes[name]["configMap"]["name"] for name in ("config", "script")} <= {*kubectl.objects("cm")}
