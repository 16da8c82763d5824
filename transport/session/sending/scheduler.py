"""Decides when each packet leaves, and whether a lost one leaves again.

A message goes one way: backlog, encoder, outbox, path. It waits only while our own packets have
made a queue on the path, so on a path with room it passes all four at once.

Only a deadline alone, which has a `Steering`, is held back, paced and resent. A fixed code or burst
is the user's own choice, and keeps its timing.
"""

from math import inf

from midaslink.fec.elastic.records import REPAIRS_FROM

from ..paths.ledger import Sent
from ..paths.model import UNHINDERED
from ..paths.path import NetworkPath
from ..stats.counters import Counters
from ..terms.coding import FrameEncoder
from ..wire.packets import ENVELOPE, MEDIA, RESENT, Run
from .backlog import Backlog
from .outbox import Outbox
from .probing import Probing
from .steering import Steering

_SOONEST = 0.0005  # seconds until a full path is looked at again


class Scheduler:
    def __init__(
        self,
        path: NetworkPath,
        coder: FrameEncoder,
        steering: Steering | None,
        outbox: Outbox,
        deadline: float,
        counters: Counters,
    ) -> None:
        self.backlog = Backlog(deadline, counters)
        self.wake_at = inf
        self._path, self._coder, self._steering, self._outbox = path, coder, steering, outbox
        self._deadline, self._counters = deadline, counters
        self._probing = Probing(path, deadline)
        self._room_at = -inf  # when the path should take more

    @property
    def owes(self) -> bool:
        """Whether messages or repairs have yet to leave."""
        return bool(self.backlog.size or self._outbox.size) or self._coder.wake_at < inf

    def stir(self) -> None:
        """Something has changed, so the next `poll` must look."""
        self.wake_at = -inf

    def add(self, frames: list[bytes], now: float) -> None:
        self.wake_at = -inf
        if not self._steering or (
            self.backlog.clear
            and not self._outbox.size
            and self._path.model.outlook(now) is UNHINDERED
        ):
            self._encode(frames, now, now)
        else:
            self.backlog.put(frames, now)

    def resend(self, lost: list[Sent], now: float) -> None:
        """Those of the messages' own packets that can still be on time."""
        if not (self._steering and self._can_spend(now)):
            return
        queue, rate, _, _ = self._path.model.outlook(now)
        for sent in lost:
            bodies = [body for body in sent.bodies if body < REPAIRS_FROM]
            takes = queue + sent.size / rate
            if sent.kind in (MEDIA, RESENT) and bodies and now + takes < sent.born + self._deadline:
                queue, self.wake_at = takes, -inf
                self._counters.resent_bytes += sum(map(len, bodies))
                self._outbox.put(RESENT, bodies, sent.born, now)

    def poll(self, now: float) -> list[Run]:
        path, backlog, outbox = self._path, self.backlog, self._outbox
        runs = self._charged(path.probe_size(now), now) if path.size.wake_at <= now else []
        if self._coder.wake_at <= now:
            outbox.put(MEDIA, self._coder.poll(now), now, now)
        if backlog.size or outbox.size:
            self._release(runs, now)
        holding = bool(backlog.size or outbox.size)
        path_is_full = holding and now < self._room_at  # and not just the rate cap
        if (probe_at := self._probing.wake_at(path_is_full)) <= now:
            self._probing.probed(path_is_full, now)
            if path_is_full or (not holding and self._can_spend(now)):
                runs += self._charged([path.probe(now)], now)
            probe_at = self._probing.wake_at(path_is_full)
        self.wake_at = min(probe_at, path.size.wake_at, self._coder.wake_at)
        if holding:
            room_at = outbox.wake_at(self._room_at) if outbox.size else self._room_at
            self.wake_at = min(self.wake_at, backlog.expires_at, room_at)
        return runs

    def _release(self, runs: list[Run], now: float) -> None:
        """Let out as much as the path has room for."""
        path, backlog, outbox, steering = self._path, self.backlog, self._outbox, self._steering
        model, drops = path.model, self._counters.dropped["backlog"]
        while backlog.size or outbox.size:
            outlook = model.outlook(now) if steering else UNHINDERED
            if not outlook.room:
                self._room_at = now + max(outlook.queue - model.target, _SOONEST)
                break
            if backlog.size and not outbox.size and (taken := backlog.take(outlook, now)):
                self._encode(*taken, now)
            if not (parcels := outbox.take(outlook.room, now)):
                break
            if self._probing.leads(bool(steering), now):
                runs += self._charged([path.probe(now)], now)
            for kind, bodies, born in parcels:
                runs += path.send(kind, bodies, born, now)
            if steering:
                self._probing.watch_tail(steering.usual_gap, steering.resend_slack, now)
        if backlog.size:
            backlog.expire(now)
        if steering and self._counters.dropped["backlog"] > drops:
            model.full_at = now
            steering.withdraw(now)

    def _encode(self, frames: list[bytes], born: float, now: float) -> None:
        if self._steering:
            self._steering.prepare(self._path.model, now - born, now)
        self._counters.payload_bytes += sum(map(len, frames)) - len(frames) * ENVELOPE.size
        self._outbox.put(MEDIA, self._coder.send(frames, now), born, now)

    def _can_spend(self, now: float) -> bool:
        within_budget = not self._steering or self._steering.can_spend(now)
        return within_budget and not self._outbox.wait(now)

    def _charged(self, probes: list[Run], now: float) -> list[Run]:
        for _, _, (body,) in probes:
            self._outbox.charge(body, now)
        return probes
