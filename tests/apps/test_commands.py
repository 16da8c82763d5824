"""The commands, as processes on loopback."""

import asyncio
import json
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from io import StringIO

import pytest
from click.testing import CliRunner
from rich.console import Console

from midaslink.apps.commands.demo.race import SMALL
from midaslink.apps.commands.demo.race_report import introduce
from midaslink.apps.commands.demo.testbed.links import MediaOnly
from midaslink.apps.main import cli
from midaslink.apps.trials.payload import payload
from midaslink.fec import parse_code
from midaslink.transport import connect
from midaslink.transport.connection.wire.packets import REPORT, RESENT
from midaslink.transport.netem.grammar import parse_netem

from support.commands import run, run_json, started
from support.samples import MIDAS

OUTCOMES = ("direct", "recovered", "late", "lost")


def test_send_netem_and_recv_agree():
    with started("recv", "udp://127.0.0.1:0", "--once") as recv:
        link = "delay 10ms loss gemodel 3% 15% seed 2"
        with started(
            "netem", "--listen", "127.0.0.1:0", "--forward", recv.listening(), link
        ) as netem:
            url = f"udp://{netem.listening()}"
            [sent] = run_json("send", url, "--code", MIDAS, "--interval", "2ms", "--count", 600)[
                "results"
            ]
            report = recv.finish(stop=None)
            relayed = netem.finish()
    assert relayed["forward"]["offered"] > relayed["forward"]["lost"] > 50
    assert relayed["dropped"] == {}
    [received] = report["results"]
    assert report["wrong"] == 0
    assert sent["sent"] == received["sent"] == sum(received[key] for key in OUTCOMES) == 600
    assert [sent[key] for key in OUTCOMES] == [received[key] for key in OUTCOMES]
    assert received["recovered"] > 0
    assert sent["agreed"] is received["agreed"] is True
    assert received["missed"] == received["late"] + received["lost"] > 0


def test_both_ends_measure_the_bit_rate_over_the_time_of_sending():
    slow_to_close = "--code", "ms:B=2,T=40", "--count", "5e1"
    with started("recv", "udp://127.0.0.1:0", "--once") as recv:
        ends = run_json("send", f"udp://{recv.listening()}", *slow_to_close), recv.finish(stop=None)
    assert [end["results"][0]["bit_rate"] for end in ends] == [pytest.approx(480e3, rel=0.25)] * 2


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_flushes_the_tail_and_prints_the_summary(stop):
    with (
        started("recv", "udp://127.0.0.1:0", "--once") as recv,
        started("send", f"udp://{recv.listening()}", "--code", MIDAS) as send,
    ):
        send.wait_for("connected")
        [sent] = send.finish(stop)["results"]
        [received] = recv.finish(stop=None)["results"]
    assert sent["sent"] == received["sent"] == received["direct"] + received["late"]


def test_send_gives_up_after_its_timeout():
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"udp://127.0.0.1:{silent.getsockname()[1]}"
        done = run("send", url, "--count", 1, "--timeout", "100ms")
    assert done.returncode == 1
    assert "100ms" in done.stderr


async def test_recv_once_fails_when_its_session_is_lost():
    with started("recv", "udp://127.0.0.1:0", "--once") as recv:
        with suppress(asyncio.CancelledError):
            async with connect(f"udp://{recv.listening()}") as session:
                await session.send(payload(0, 600))
                raise asyncio.CancelledError  # which breaks the session off
        output, errors = recv.communicate(timeout=60)
    assert (recv.returncode, json.loads(output)["results"][0]["agreed"]) == (1, False)
    assert "the fate of the last messages is unknown" in errors


async def test_recv_notices_a_wrong_payload():
    with started("recv", "udp://127.0.0.1:0", "--once") as recv:
        async with connect(f"udp://{recv.listening()}", code="none") as session:
            await session.send(b"not the test stream")
            recv.wait_for("a tunnel client needs")
        assert recv.wait_for("1 payloads were not")
        assert recv.wait() == 1


def test_the_demo_gives_every_code_the_same_losses():
    codes = "--code", "none", "--code", "reshaped:M=20,B=50,T=4", "--code", MIDAS
    results = run_json("demo", *codes, "--duration", "1s")["results"]
    names = [result["code"].partition(":")[0] for result in results]
    assert names == ["none", "midas", "reshaped"]
    for result in results:
        assert result["sent"] == sum(result[key] for key in OUTCOMES) > 0
    none, midas, _ = results
    assert midas["lost"] < none["lost"] >= midas["recovered"] > 0


