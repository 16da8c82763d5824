"""What gets fuzzed. Each target takes bytes, and must return without an error."""

import json
import os
import re
import zlib
from contextlib import suppress
from math import inf
from random import Random
from types import SimpleNamespace

import numpy as np

from midaslink.apps.commands.tunnel.routes import plan_routes
from midaslink.apps.trials.virtual import CLIENT, SERVER
from midaslink.fec import ConfigError, Decoder, MalformedPacketError, kernel
from midaslink.fec.families.layout import PacketPlan
from midaslink.fec.kernel import fallback, framing
from midaslink.fec.spec import parse_code, peer_code
from midaslink.transport.carriers.one_way import Beacon, seal_for
from midaslink.transport.carriers.udp import packets as wire
from midaslink.transport.carriers.udp.packets import room
from midaslink.transport.connection.connection import Connection
from midaslink.transport.connection.parameters import JoinToken, Options, Parameters
from midaslink.transport.connection.statistics.counters import Counters, Totals
from midaslink.transport.connection.wire.acks import LOST, UNTIMED
from midaslink.transport.connection.wire.packets import MEDIA, BadPacketError, Flags
from midaslink.transport.connection.wire.report import Diagnosis, Report
from midaslink.transport.endpoint import handshake
from midaslink.transport.endpoint.keys import load_key
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.replay import recorded_link
from midaslink.transport.recording.blocks import FIRST_LINE, Label, blocks_of, pack_block
from midaslink.transport.recording.reading import Choice, excerpt_of
from midaslink.transport.traces import parse_bytes
from midaslink.transport.traces.series import parse_delays, parse_slots
from midaslink.transport.tunnel.routes import pack_manifest, pair, read_manifest

from fuzz.twins import SCRIPTS, compare, mistreat
from support import captures, logs
from support.pair import OneWay, Pair

CODES = ["elastic", "midas:N=2,B=3,T=4", "reshaped:M=4,B=5,T=3,N=2", "none"]

LABEL = Label(1.8e9, "192.0.2.1:9", "none", 0.1, 1, "a", "out", 0, 1, 9, 0, 0.04, 0)

NUMPY = SimpleNamespace(**vars(framing) | {"Block": fallback.Block})


def pieces(data):
    """Bytes cut at length prefixes."""
    while data:
        yield data[1 : 1 + data[0]]
        data = data[1 + data[0] :]


def specs(data):
    """The text parsers: codes, netem lines, keys and routes."""
    text = data.decode("utf-8", "replace")
    with suppress(ConfigError):
        code = peer_code(text, 0)
        assert peer_code(str(code), 0) == code
    with suppress(ConfigError):
        link = Impairment(parse_netem(re.sub("trace|replay", "x", text)))  # it must open no file
        for tick in range(20):
            link.push(data, None, tick / 100)
        link.pop(1e9)
    with suppress(ConfigError):
        load_key(data)
    with suppress(ConfigError):
        routes = plan_routes(text.split()[::2], text.split()[1::2])
        assert len(read_manifest(pack_manifest(routes))) == len(routes)
        pair(routes, read_manifest(b"T\1" + data) or [], serving=True)


def traces(data):
    """Logs, tables and series. What is read must hang together."""
    text = data.decode("utf-8", "replace")
    for parse in (parse_slots, parse_delays):
        with suppress(ConfigError):
            parse(text)
    with suppress(ConfigError):
        check_trace(parse_bytes(data))


def packets(data):
    """Captures: as they are, and as the IP packets of a file that is sound."""
    frames = [(place / 50, piece) for place, piece in enumerate(pieces(data))]
    for file in (data, captures.pcap(frames, 101), captures.pcapng(frames, 1)):
        with suppress(ConfigError):
            check_trace(parse_bytes(file))


def check_trace(trace):
    edges = [edge for burst in trace.pattern.bursts for edge in (burst.start, burst.stop)]
    assert edges == sorted(set(edges))
    assert all(0 <= edge <= trace.pattern.length for edge in edges)
    assert all(each is None or 0 < each < inf for each in (trace.interval, trace.rtt))
    if trace.delays is not None:
        assert len(trace.delays) == trace.pattern.length
        assert 0 <= np.min(trace.delays) <= np.max(trace.delays) < inf


