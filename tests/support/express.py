"""Both ends of a tunnel on the virtual network, wired to their shortcuts as on the event loop."""

from collections import Counter
from functools import partial
from math import inf
from random import Random

from midaslink.transport.express.express import Express, Program
from midaslink.transport.inputs.address import Path
from midaslink.transport.netem import traffic
from midaslink.transport.netem.virtual import SERVER
from midaslink.transport.session.wire.channels import MAIN
from midaslink.transport.tunnel.tags import by_tag

from .pair import Pair

TAG, OTHER_TAG = b"\0\0", b"\0\1"
SIZE = 1000
START, LAG, UNEVEN = 1000.123456789, 1e-10, 1.0137
"""No packet must come between a timer's time and its ringing, or it would do the timer's work."""


def even(interval=0.002):
    return traffic.shaped(UNEVEN * interval)


def video(interval=0.002):
    return traffic.shaped(interval, fps=30 / UNEVEN, seed=1)


class Socket:
    crowded = False

    def __init__(self, send=None):
        self.send, self.shortcuts = send, {}

    def offer(self, packets, sender, now):
        return sender in self.shortcuts and self.shortcuts[sender](packets, now)


class Side:
    """Stands for an end's driver, its passage, and the local programs. A tag names a program."""

    def __init__(self, net, end, forwards, dispatches):
        self.net, self.end, self._forwards, self._dispatches = net, end, forwards, dispatches
        self.given, self.got = [], []
        """(time, tag, datagram) from its sources, and for its sinks."""
        self.taken = Counter()
        """Datagrams that were "forwarded" and "dispatched" by a shortcut."""
        self.timer_rings = 0
        self.wires = {link: Socket(self._transmit) for link in net.links}
        self._entrance, self._source, self._sink = Socket(), None, None
        self._alarm = self._timer = inf
        self.express = Express(end.connection, self._socket_for, self._wake_by)
        end.reading = False

    def feed(self, datagrams, tag=TAG, channel=MAIN):
        self.given += [(self.net.now, tag, each) for each in datagrams]
        source = Program(self._entrance, _address_of(tag), tag)
        if self._entrance.offer(datagrams, source.path, self.end.now):
            self.taken["dispatched"] += len(datagrams)
        else:
            self._source = source, channel
            self.end.stream.send([tag + each for each in datagrams], self.end.now, channel)
            self.net.flush(self.end)

    def after_poll(self):
        end, now = self.end, self.end.now
        for tag, datagrams in by_tag(end.stream.receiver.inbox.take_all()):
            self._pass_on(tag, datagrams)
            self._sink = Program(Socket(partial(self._forward, tag)), _address_of(tag), tag)
        if self._forwards and self._sink:
            self.express.forward(self._sink, now)
        if self._dispatches and self._source:
            self.express.dispatch(*self._source, self._set_timer, now)
        self._alarm = inf
        self._wake_by(end.connection.wake_at)

    def before_poll(self):
        self.timer_rings += self._timer <= self.end.now

    def _pass_on(self, tag, datagrams):
        self.got += [(self.net.now, tag, each) for each in datagrams]

    def _forward(self, tag, datagrams, to):
        assert to == _address_of(tag)
        self.taken["forwarded"] += len(datagrams)
        self._pass_on(tag, datagrams)

    def _socket_for(self, path):
        return self.wires[self.net.link_of(self.end, path)]

    def _transmit(self, packets, path):
        for packet in packets:
            if self.end is self.net.client:
                self.net._from_client(packet, self.net.link_of(self.end, path))
            else:
                self.net._from_server(packet, path)

    def _wake_by(self, when):
        self._alarm = min(self._alarm, when)
        self.end.alarm = min(self._alarm, self._timer)

    def _set_timer(self, when):
        self._timer = when
        self.end.alarm = min(self._alarm, when)


def _address_of(tag):
    return Path(("127.0.0.1", 5000 + int.from_bytes(tag)))


class Tunnel(Pair):
    """One line makes a plain session, and several a bonded one.

    Each starts with its delay. The rest holds once the session is up.
    """

    set = Pair.impair_path

    def __init__(self, *lines, code=None, deadline=0.15, forwards=False, dispatches=False, **more):
        self.sides = {}
        delays = [" ".join(line.split()[:2]) for line in lines]
        others = [("", "")] * (len(lines) - 1)
        super().__init__(code, more_paths=others, deadline=deadline, start=START, lag=LAG, **more)
        self.use_paths(delays)
        self.connect()
        for place, line in enumerate(lines):
            self.set(place, line)
        self.near = Side(self, self.client, forwards, dispatches)
        self.far = Side(self, self.server, forwards, dispatches)
        self.sides = {self.client: self.near, self.server: self.far}
        self._random = Random(0)

    def datagrams(self, count, size=SIZE):
        return [self._random.randbytes(size) for _ in range(count)]

    def play(self, count, departures=None, sides=None, size=SIZE, **route):
        start = self.now
        for time, together in traffic.first(count, departures or even()):
            self.run_to(start + time)
            for side in sides or [self.near]:
                side.feed(self.datagrams(together, size), **route)
        self.run(UNEVEN * 0.002)
        return self

    def run(self, seconds, until=lambda: False):
        """The sides keep their own alarms."""
        if self.sides:
            self.run_to(self.now + seconds, until)
        else:
            super().run(seconds, until)

    def link_of(self, end, path):
        if end is self.client:
            return self._dialled[path.number]
        return next((each for each in self.links if each.client_path == path), self.links[0])

    def flush(self, end):
        if side := self.sides.get(end):
            side.before_poll()
        super().flush(end)
        if side:
            side.after_poll()

    def to_server(self, packets, path):
        if not self._offer(self.server, self.link_of(self.server, path), packets, path):
            super().to_server(packets, path)

    def to_client(self, packets, path):
        if not self._offer(self.client, self.link_of(self.server, path), packets, SERVER):
            super().to_client(packets, path)

    def _offer(self, end, link, packets, sender):
        return end in self.sides and self.sides[end].wires[link].offer(packets, sender, end.now)
