"""The commands say what is wrong: causes, remedies, silences, recordings and the probe."""

import json
import os
import pty
import re
import select
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from midaslink.apps.output.wording import format_rate
from midaslink.transport.recording.reading import Choice, read_recording

from support.commands import COMMAND, run, run_json, started
from support.udp import ANY, address, name, udp

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs the kernel's time stamps")

OUTAGES = "delay 10ms outage 600ms every 1200ms"


@contextmanager
def through(line, server):
    """The URL of a relay to it."""
    with started("netem", "--listen", ANY, "--forward", server.listening(), line) as netem:
        yield f"udp://{netem.listening()}"


@contextmanager
def tunnel(sink, *flags):
    with started("tunnel", "server", f"udp://{ANY}", "--forward", name(sink)) as server:
        url = f"udp://{server.listening()}"
        with started("tunnel", "client", url, "--listen", ANY, *flags) as client:
            entrance = address(client.listening())
            client.wait_for("connected")
            yield server, client, entrance


def test_both_ends_name_the_cause_and_a_recording_brings_it_home(tmp_path):
    file = tmp_path / "link.rec"
    with started("recv", f"udp://{ANY}", "--once", "--record", file) as recv:
        with through(OUTAGES, recv) as url:
            done = run("send", url, "--duration", "4s", "--deadline", "200ms")
        [theirs] = recv.finish(stop=None)["results"]
    assert sum(theirs["causes"].values()) == theirs["missed"]
    assert theirs["causes"]["outage"] > 50
    remedy = theirs["remedies"][0]
    assert (remedy["cause"], remedy["missed"]) == ("outage", theirs["causes"]["outage"])
    assert 0.6 < remedy["deadline"] < 1.5
    assert re.search(rf"{remedy['missed']} outage .* A deadline of", done.stdout)

    flags = "--code", "none", "--duration", "3s", "--netem", f"replay {file}"
    [replayed] = run_json("demo", *flags)["results"]
    assert replayed["causes"]["outage"] > 50
    planned = run_json("plan", file, "--rate", "100kbit", "--deadline", "200ms")
    assert "recording" in planned["notes"][0]
    assert 0.6 <= planned["needs"]["deadline"] <= 2


def test_a_recording_survives_a_kill(tmp_path):
    file = tmp_path / "link.rec"
    with started("recv", f"udp://{ANY}") as recv:
        url = f"udp://{recv.listening()}"
        with started("send", url, "--record", file) as send:
            send.wait_for("connected")
            deadline = time.monotonic() + 30
            while file.stat().st_size < 1500 and time.monotonic() < deadline:
                time.sleep(0.1)
            send.kill()
    assert len(read_recording(file, Choice()).there.records) > 50


def send_while_stopped(end, seconds, source, entrance, sink):
    """Forty datagrams, into a tunnel that has been seen to work."""
    source.sendto(b"before", entrance)
    assert sink.recv(99) == b"before"
    end.send_signal(signal.SIGSTOP)
    os.waitpid(end.pid, os.WUNTRACED)
    for _ in range(40):
        source.sendto(b"stale", entrance)
    time.sleep(seconds)
    end.send_signal(signal.SIGCONT)


def test_what_waited_for_a_stopped_client_is_dropped_and_counted():
    with udp() as sink, udp() as source, tunnel(sink) as (server, client, entrance):
        send_while_stopped(client, 1, source, entrance, sink)
        sink.settimeout(0.3)
        for _ in range(50):
            source.sendto(b"after", entrance)
            if select.select([sink], [], [], 0.3)[0]:
                break
        assert sink.recv(99) == b"after"
        ours, theirs = client.finish()["results"][0], server.finish()["results"][0]
    assert ours["dropped"]["too_old"] >= 40
    assert ours["causes"]["local"] == theirs["causes"]["local"] >= 40
    assert "sending machine" in ours["remedies"][0]["advice"]


def test_a_stopped_server_is_blamed_and_not_the_link():
    with udp() as sink, udp() as source, tunnel(sink) as (server, client, entrance):
        send_while_stopped(server, 0.8, source, entrance, sink)
        ours = client.finish()["results"][0]
    assert ours["causes"]["local"] == ours["missed"] >= 30