def test_the_demo_loses_small_packets_over_quic_too():
    race = "--carrier", "quic", "--code", "none:M=60", "--netem", "loss 20%", "--duration", "200ms"
    [result] = run_json("demo", *race)["results"]
    assert result["lost"] == result["sent"] > 0


@pytest.mark.parametrize(
    ("carrier", "packets", "packet", "survives"),
    [
        ("udp", 0, bytes([RESENT]) + bytes(600), False),
        ("udp", 0, bytes([REPORT]) + bytes(100), True),
        ("quic", 0, b"\x40" + bytes(100), False),
        ("quic", 9, b"\x40" + bytes(130), True),
    ],
    ids=["resent", "report", "short elastic repair", "hidden report"],
)
def test_the_demos_link_spares_no_packet_of_a_code(carrier, packets, packet, survives):
    link = MediaOnly(parse_netem("loss 100% seed 1"), carrier, packets)
    link.connected = True
    assert link.push(packet, None, 0) == survives


def test_the_demo_gives_each_codes_own_deadline():
    codes = "--code", "elastic:deadline=50ms", "--code", "ms:B=2,T=13"
    results = run_json("demo", *codes, "--duration", "10ms", "--netem", "")["results"]
    assert [result["deadline"] for result in results] == [0.05, 0.08]


def test_the_demo_states_its_channel_and_draws_a_timeline():
    done = run("demo", "--duration", "1s", "--code", MIDAS, "--netem", "loss 10%", "--seed", 5)
    assert "link: loss 10% seed 5" in done.stdout
    assert "longest burst" in done.stdout
    assert "+" in done.stdout.splitlines()[-1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("frobnicate", "no command 'frobnicate'"),
        ("send udp://127.0.0.1:9 --code midas:N=2", "is missing"),
        ("send 127.0.0.1:9 --code none", "udp://127.0.0.1:9000"),
        ("send udp://127.0.0.1:9 --code none --interval 10", "such as 10ms"),
        ("send udp://127.0.0.1:9 --code none --count 1 --duration 1s", "give one"),
        (f"send udp://127.0.0.1:9 --code {MIDAS} --size 1316", "midas:N=2,B=18,T=12,M=2"),
        ("tunnel client udp://127.0.0.1:9 --listen 127.0.0.1:0 --burst 99ms", "up to 94ms"),
        ("tunnel server udp://127.0.0.1:0", "--forward"),
        (f"send udp://127.0.0.1:9 --code {MIDAS} --size 99999999999", "split it"),
        ("netem --listen 127.0.0.1:0 --forward nowhere loss 1%", "HOST:PORT"),
        ("netem --listen 127.0.0.1:9 --forward 127.0.0.1:9", "forward to itself"),
        ("demo --netem jitter", "not an option"),
        ("demo --carrier quic --code none:M=255", "use --carrier udp"),
        ("plan --size 1k", "not a number of bytes"),
        ("plan --rate 8Mbps", "write 8mbit"),
        ("plan --max-overhead 0.5", "needs a % sign"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(line, cause):
    done = run(*line.split())
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


def test_help_is_whole_and_gives_one_default():
    assert "...\n" not in CliRunner().invoke(cli, ["tunnel", "--help"]).output.split("Commands")[1]
    assert CliRunner().invoke(cli, ["netem", "--help"]).output.count("[default") == 1


def test_keygen_accepts_an_existing_file_only_of_the_right_kind(tmp_path):
    def keygen(name, *flags):
        return CliRunner().invoke(cli, ["keygen", "--if-absent", str(tmp_path / name), *flags])

    for _ in range(2):
        assert keygen("key").exit_code == keygen("pem", "--certificate").exit_code == 0
    assert "certificate" in str(keygen("key", "--certificate").exception)
    assert "not a midaslink key" in str(keygen("pem").exception)


def test_help_loads_nothing_heavy():
    script = "import sys; from midaslink.apps.main import main; main(); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", script, "--help"], text=True)
    assert "demo" in output
    assert not {"numpy", "rich", "asyncio"} & set(output.split())


def test_the_demos_list_of_codes_lines_up():
    screen = Console(file=StringIO(), width=140)
    introduce(replace(SMALL, codes=[parse_code("none"), parse_code("elastic")]), screen)
    none, elastic = (line for line in screen.file.getvalue().splitlines() if " rate " in line)
    assert none.index("rate 1") == elastic.index("rate varies")
