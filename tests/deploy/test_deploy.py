"""All of deploy/ that can be checked without a Docker engine or a Grafana server."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from urllib.parse import urlencode

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from midaslink.apps.commands.tunnel import command as tunnel

from support.commands import run, started
from support.tools import ROOT, eventually, fetch, free_port, tool, unavailable

DEPLOY = ROOT / "deploy"
DASHBOARD = DEPLOY / "grafana/dashboards/midaslink.json"


def services(**variables):
    """The compose file's services, with each command as a list."""
    text = (ROOT / "docker-compose.yml").read_text()
    text = re.sub(r"\$\{(\w+):-([^}]*)}", lambda match: variables.get(match[1], match[2]), text)
    found = yaml.safe_load(text)["services"]
    return {
        name: each | {"command": shlex.split(each.get("command", ""))}
        for name, each in found.items()
    }


def test_compose_accepts_the_file_and_reads_it_as_these_tests_do():
    variables = {"CARRIER": "quic", "NETEM": "loss 3%", "CODE_B": "ms:B=11,T=12"}
    command = [tool("docker-compose"), "--profile", "experiment", "config"]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | variables)
    theirs = yaml.safe_load(output)["services"]
    ours = services(**variables)
    assert {n: each.get("command", []) for n, each in theirs.items()} == {
        n: each["command"] for n, each in ours.items()
    }


def test_services_are_pinned_confined_watched_and_published_only_on_loopback():
    for service in services().values():
        assert re.fullmatch(r"midaslink:local|[\w/]+:v?\d+\.\d+\.\d+", service["image"])
        assert service["cap_drop"] == ["ALL"]
        assert "healthcheck" in service or "restart" not in service
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


def test_the_dockerfiles_install_steps_work_on_just_the_files_that_it_copies(tmp_path):
    stage = (DEPLOY / "Dockerfile").read_text().split("\nFROM")[0]
    (source := tmp_path / "src").mkdir()
    allowed = {line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"}
    for instruction, rest in re.findall(r"^(COPY|RUN) (.*)$", stage, re.MULTILINE):
        if instruction == "RUN":
            script = rest.replace("/opt/midaslink", f"{tmp_path}/opt")
            script = re.sub("^python ", f"{sys.executable} ", script)
            subprocess.run(script, shell=True, cwd=source, check=True, capture_output=True)
            continue
        for name in rest.split()[:-1]:
            assert name in allowed
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("*.so"))
            else:
                shutil.copy(ROOT / name, source)
    shutil.rmtree(source)
    demo = [tmp_path / "opt/bin/midaslink", "demo", "--duration", "300ms", "--web", "--json"]
    done = subprocess.run(demo, cwd=tmp_path, capture_output=True, check=True)
    assert len(json.loads(done.stdout)["results"]) == 2


def test_the_systemd_unit_runs_a_command_that_parses(tmp_path):
    unit = (DEPLOY / "systemd/midaslink-tunnel@.service").read_text()
    run("keygen", tmp_path / "key")
    line = re.search("ExecStart=.* tunnel (.*)", unit)[1].replace(
        "${CREDENTIALS_DIRECTORY}", str(tmp_path)
    )
    name, *words = line.replace("$ARGUMENTS", re.search("ARGUMENTS=(.*)", unit)[1]).split()
    assert tunnel.commands[name].make_context(name, words).params["key"]


def test_promtool_accepts_the_configuration_and_the_rules_behave():
    for check in (
        ["check", "config", DEPLOY / "prometheus/prometheus.yml"],
        ["test", "rules", ROOT / "tests/deploy/rules_test.yml"],
    ):
        subprocess.run([tool("promtool"), *check], check=True)


def test_the_dashboard_passes_grafanas_schema():
    if not (ROOT / "build/node/node_modules/@grafana/schema").exists():
        unavailable("Grafana's schema is not installed: make deploy-tools")

    def passes(text):
        command = [tool("node"), ROOT / "tests/deploy/check_dashboard.js"]
        done = subprocess.run(command, input=text, text=True, cwd=ROOT / "build/node", check=False)
        return done.returncode == 0

    assert passes(DASHBOARD.read_text())
    assert not passes(DASHBOARD.read_text().replace('"gridPos"', '"gridPosition"'))