def test_a_client_says_that_its_server_has_died():
    with udp() as sink, tunnel(sink) as (server, client, _):
        server.kill()
        seconds = client.wait_for(r"nothing has come back for ([\d.]+) s")[1]
    assert float(seconds) >= 1.2


def test_the_table_shows_the_last_seconds_and_for_how_long_nothing_came_back():
    screen, terminal = pty.openpty()
    environment = os.environ | {"COLUMNS": "80", "TERM": "xterm", "NO_COLOR": "1"}

    def wait_for(pattern):
        seen, deadline = "", time.monotonic() + 30
        while not re.search(pattern, re.sub(r"\x1b\[[0-9]*m", "", seen)):
            assert time.monotonic() < deadline, seen[-2000:]
            if select.select([screen], [], [], 1)[0]:
                seen += os.read(screen, 65536).decode(errors="replace")

    with started("recv", f"udp://{ANY}") as recv, through(OUTAGES, recv) as url:
        pipes = {"stdout": terminal, "stderr": terminal, "env": environment}
        with subprocess.Popen([*COMMAND, "send", url], **pipes) as send:
            try:
                wait_for(r"last 5 s +Mbit/s +miss rate +why")
                wait_for(r"to 1 +[\d.]+ +[\d.]+% +\d+ outage")
                recv.kill()
                wait_for(r"(?s)nothing\s+has\s+come\s+back\s+for\s+[2-9].*\? +no answer")
            finally:
                send.kill()
    os.close(screen)
    os.close(terminal)


def test_a_probe_measures_the_link_and_disturbs_no_tunnel():
    with udp() as sink:
        with started("tunnel", "server", f"udp://{ANY}", "--forward", name(sink)) as server:
            with through("delay 30ms rate 1mbit limit 60kb", server) as url:
                found = run_json("probe", url, "--duration", "4s", "--deadline", "300ms")
            server.send_signal(signal.SIGINT)
            output, errors = server.communicate(timeout=60)
        assert not select.select([sink], [], [], 0)[0]
    assert json.loads(output)["results"] == []
    assert "has measured the link" in errors
    assert "warning" not in errors.replace("warning: the system cut", "")
    [path] = found["paths"]
    assert path["capacity"] == pytest.approx(1e6, rel=0.2)
    assert found["results"][0]["causes"]["narrow"] > 100
    assert 3e5 < found["set"]["rate"] < 1e6
    assert url in found["set"]["command"]


def test_a_probe_of_two_paths_leaves_recv_waiting_for_its_sender():
    with started("recv", f"udp://{ANY}", "--once") as recv:
        url = f"udp://{recv.listening()}"
        done = run("probe", url, "--via", "127.0.0.2", "--via", "127.0.0.3", "--duration", "2s")
        run_json("send", url, "--count", 5)
        assert [each["sent"] for each in recv.finish(stop=None)["results"]] == [5]
    assert re.search(r"(?s)1 127.0.0.2 .*2 127.0.0.3 .*--via 127.0.0.3 --listen", done.stdout)


def test_a_probe_that_is_held_back_advises_what_it_sent_and_keeps_its_flags():
    flags = "--max-rate", "500kbit", "--mtu=1200", "--burst", "50ms"
    with started("recv", f"udp://{ANY}") as recv:
        url = f"udp://{recv.listening()}"
        found = run_json("probe", url, *flags, "--deadline", "2s", "--duration=2s", "--steady")
    assert found["set"]["rate"] < 8e5
    kept = "midaslink", "tunnel", "client", url, *flags, "--listen", "127.0.0.1:5000"
    assert found["set"]["command"].split() == [*kept, "--deadline", "2s"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("probe", "udp://127.0.0.1:9", "--one-way"), "needs a way back"),
        (("probe", "udp://127.0.0.1:9", "--duration", "1s"), "from 2s"),
        (("send", "udp://127.0.0.1:9", "--one-way", "--record", "x"), "at the receiver"),
        (("recv", "udp://127.0.0.1:0", "--record", __file__), "not a recording"),
    ],
)
def test_mistakes_are_named(words, cause):
    done = run(*words)
    assert done.returncode == 2
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("bits", "words"),
    [(400, "0.4 kbit/s"), (561_400, "561 kbit/s"), (999_700, "1 Mbit/s"), (2.4e6, "2.4 Mbit/s")],
)
def test_a_rate_has_three_digits(bits, words):
    assert format_rate(bits) == words
