"""All of deploy/kubernetes that can be checked without a cluster."""

import asyncio
import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack
from importlib.util import find_spec

import pytest
import yaml

from midaslink.apps.process.running import LIVENESS_TIMEOUT
from midaslink.fec.units import parse_memory
from midaslink.transport import SessionClosedError, connect
from midaslink.transport.endpoint.keys import new_key_text

from support.commands import started
from support.names import Resolver
from support.tools import ROOT, answer, eventually, fetch, free_port, tool, unavailable
from support.udp import address, name, udp

TEXT = "\n---\n".join(each.read_text() for each in sorted(ROOT.glob("deploy/kubernetes/*")))
MANUAL = (ROOT / "docs/kubernetes.md").read_text()
SCRAPING = ROOT / "deploy/prometheus/kubernetes.yml"
VERSIONS = "1.30", "1.37"


def resources(text=TEXT):
    return list(filter(None, yaml.safe_load_all(text)))


def of_kind(kind):
    return [each for each in resources() if each["kind"] == kind]


[SERVERS] = of_kind("StatefulSet")
TEMPLATE = SERVERS["spec"]["template"]
[CONTAINER] = TEMPLATE["spec"]["containers"]
PORTS = {each["name"]: each for each in CONTAINER["ports"]}
PODS = [f"{SERVERS['metadata']['name']}-{n}" for n in range(SERVERS["spec"]["replicas"])]
PUBLIC = [each for each in of_kind("Service") if each["spec"].get("type") == "LoadBalancer"]
[HEADLESS] = [each for each in of_kind("Service") if each not in PUBLIC]
PROBES = "startupProbe", "readinessProbe", "livenessProbe"


def selected(selector):
    def labels(pod):
        return TEMPLATE["metadata"]["labels"] | {"statefulset.kubernetes.io/pod-name": pod}

    return [pod for pod in PODS if selector.items() <= labels(pod).items()]


def in_the_manual(pattern):
    return re.search(pattern, MANUAL, re.MULTILINE)


@pytest.fixture
def schemas():
    if not find_spec("kubernetes_validate"):
        unavailable("the Kubernetes schemas are not installed: make deploy-tools")
    from kubernetes_validate import utils

    return utils


@pytest.mark.parametrize("version", VERSIONS)
def test_every_resource_passes_its_schema(schemas, version):
    assert {schemas.validate(each, version, strict=True) for each in resources()} == {version}
    assert version in MANUAL


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("readOnlyRootFilesystem:", "readOnlyRootFileSystem:"),
        ("externalTrafficPolicy: L", "externalTraficPolicy: L"),
        ("periodSeconds: 5", "periodSeconds: 5s"),
    ],
)
def test_a_misspelling_fails_the_schema(schemas, right, wrong):
    spoilt, *_ = [each for each in resources(TEXT.replace(right, wrong)) if each not in resources()]
    with pytest.raises(schemas.ValidationError):
        schemas.validate(spoilt, VERSIONS[-1], strict=True)


def test_each_public_address_leads_to_one_server_and_not_to_its_metrics():
    assert [selected(each["spec"]["selector"]) for each in PUBLIC] == [[pod] for pod in PODS]
    for service in PUBLIC:
        [port] = service["spec"]["ports"]
        assert port["protocol"] == PORTS[port["targetPort"]]["protocol"] == "UDP"
        assert in_the_manual(rf"tunnel client udp://\S+:{port['port']} ")
    for each in (SERVERS, *of_kind("PodDisruptionBudget")):
        assert selected(each["spec"]["selector"]["matchLabels"]) == PODS


def test_a_server_is_confined_and_has_room():
    user = re.search(r"^USER (\d+)", (ROOT / "deploy/Dockerfile").read_text(), re.MULTILINE)[1]
    context = TEMPLATE["spec"]["securityContext"] | CONTAINER["securityContext"]
    assert context["runAsUser"] == context["fsGroup"] == int(user) != 0
    assert context["capabilities"] == {"drop": ["ALL"]}
    assert context["readOnlyRootFilesystem"]
    assert not context["allowPrivilegeEscalation"]
    flags = dict(word.split("=") for word in CONTAINER["args"] if "=" in word)
    limit = parse_memory(CONTAINER["resources"]["limits"]["memory"] + "B")
    assert limit >= 2 * parse_memory(flags["--max-memory"])
    assert all(CONTAINER[each]["timeoutSeconds"] > LIVENESS_TIMEOUT for each in PROBES)


def test_prometheus_asks_for_the_name_that_the_cluster_gives_the_servers():
    [job] = yaml.safe_load(SCRAPING.read_text())["scrape_configs"]
    [port], service = HEADLESS["spec"]["ports"], HEADLESS["metadata"]["name"]
    namespace = in_the_manual(r"^kubectl create namespace (\S+)")[1]
    record = f"_{port['name']}._tcp.{service}.{namespace}.svc.cluster.local"
    assert job["dns_sd_configs"] == [{"names": [record]}]
    assert port["port"] == PORTS[port["targetPort"]]["containerPort"]
    assert selected(HEADLESS["spec"]["selector"]) == PODS
    assert SERVERS["spec"]["serviceName"] == service
    subprocess.run([tool("promtool"), "check", "config", SCRAPING], check=True)


