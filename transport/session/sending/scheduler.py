"""Decides when each packet leaves, and whether a lost one leaves again.

A message goes one way: backlog, encoder, outbox, path. It waits only while our own packets have
made a queue on the path, so on a path with room it passes all four at once.

Only a deadline alone, which has a `Steering`, is held back, paced and resent. A fixed code or burst
is the user's own choice, and keeps its timing.
"""

from math import inf

from ...native.lengths import size_of
from ..paths.ledger import Sent
from ..paths.path import NetworkPath
from ..routing.rescue import worth_resending
from ..routing.route import Route, Routing
from ..stats.counters import Counters
from ..terms.coding import FrameEncoder
from ..wire.channels import Channel
from ..wire.envelopes import ENVELOPE
from ..wire.packets import MEDIA, PROBE, RESENT
from .backlog import Backlog
from .outbox import Outbox
from .probing import Probing
from .steering import Steering

_SOONEST = 0.0005  # seconds until a full path is looked at again


class Scheduler:
    def __init__(
        self,
        routing: Routing,
        coder: FrameEncoder,
        steering: Steering | None,
        backlog: Backlog,
        outbox: Outbox,
        deadline: float,
        counters: Counters,
    ) -> None:
        self.wake_at = -inf
        self._routing, self._coder, self._steering = routing, coder, steering
        self._backlog, self._outbox = backlog, outbox
        self._deadline, self._counters = deadline, counters
        self._probings: dict[NetworkPath, Probing] = {}
        self._room_at = -inf  # when a path should take more
        self.follow_paths()

    @property
    def owes(self) -> bool:
        """Whether messages or repairs have yet to leave."""
        return bool(self._backlog.size or self._outbox.size) or self._coder.wake_at < inf

    def stir(self) -> None:
        """Something has changed, so the next `poll` must look."""
        self.wake_at = -inf

    def follow_paths(self) -> None:
        """One has come or gone."""
        self._probings = {
            path: self._probings.get(path) or Probing(path, self._deadline)
            for path in self._routing.paths.values()
        }
        self.stir()

    def add(self, frames: list[bytes], channel: Channel, born: float, now: float) -> None:
        self.wake_at = -inf
        if not self._steering or (
            self._backlog.is_clear(channel) and not self._outbox.size and self._routing.is_free(now)
        ):
            self._encode(frames, born, now)
        else:
            self._backlog.put(frames, channel, born)

    def resend(self, lost: list[Sent], now: float) -> None:
        """Those of the messages' own packets that can still be on time."""
        if not (self._steering and self._can_spend(now)):
            return
        route, last_whole = self._routing.route(0, now), None
        queue, rate, _, _ = route.outlook
        for sent in lost:
            if sent.whole is last_whole:  # another piece of the same packet
                continue
            bodies = [body for _, body in worth_resending(sent)]
            takes, last_whole = queue + sent.size / rate, sent.whole or None
            if bodies and now + route.offset + takes < sent.born + self._deadline:
                queue, self.wake_at = takes, -inf
                self._counters.resent_bytes += size_of(bodies)
                self._outbox.put(RESENT, bodies, sent.born, now)

    def poll(self, now: float) -> None:
        backlog, outbox, routing, coder = self._backlog, self._outbox, self._routing, self._coder
        for path in self._probings:
            if path.size.wake_at <= now:
                self._charge(path.probe_size(now), now)
        if coder.wake_at <= now:
            outbox.put(MEDIA, coder.poll(now), now, now)
        if backlog.size or outbox.size:
            self._release(now)
        if sent := routing.review(self._can_spend, now):
            self._charge(sent, now)
        holding = bool(backlog.size or outbox.size)
        times = [routing.wake_at]
        for path, probing in self._probings.items():
            times += self._probe(path, probing, holding, now), path.size.wake_at
        if holding:
            room_at = outbox.wake_at(self._room_at) if outbox.size else self._room_at
            times += backlog.expires_at, room_at
        self.wake_at = min(*times, coder.wake_at)

    def watch_tail(self, path: NetworkPath, now: float) -> None:
        """Messages have left on it."""
        if steering := self._steering:
            self._probings[path].watch_tail(steering.usual_gap, steering.resend_slack, now)

    def _probe(self, path: NetworkPath, probing: Probing, holding: bool, now: float) -> float:
        """Returns when to look again."""
        path_is_full = holding and now < self._room_at  # and not just the rate cap
        if (probe_at := probing.wake_at(path_is_full)) > now:
            return probe_at
        probing.probed(path_is_full, now)
        if path_is_full or (not holding and self._can_spend(now)):
            self._charge([path.probe(now)], now)
        return probing.wake_at(path_is_full)

    def _release(self, now: float) -> None:
        """Let out as much as the paths have room for."""
        backlog, outbox, routing = self._backlog, self._outbox, self._routing
        drops = self._counters.dropped["backlog"]
        while backlog.size or outbox.size:
            route = routing.route(backlog.size + outbox.size, now)
            if not (room := route.outlook.room) or not (outbox.size or self._refill(route, now)):
                self._room_at = max(route.room_at, now + _SOONEST)
                if route.path.allowance.rate < inf:
                    outbox.expire(now)
                break
            if not (parcels := outbox.take(room, now)):
                break
            for kind, packets, born, _ in parcels:
                if routing.spread and (hands := routing.deal(kind, packets, now)):
                    for path, hand in hands:
                        self._send(path, kind, hand, born, now)
                else:
                    self._send(route.path, kind, packets, born, now)
        if backlog.size:
            backlog.expire(now)
        if self._steering and self._counters.dropped["backlog"] > drops:
            routing.group.found_full(now)
            self._steering.withdraw(now)

    def _refill(self, route: Route, now: float) -> bool:
        """Code what the backlog has for this route, if anything."""
        take = self._backlog.take_newest if route.for_newest else self._backlog.take
        if taken := take(route.outlook, route.offset, now):
            self._encode(*taken, now)
        return bool(taken)

    def _send(
        self, path: NetworkPath, kind: int, packets: list[bytes], born: float, now: float
    ) -> None:
        if self._probings[path].leads(bool(self._steering), now):
            self._charge([path.probe(now)], now)
        self._routing.sent(path, path.send(kind, packets, born, now))
        self.watch_tail(path, now)

    def _encode(self, frames: list[bytes], born: float, now: float) -> None:
        if self._steering:
            self._steering.prepare(now - born, now)
        self._counters.payload_bytes += size_of(frames, -ENVELOPE.size)
        self._outbox.put(MEDIA, self._coder.send(frames, now), born, now)

    def _can_spend(self, now: float) -> bool:
        within_budget = not self._steering or self._steering.can_spend(now)
        return within_budget and not self._outbox.wait(now)

    def _charge(self, entries: list[Sent], now: float) -> None:
        """Account for single packets that have left without passing the outbox."""
        for sent in entries:
            self._outbox.charge(sent.bodies[0], now)
            if sent.kind != PROBE:
                self._counters.resent_bytes += len(sent.bodies[0])