def recordings(data):
    """As a whole file; as a label and as records, behind a true checksum; and as a report's end."""
    Diagnosis.unpack(data).pack()
    words = np.frombuffer(data[: len(data) // 4 * 4], np.uint8).reshape(-1, 4).astype(float)
    records = [
        (time / 50, 1 + count, size**2, {0: LOST, 1: UNTIMED}.get(delay, delay**3 / 1e7))
        for time, count, size, delay in words
    ]
    body = bytes(8) + len(data).to_bytes(2) + data + zlib.compress(bytes(20))
    framed = b"\xffMLR" + zlib.crc32(body).to_bytes(4) + len(body).to_bytes(4) + body
    for blocks in (data, framed, pack_block(0, LABEL, records, 0) if records else b""):
        with suppress(ConfigError):
            excerpt = excerpt_of(blocks_of(FIRST_LINE + blocks), Choice(seconds=5, worst=True))
            link = Impairment(recorded_link(excerpt))
            for tick in range(20):
                link.push(data, None, tick / 3)


def handshakes(data):
    """Packets to both ends of a handshake: raw, and with a checksum that lets them in further."""
    with suppress(handshake.Refusal):
        handshake.read_offer(bytes(32) + data, Options(), b"", room)
    for carrier in ("udp", "quic") if data[:1] >= b"\xf0" else ("udp",):
        net = Pair("none", carrier=carrier)
        net.run(0.001)
        for piece in pieces(data):
            forms = [piece, piece.ljust(1200, b"\0")]
            if carrier == "udp" and piece:
                hello = wire.Handshake.unpack(net.log[0][1])
                body = piece[1:].ljust(wire.MAX_BODY * (piece[0] & 1), b"\0")
                forms.append(hello._replace(kind=piece[0] % 6, body=body).pack())
            for form in forms:
                for reply in net.listener.receive([form], CLIENT, net.now):
                    assert not isinstance(reply, bytes) or len(reply) <= len(form)
                net.client.endpoint.receive([form], SERVER, net.client.now)
            net.run(0.01)


def sessions(data):
    """Anything from a peer that passes the integrity check."""
    if not data:
        return
    code = parse_code(CODES[data[0] % 4])
    params = Parameters.choose(code, delivery=["ordered", "immediate", "playout"][data[0] // 4 % 3])
    tokens = [JoinToken(bytes(16), number, 0, backup=number == 2) for number in range(3)]
    first, *others = tokens if data[0] >= 128 else [None]
    connection, now = (
        Connection(params, Options(greeting=b"routes"), 1355, Counters(), 0.0, first),
        0.0,
    )
    paths = [connection.first_path, *(connection.add_path(each, 1355, now) for each in others)]
    number = 0
    for piece in pieces(data[1:]):
        if connection.is_open:
            connection.send([piece], now)
        kind, body = MEDIA + sum(piece[:1]) % 16 // 9 * (piece[0] % 10 if piece else 0), piece[1:]
        if kind == MEDIA and data[0] % 4 and len(body) > 3:
            body = well_formed(code, body)
        number += len(piece) % 7 - 1
        bodies = [body, body[::-1], body][: 1 + (kind == MEDIA) * len(piece) % 3]
        with suppress(BadPacketError):
            path = paths[sum(piece[-1:]) % len(paths)]
            connection.receive(path, (kind, number, bodies), len(piece) << 20, now)
        connection.handle_timeout(now := now + sum(piece[:1]) / 2000)
        assert connection.next_timeout() >= now
    connection.snapshot()


def beacons(data):
    """Any parameters, reports and packets from a one-way sender without a key."""
    air, seal = OneWay(key=None), seal_for(None, bytes(16))
    hearer, sealer = air.join(), wire.Sealer(7, seal, seal, Counters().rejected)
    for place, piece in enumerate(pieces(data)):
        number, params = place + sum(piece[:2]) % 5, Parameters.choose(CODES[len(piece) % 4]).pack()
        number += (1 << 56) * sum(data[:1]) * (len(data) % 2)
        report = Report(Flags(sum(piece[:1])), 0, 0, Totals(sent=99 * place), piece[:3]).pack()
        forms = [(params, report), (piece, report), (params, piece), (params, report[:-3] + piece)]
        beacon = Beacon(number, len(piece) << 20, 0, *forms[sum(piece[-1:]) % 4])
        packets = [beacon.pack(7, bytes(16), seal), piece]
        hearer.hear(
            packets + sealer.close([(MEDIA, number % 2**61 + 1, [piece])], air.now), air.now
        )
        hearer.poll(air.now + place / 50)
    for each in hearer.sessions:
        assert each.stats


def well_formed(code, body):
    """A fixed code's packet whose header is sound, and whose contents are anything."""
    number, size, width = body[:3]
    first, last, rows, *_ = code.layout.packets[number % code.family.M]
    source = body[3:][: (last - first) * size]
    repairs = (body * 300)[3:][: rows * (2 + width % 8)].ljust(rows * (2 + width % 8))
    tie = framing.check(code.fingerprint, number, size, len(source), len(repairs))
    return framing.HEADER.pack(number, size, width % 8, tie) + source + repairs


def native(data):
    """Any calls on the C kernel. With MIDASLINK_FUZZ_TWIN set, NumPy's answers must be the same."""
    with suppress(MalformedPacketError):
        Decoder(CODES[1]).decode(data)
    if len(data) < 2:
        return
    engines = [kernel, *[NUMPY] * bool(os.environ.get("MIDASLINK_FUZZ_TWIN"))]
    windows = [engine.Window(16 + data[0] % 120, 1 + data[1] % 100) for engine in engines]
    if unknowns := data[0] // 3:  # a long burst, so that the system has many columns
        for engine, window in zip(engines, windows, strict=True):
            window.solve(engine.Block(list(range(unknowns)), b"\1" * unknowns), 0, bytes(2))
    for piece in pieces(data[2:]):
        if len(piece) >= 4:
            answers = [call(*each, piece) for each in zip(engines, windows, strict=True)]
            assert all(answer == answers[0] for answer in answers), (piece, answers)


def call(engine, window, piece):
    operation, first, count, size, rest = *piece[:4], piece[4:]
    count %= 9
    with suppress(ValueError):
        if operation % 5 == 0:
            return sorted(window.put(first, count, size, rest))
        if operation % 5 == 1:
            return window.get(first, count)
        offsets = sorted({byte % 16 - 8 for byte in rest[:count]})
        rows = 1 + operation // 64
        block = engine.Block(offsets, rest[count:][: rows * len(offsets)])
        if operation % 5 == 2:
            return window.combine(block, first)
        if operation % 5 == 3:
            return sorted(window.solve(block, first, rest[-size:]))
        rows = len(rest[count:][: rows * len(offsets)]) // len(offsets)
        k, start = (3 + count, size % 3) if size % 5 else (count, 0)  # part of a frame, or all
        plans = (PacketPlan(start, start + count, rows, block, min(size % 4, k), 0, None),)
        if operation % 2:
            return engine.Packer(window, plans, k, 7).pack(rest)
        source, repairs = rest[: count * size], rest[-2 - count :].ljust(2 + count) * rows
        tie = framing.check(7, first, size, len(source), len(repairs))
        packet = framing.HEADER.pack(first, size, count, tie) + source + repairs
        return engine.Unpacker(window, plans, k, 7).unpack(packet)
    return None


def twins(data):
    """Any sound calls on the packet path. The C and the Python must answer alike."""
    compare(SCRIPTS[sum(data[:1]) % len(SCRIPTS)], data[1:])


def misuse(data):
    """The same calls on the C, among others with wrong arguments."""
    mistreat(SCRIPTS[sum(data[:1]) % len(SCRIPTS)], data[1:])


_PARSERS = specs, traces, packets, recordings
TARGETS = {
    target.__name__: target
    for target in (*_PARSERS, handshakes, sessions, beacons, native, twins, misuse)
}

LINK = [40, 44, None, None, 52, 41, 40]
STREAMS = [captures.rtp(LINK), captures.ping(LINK[:4], "::1")]
CALLS = [bytes([place]) + Random(place).randbytes(600) for place in range(len(SCRIPTS))]

SEEDS = {
    "specs": [
        b"midas:N=2,B=9,T=12,M=2,W=20,split=2",
        b"reshaped:M=4,B=5,T=3,N=2,W=99",
        b"smds:k=1,n=2,T=3",
        b"elastic:deadline=100ms,burst=70ms,loss=1%",
        b"delay 5ms 1ms loss gemodel 1% 5% 9% 1% seed 3 limit 5 outage 1ms 2ms every 3ms 4ms",
        b"loss fritchman 3 1% 50% rate 1mbit 4 corrupt 9% duplicate 9% delay 1ms reorder 9% gap 2",
        b"loss state 1% 2% 3% 4% 5% delay 2ms 1ms 5% distribution pareto",
        b"loss window 2 3 5",
        b"qdisc netem 1: dev a root refcnt 2 limit 9 loss gemodel p 1% 1-h 9% ecn\n Sent 0 bytes",
        b"tc qdisc add dev a root netem delay 9 rate 5mbit 20 100 5 slot 0ns 9ms bytes 1k",
        b"rtp=udp://@:5000-5001?priority=1 239.1.1.1:5000?via=eth0&ttl=4 a=- b=[::1]:9",
        b"optimal:N=2,B=3,T=4",
        b"midas-mds:N=2,B=3,T=5",
        b"erlc:k=3,n=5,T=6,delta=5",
        b"rs:k=2,n=4",
    ],
    "traces": [
        *(write(LINK).encode() for write in logs.WRITERS),
        logs.ping(LINK * 4).encode(),
        logs.table(LINK * 5).encode(),
        logs.srt([(90, 2, 3)] * 3).encode(),
        b"time;seq;delay (us)\n2024-05-03 14:30:00,5;1;1.200,5\n3/5/24 2:30:01 PM;3;-\n",
        b"a : 1.5 - 2.5\n",
        b"1\n2\n3\n4\n5\n6\n7\n8\n9\n20\n21\n",
        b"9\n2\n3\n4\n5\n6.5\n7\n8\n9\n2\n21\n",
        b"seq;lost\n1;0\n3;1\n",
        b"[1700000000.5] 64 bytes from a: icmp_seq=1 time=4 ms\n3 packets transmitted, 1 received",
    ],
    "packets": [
        *(write(each, 101) for each in STREAMS for write in (captures.pcap, captures.pcapng)),
        *(b"".join(bytes([len(packet)]) + packet for _, packet in each) for each in STREAMS),
    ],
    "recordings": [
        json.dumps(LABEL._asdict()).encode(),
        pack_block(0, LABEL, [(n / 50, 1, 99, 0) for n in range(30)], 0),
        b"".join(bytes([n, 0, 30, n % 7 * 30]) for n in range(60)),
    ],
    "handshakes": [Parameters.choose(code).pack() for code in CODES],
    "twins": CALLS,
    "misuse": CALLS,
}
