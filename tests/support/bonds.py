"""A bonded session on the virtual network, with each path given as netem lines."""

from collections import defaultdict

from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.settings import Netem

from .virtual import Network, message

DEAD = "loss 100%"
SIZE, INTERVAL = 1000, 0.008  # 1 Mbit/s


class Bond(Network):
    """Each line holds for both directions of its path. `plans` has options by the path's place."""

    def __init__(self, *lines, code=None, deadline=0.15, plans=None, **more):
        self.packets = defaultdict(list)
        """All that the client sent, by link."""
        others = [(Netem(), Netem())] * (len(lines) - 1)
        super().__init__(code, more_paths=others, deadline=deadline, **more)
        self.sent_at = []
        for place, line in enumerate(lines):
            self.set(place, line)
        for place, options in (plans or {}).items():
            self.links[place].plan = self.links[place].plan._replace(**options)
        self.dial()

    def set(self, place, line, back=None):
        link = self.links[place]
        link.forward.change(parse_netem(line).seeded(place))
        link.reverse.change(parse_netem(back or line).seeded(10 + place))

    def connect(self):
        """Until every path that can has joined."""
        super().connect().run(1)
        return self

    def flow(self, seconds, interval=INTERVAL, source=None):
        source = source or self.client
        for _ in range(round(seconds / interval)):
            self.sent_at.append(self.now)
            source.send(message(source.stream.counters.sent, SIZE))
            self.run(interval)

    def missed(self, lowest_delay, sink=None):
        """The messages that did not come within the deadline on top of this, by the true clock."""
        self.run(1)
        sink, allowed = sink or self.server, lowest_delay + self.terms.deadline
        assert all(each.data == message(each.sequence, SIZE) for each in sink.messages)
        arrivals = zip(sink.sequences, sink.times, strict=True)
        on_time = {number for number, at in arrivals if at <= self.sent_at[number] + allowed}
        return sorted(set(range(len(self.sent_at))) - on_time)

    def bytes_on(self, place):
        """Of both directions, with the headers of IP and UDP."""
        ways = self.links[place].forward, self.links[place].reverse
        return sum(way.tally.bytes + 28 * way.tally.packets for way in ways)

    def states(self, end=None):
        return [path.state for path in (end or self.client).stats.paths]

    def _from_client(self, packet, link):
        self.packets[link].append(packet)
        super()._from_client(packet, link)