class Cluster(ExitStack):
    """The pods' own arguments as local processes, each on a loopback address."""

    def __init__(self, folder):
        super().__init__()
        subnet = f"127.{os.getpid() % 200 + 20}.{free_port() % 250}"
        self.hosts = {pod: f"{subnet}.{n}" for n, pod in enumerate(PODS, 1)}
        self.port = PORTS["tunnel"]["containerPort"]
        self.receiver = self.enter_context(udp())
        self.key, self._folder = self._mount_the_secret(folder), folder

    def start(self, pod):
        def localised(word):
            word = word.replace(CONTAINER["volumeMounts"][0]["mountPath"], str(self._folder))
            word = re.sub("(?<=--forward=).*", name(self.receiver), word)
            return re.sub(r"(?<=[=/]):(?=\d+$)", f"{self.hosts[pod]}:", word)

        return self.enter_context(started(*map(localised, CONTAINER["args"])))

    def passes(self, pod, probe):
        request = CONTAINER[probe]["httpGet"]
        port = PORTS[request["port"]]["containerPort"]
        return answer(f"http://{self.hosts[pod]}:{port}{request['path']}")[0] == 200

    def total(self, pod, metric):
        notes = TEMPLATE["metadata"]["annotations"]
        port, path = notes["prometheus.io/port"], notes["prometheus.io/path"]
        text = fetch(f"http://{self.hosts[pod]}:{port}{path}")
        return sum(map(float, re.findall(rf"^midaslink_{metric}\S* (\S+)", text, re.MULTILINE)))

    @staticmethod
    def _mount_the_secret(folder):
        """As the manual makes it."""
        secret, item = in_the_manual(r"create secret generic (\S+) --from-file=(\w+)=").groups()
        [volume], [mount] = TEMPLATE["spec"]["volumes"], CONTAINER["volumeMounts"]
        assert (volume["name"], volume["secret"]["secretName"]) == (mount["name"], secret)
        (folder / item).write_text(new_key_text())
        (folder / item).chmod(volume["secret"]["defaultMode"])
        return folder / item


@pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")
def test_the_servers_pass_their_probes_carry_bonded_clients_and_stop_cleanly(tmp_path, monkeypatch):
    first, second, third = PODS
    modems = ["127.0.0.2", "127.0.0.3"]

    def carried(datagram):
        cluster.receiver.sendto(datagram, entrance)
        return cluster.receiver.recv(99) == datagram

    async def until_both_paths_are_at(pod):
        def answering():
            return sum(
                cluster.total(pod, f'paths{{path="{n}",state="(?:idle|active)"') for n in "12"
            )

        await asyncio.to_thread(eventually, lambda: answering() == 2)

    async def follow_the_name():
        url = f"udp://ingest.test:{cluster.port}"
        async with connect(url, key=cluster.key, via=modems) as session:
            await until_both_paths_are_at(second)
            servers[second].send_signal(signal.SIGTERM)
            with pytest.raises(SessionClosedError) as ended:
                await asyncio.wait_for(session.recv(), 30)
            assert ended.type is SessionClosedError  # and not lost
        async with connect(url, key=cluster.key, via=modems):
            await until_both_paths_are_at(third)

    with Cluster(tmp_path) as cluster, Resolver().installed(monkeypatch) as names:
        servers = {pod: cluster.start(pod) for pod in PODS}
        for pod in PODS:
            eventually(lambda pod=pod: cluster.passes(pod, "startupProbe"))
            assert all(cluster.passes(pod, probe) for probe in PROBES)

        line = in_the_manual("^midaslink (tunnel client .*)")[1]
        for theirs, ours in {
            "ingest.example.com": cluster.hosts[first],
            "midaslink.key": str(cluster.key),
            "wwan0": modems[0],
            "wwan1": modems[1],
            ":5000": ":0",
        }.items():
            line = line.replace(theirs, ours)
        client = cluster.enter_context(started(*shlex.split(line)))
        entrance = address(client.listening())
        asyncio.run(until_both_paths_are_at(first))
        cluster.receiver.settimeout(1)
        eventually(lambda: carried(b"a frame"))
        assert [cluster.total(pod, "sessions_opened_total") for pod in PODS] == [1, 0, 0]

        servers[first].send_signal(signal.SIGTERM)
        output, errors = servers[first].communicate(
            timeout=TEMPLATE["spec"]["terminationGracePeriodSeconds"]
        )
        assert servers[first].returncode == 0, errors
        assert "key file" not in errors
        assert [each["agreed"] for each in yaml.safe_load(output)["results"]] == [True, True]

        names["ingest.test"] = list(cluster.hosts.values())
        asyncio.run(follow_the_name())
