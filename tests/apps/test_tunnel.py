"""The tunnel, as processes on loopback."""

import subprocess
import threading
from contextlib import ExitStack, contextmanager

from support.commands import started
from support.samples import MIDAS, message
from support.tools import tool
from support.udp import ANY, address, name, udp
from support.video import FFMPEG, decode_errors


@contextmanager
def client_to(server, *options):
    with started("tunnel", "client", f"udp://{server}", "--listen", ANY, *options) as client:
        client.entrance = address(client.listening())
        client.wait_for("connected")
        yield client


def test_several_clients_and_senders_each_get_their_own_replies():
    sizes = [0, 1, 1316, 1472, 65_507]
    with ExitStack() as stack:
        service = stack.enter_context(udp())
        server = stack.enter_context(
            started("tunnel", "server", f"udp://{ANY}", "--forward", name(service))
        )
        listening = server.listening()
        clients = [stack.enter_context(client_to(listening, "--deadline", "2s")) for _ in range(2)]
        senders = [(stack.enter_context(udp()), client) for client in clients * 2]
        for number, (sender, client) in enumerate(senders):
            for size in sizes:
                sender.sendto(message(number, size), client.entrance)
        sources = set()
        for _ in range(len(senders) * len(sizes)):
            data, source = service.recvfrom(70_000)
            sources.add(source)
            service.sendto(data[::-1], source)
        assert len(sources) == 4
        for number, (sender, _) in enumerate(senders):
            assert [sender.recv(70_000) for _ in sizes] == [message(number, n)[::-1] for n in sizes]
        results = clients[0].finish()["results"]
        assert [(each["direction"], each["sent"]) for each in results] == [("to", 10), ("from", 10)]
        assert len(server.finish()["results"]) == 4


def test_under_a_fixed_code_a_datagram_too_large_is_counted_and_the_next_passes():
    with (
        udp() as service,
        udp() as sender,
        started("tunnel", "server", f"udp://{ANY}", "--forward", name(service)) as server,
        client_to(server.listening(), "--code", MIDAS) as client,
    ):
        for data in (bytes(1316), bytes(1316), b"next"):
            sender.sendto(data, client.entrance)
        assert service.recv(2000) == b"next"
        assert client.wait_for("dropping datagrams over [0-9]+ bytes; .* would carry it")
        assert client.finish()["results"][0]["dropped"] == {"too_large": 2}


def stream_video(file, destination, sink):
    """What reaches `sink` when ffmpeg plays the file to `destination` in real time."""
    received, done = [], threading.Event()

    def collect():
        sink.settimeout(1.5)
        while True:
            try:
                received.append(sink.recv(2000))
            except TimeoutError:
                if done.is_set():
                    return

    collector = threading.Thread(target=collect)
    collector.start()
    try:
        play = [*FFMPEG, "-re", "-i", file, "-c", "copy", "-f", "mpegts"]
        subprocess.run([*play, f"udp://{destination}?pkt_size=1316"], check=True, timeout=60)
    finally:
        done.set()
        collector.join()
    return b"".join(received)


def test_real_video_survives_outages_that_break_it_unprotected(tmp_path):
    tool("ffmpeg")
    file = tmp_path / "clip.ts"
    source = ["-f", "lavfi", "-i", "testsrc2=size=640x360:rate=30", "-t", "4"]
    encoding = ["-c:v", "libx264", "-preset", "ultrafast", "-tune", "zerolatency", "-b:v", "2M"]
    subprocess.run([*FFMPEG, *source, *encoding, file], check=True)
    remux = [*FFMPEG, "-i", file, "-c", "copy", "-f", "mpegts", "-"]
    original = subprocess.run(remux, capture_output=True, check=True).stdout
    # Well inside the guarantee, so that a busy machine does not decide the result.
    link = "delay 20ms outage 100ms 200ms every 1100ms 1200ms seed 1"

    with (
        udp() as sink,
        started("tunnel", "server", f"udp://{ANY}", "--forward", name(sink)) as server,
        started("netem", "--listen", ANY, "--forward", server.listening(), link) as netem,
        client_to(netem.listening(), "--deadline", "1s", "--burst", "400ms") as client,
    ):
        protected = stream_video(file, "{}:{}".format(*client.entrance), sink)
        assert client.finish()["results"][0]["recovered"] > 20
    with udp() as sink, started("netem", "--listen", ANY, "--forward", name(sink), link) as netem:
        bare = stream_video(file, netem.listening(), sink)

    assert protected == original
    assert not decode_errors(protected)
    assert len(bare) < len(original)
    assert b"corrupt" in decode_errors(bare)
