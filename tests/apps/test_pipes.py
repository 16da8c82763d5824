"""The tunnel between standard input and output."""

import json
import subprocess
import time
from contextlib import contextmanager

import pytest

from support.commands import COMMAND, Process, run, started
from support.samples import message
from support.udp import ANY, address, name, udp

STREAM = b"".join(b"G" + message(number, 187) for number in range(3000))


@contextmanager
def piped(*args, **streams):
    words = [*COMMAND, "tunnel", *map(str, args)]
    with Process(words, stderr=subprocess.PIPE, text=True, **streams) as process:
        try:
            yield process
        finally:
            process.kill()


def play(pipe):
    """In pieces that do not end where the packets do."""
    for start in range(0, len(STREAM), 10_000):
        pipe.buffer.write(STREAM[start : start + 10_000])
        pipe.flush()
        time.sleep(0.005)


@pytest.mark.parametrize("way", [[], ["--one-way"]], ids=["two-way", "one-way"])
def test_a_stream_crosses_a_lossy_link_whole_and_nothing_else_is_in_the_output(way, tmp_path):
    with (
        open(tmp_path / "out", "wb") as out,
        piped("server", f"udp://{ANY}", "--forward", "-", "--json", *way, stdout=out) as server,
        started(
            "netem", "--listen", ANY, "--forward", server.listening(), "loss 2% seed 1"
        ) as link,
        piped(
            *("client", f"udp://{link.listening()}", "--listen", "-", "--deadline", "1s", *way),
            stdin=subprocess.PIPE,
        ) as client,
    ):
        play(client.stdin)
        client.stdin.close()
        assert client.wait(60) == 0
        server.terminate()
        report = server.stderr.read()
    assert (tmp_path / "out").read_bytes() == STREAM
    assert json.loads(report[report.index("{") :])["results"][0]["recovered"] > 0


def test_a_file_under_a_rate_cap_waits_and_is_cut_at_whole_packets(tmp_path):
    (file := tmp_path / "in").write_bytes(STREAM)
    flags = "--listen", "-", "--max-rate", "8mbit", "--deadline", "200ms"
    with (
        udp() as sink,
        open(file, "rb") as source,
        started("tunnel", "server", f"udp://{ANY}", "--forward", name(sink)) as server,
        piped("client", f"udp://{server.listening()}", *flags, stdin=source) as client,
    ):
        client.wait_for("ffmpeg -re")
        datagrams = []
        while sum(map(len, datagrams)) < len(STREAM):
            datagrams.append(sink.recv(2000))
        assert client.wait(60) == 0
    assert b"".join(datagrams) == STREAM
    assert all(len(each) % 188 == 0 and len(each) <= 1316 for each in datagrams)


@pytest.mark.parametrize(
    ("netem", "flags"), [("delay 20ms rate 4mbit limit 100", []), ("", ["--max-rate", "4mbit"])]
)
def test_what_was_written_while_the_client_started_is_not_lost(netem, flags, tmp_path):
    with (
        open(tmp_path / "out", "wb") as out,
        piped("server", f"udp://{ANY}", "--forward", "-", stdout=out) as server,
        started("netem", "--listen", ANY, "--forward", server.listening(), netem) as link,
        piped(
            *(
                "client",
                f"udp://{link.listening()}",
                "--listen",
                "-",
                "--deadline",
                "500ms",
                *flags,
            ),
            stdin=subprocess.PIPE,
        ) as client,
    ):
        client.stdin.buffer.write(STREAM)
        client.stdin.close()
        assert client.wait(60) == 0
        server.terminate()
        assert server.wait(60) == 0
    assert (tmp_path / "out").read_bytes() == STREAM


def test_a_viewer_ends_cleanly_when_its_player_is_closed():
    with (
        udp() as source,
        started("tunnel", "server", f"udp://{ANY}", "--listen", ANY) as server,
    ):
        entrance = address(server.listening())
        url = f"udp://{server.listening()}"
        with piped("client", url, "--forward", "-", stdout=subprocess.PIPE) as viewer:
            viewer.wait_for("connected")
            viewer.stdout.close()
            for _ in range(600):
                source.sendto(STREAM[:1316], entrance)
                time.sleep(0.05)
                if viewer.poll() is not None:
                    break
            assert viewer.wait_for("standard output has no reader left")
            assert viewer.wait(60) == 0


def test_a_full_disk_is_a_failure_with_its_cause():
    with (
        udp() as source,
        open("/dev/full", "wb") as full,
        piped("server", f"udp://{ANY}", "--forward", "-", stdout=full) as server,
        started("tunnel", "client", f"udp://{server.listening()}", "--listen", ANY) as client,
    ):
        entrance = address(client.listening())
        client.wait_for("connected")
        source.sendto(b"data", entrance)
        assert server.wait_for("No space left on device")
        assert server.wait(60) == 1


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["client"], "give --listen, --forward or both, as in"),
        (["server", "--forward", "-", "--status", "-"], "both want standard output"),
        (["client", "--one-way", "--forward", ANY], "a one-way client only sends"),
        (["server", "--one-way", "--listen", ANY], "a one-way server only receives"),
        (["server", "--listen", ANY, "--deadline", "1s"], "the client sets the deadline"),
        (["client", "--listen", ANY, "--status", "7000"], "--status 127.0.0.1:7000"),
        (["client", "--listen", ANY, "--dscp", "gold"], "such as EF"),
        (["client", "--listen", ANY, "--status", "no/such/folder"], "cannot write the status"),
    ],
)
def test_a_mistake_gets_one_line(words, cause):
    with udp() as silent:
        url = f"udp://{ANY if words[0] == 'server' else name(silent)}"
        done = run("tunnel", words[0], url, *words[1:])
    assert done.returncode == 2
    assert cause in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