class Stack(ExitStack):
    """The compose file's own commands as local processes, each service on a loopback address."""

    def __init__(self, folder, chains, **variables):
        super().__init__()
        self.folder, self.services, self.chains = folder, services(**variables), chains
        subnet = f"127.{os.getpid() % 200 + 20}.{free_port() % 250}"
        self.hosts = {name: f"{subnet}.{n}" for n, name in enumerate(self.services, 1)}
        self.processes = {}

    def localised(self, text, own=""):
        text = text.replace("/keys", str(self.folder)).replace("0.0.0.0", own)
        return re.sub(r"(send|netem|recv)-[a-z]\d?\b", lambda match: self.hosts[match[0]], text)

    def command(self, name):
        return [self.localised(word, self.hosts[name]) for word in self.services[name]["command"]]

    def start(self):
        for name in ("key", "certificate", "key"):
            assert run(*self.command(name)).returncode == 0
        for role, ready in (("recv", "listening"), ("netem", "listening"), ("send", "connected")):
            names = [name for name in self.services if re.match(f"{role}-[{self.chains}]", name)]
            self.processes |= {
                name: self.enter_context(started(*self.command(name))) for name in names
            }
            for name in names:
                self.processes[name].wait_for(ready)
        return self

    def scrape(self, name):
        return fetch(f"http://{self.hosts[name]}:9100/metrics")


def total(text, name):
    families = text_string_to_metric_families(text)
    return sum(
        sample.value for family in families for sample in family.samples if sample.name == name
    )


linux = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")


@linux
def test_a_chain_runs_over_quic_and_is_healthy(tmp_path):
    with Stack(tmp_path, "d", CARRIER="quic") as stack:
        stack.start()
        eventually(lambda: total(stack.scrape("recv-d"), "midaslink_messages_total") > 20)
        _, _, _, script = stack.services["recv-d"]["healthcheck"]["test"]
        script = script.replace("127.0.0.1", stack.hosts["recv-d"])
        subprocess.run([sys.executable, "-c", script], check=True, env={})


@linux
@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_the_bonded_chain_outlives_its_first_injector(tmp_path, carrier):
    with Stack(tmp_path, "e", CARRIER=carrier) as stack:
        stack.start()

        def delivered():
            return total(stack.scrape("recv-e"), "midaslink_delivery_delay_seconds_count")

        eventually(lambda: 'midaslink_path_rtt_seconds{path="2"}' in stack.scrape("recv-e"))
        stack.processes["netem-e1"].finish()
        eventually(lambda: 'midaslink_paths{path="1",state="down"} 1' in stack.scrape("send-e"))
        before = delivered()
        eventually(lambda: delivered() > before + 50)
        assert total(stack.scrape("recv-e"), "midaslink_sessions_opened_total") == 1


@linux
def test_prometheus_scrapes_the_chains_and_answers_every_query_of_the_dashboard(tmp_path):
    server, promtool, port = tool("prometheus"), tool("promtool"), free_port()

    def query(expression):
        url = f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': expression})}"
        results = json.loads(fetch(url))["data"]["result"]
        return [float(each["value"][1]) for each in results if each["value"][1] != "NaN"]

    with Stack(tmp_path, "abcde") as stack:
        shutil.copy(DEPLOY / "prometheus/rules.yml", tmp_path)
        configuration = stack.localised((DEPLOY / "prometheus/prometheus.yml").read_text())
        (tmp_path / "prometheus.yml").write_text(configuration)
        command = [
            server,
            "--config.file=prometheus.yml",
            f"--web.listen-address=127.0.0.1:{port}",
            "--storage.tsdb.path=data",
        ]
        prometheus = stack.enter_context(
            subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
        )
        stack.callback(prometheus.kill)
        stack.start()

        eventually(lambda: query("sum(up)") == [16])
        for panel in json.loads(DASHBOARD.read_text())["panels"]:
            for target in panel["targets"]:
                expression = target["expr"].replace("$__rate_interval", "1m")
                eventually(lambda expression=expression: query(expression))
        for name in ("send-d", "netem-d", "recv-d", "send-e"):
            subprocess.run(
                [promtool, "check", "metrics"], input=stack.scrape(name), text=True, check=True
            )

        stack.processes["send-a"].finish()
        here = f'{{instance="{stack.hosts["recv-a"]}:9100"}}'
        eventually(lambda: query(f"midaslink_sessions{here}") == [0])
        scraped = query(f"midaslink_deadline_misses_total{here}")
        [own] = stack.processes["recv-a"].finish(signal.SIGTERM)["results"]
        assert scraped == [own["missed"]] != [0]
