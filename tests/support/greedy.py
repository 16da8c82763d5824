"""A server with many clients in virtual time, and what a greedy one sends to fill its memory.

As a program it runs one such scene under a cap on its address space, and prints what came of it:

    PYTHONPATH=tests python -m support.greedy SESSIONS LANES MAX_MEMORY_MIB CAP_MIB
"""

import json
import resource
import sys
from math import inf
from pathlib import Path as File

from midaslink.fec.elastic import records
from midaslink.fec.kernel import framing
from midaslink.transport import carriers
from midaslink.transport.bonding.client import ClientBond, PathPlan
from midaslink.transport.inputs.address import Path, Url
from midaslink.transport.netem.virtual import SERVER
from midaslink.transport.session.memory.pool import MIB, Pool
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import DEFAULT_MTU, Terms
from midaslink.transport.session.wire.envelopes import ENVELOPE
from midaslink.transport.session.wire.packets import MEDIA, stamp

ROOM = 1300
TICK = 0.005


class Client:
    def __init__(self, crowd, terms, path):
        self.crowd, self.path = crowd, path
        dialler = carriers.dialler(crowd.url, crowd.listener.pin)
        self.bond = ClientBond(dialler, terms, Options(mtu=terms.mtu), 10, bonded=False)
        self.number = self.bond.add(PathPlan("link", SERVER.remote), crowd.now).number
        self.connection = None
        """The server's end."""
        self.lose = lambda packet: False
        self.hears = self.is_read = True
        self.delivered = 0

    @property
    def served(self):
        return self.connection.stream

    def inject(self, packets):
        """Past its own encoder."""
        sender = self.bond.stream.sender
        for packet in packets:
            sender.tell(sender.paths[0], MEDIA, packet, self.crowd.now)
            self.flush()

    def send(self, *messages):
        self.bond.stream.send(list(messages), self.crowd.now)
        self.flush()

    def flush(self):
        crowd = self.crowd
        for packets, _ in self.bond.poll(crowd.now):
            passing = [each for each in packets if not self.lose(each)]
            for taker in dict.fromkeys(crowd.listener.receive(passing, self.path, crowd.now)):
                if isinstance(taker, bytes):
                    self._hear([taker])
                else:
                    self.connection = taker
                    self.serve()

    def serve(self):
        for packets, _ in self.connection.poll(self.crowd.now):
            self._hear(packets)
        if self.is_read and self.served:
            self.delivered += len(self.served.receiver.inbox.take_all())
        self.crowd.peak = max(self.crowd.peak, self.crowd.pool.held)

    def _hear(self, packets):
        if self.hears:
            self.bond.receive(packets, SERVER._replace(number=self.number), self.crowd.now)


class Crowd:
    """Its links have no delay."""

    def __init__(self, max_memory=inf, carrier="udp", mtu=DEFAULT_MTU):
        self.now, self.url, self.pool = 0.0, Url(carrier, SERVER.address), Pool(max_memory)
        self.listener = carriers.listener(self.url, Options(mtu=mtu, pool=self.pool), 1024, 0.0)
        self.clients, self.peak = [], 0

    def join(self, code=None, **terms):
        path = Path(("192.0.2.2", 40000 + len(self.clients)))
        self.clients.append(client := Client(self, Terms.choose(code, **terms), path))
        self.run(0.1)
        return client

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            for client in self.clients:
                if client.bond.wake_at <= self.now:
                    client.flush()
                if client.connection and client.connection.wake_at <= self.now:
                    client.serve()


def _source(lane, kind, number, symbol):
    return records.SOURCE.pack(kind << records.KIND_SHIFT | lane, number) + symbol


def full_lanes(lanes):
    """Five packets make each hold 0.7 MB: tiny symbols in all its cells, then one that is long."""
    for lane in lanes:
        tiny = [_source(lane, number % 2, number // 2, records.WHOLE) for number in range(511)]
        yield from records.bundle(tiny, ROOM)
        yield _source(lane, records.V, 255, records.FRAGMENT.pack(1, 0, 0, 2).ljust(ROOM, b"x"))


def full_systems(lanes):
    """Equations that solve nothing, widened in the same way."""
    for lane in lanes:
        tag = records.REPAIR << records.KIND_SHIFT | lane
        headers = [records.REPAIR_HEADER.pack(tag, row, 0, 0, 0, 100) for row in range(90)]
        yield from records.bundle([header + bytes(2) for header in headers], ROOM)
        yield headers[0] + bytes(ROOM)


def unfinished_messages(count):
    firsts = (records.FRAGMENT.pack(1, number, 0, 2) for number in range(count))
    return records.bundle([_source(0, records.V, *each) for each in enumerate(firsts)], ROOM)


def behind_gaps(count, now):
    """Empty messages, each after one that is missing."""
    frames = (ENVELOPE.pack(2 * number + 1, stamp(now), 0) for number in range(count))
    sources = [_source(0, records.V, n, records.WHOLE + frame) for n, frame in enumerate(frames)]
    return records.bundle(sources, ROOM)


def wide_symbols(code, count, size):
    """Of a fixed code with one packet a slot. The first symbol of each has all of the bytes."""
    repairs = bytes(2 * code.layout.packets[0].rows)
    for number in range(count):
        check = framing.check(code.fingerprint, number, size, size, len(repairs))
        yield framing.HEADER.pack(number, size, 0, check) + bytes(size) + repairs


def honest_among_greedy(crowd, sessions, lanes):
    """A stream that loses one packet in twenty, while the others fill their lanes by turns."""
    honest = crowd.join("elastic:deadline=100ms,burst=30ms")
    greedy = [crowd.join() for _ in range(sessions)]
    count = iter(range(10**9))
    honest.lose = lambda packet: packet[0] == MEDIA and next(count) % 20 == 19
    for lane in range(lanes):
        for each in greedy:
            each.inject(full_lanes([lane]))
        honest.send(bytes(1200))
        crowd.run(TICK)
    crowd.run(0.3)
    return honest, greedy


def _status(name):
    """In bytes."""
    lines = File("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) << 10 for line in lines if line.startswith(name))


def main(sessions, lanes, max_memory, cap):
    crowd = Crowd(max_memory * MIB)
    mapped, resident = _status("VmSize"), _status("VmRSS")
    resource.setrlimit(resource.RLIMIT_AS, (mapped + cap * MIB,) * 2)
    honest, greedy = honest_among_greedy(crowd, sessions, lanes)
    result = {
        "grew_mib": (_status("VmHWM") - resident) / MIB,
        "counted_mib": crowd.peak / MIB,
        "delivered": honest.delivered,
        "shed": sum(each.served.counters.dropped["memory"] for each in greedy),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
