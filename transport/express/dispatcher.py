"""Codes, seals and sends datagrams as they come, under the setting that the session last chose.

The session later enters them in its ledger and its counters, from the journal.
"""

from collections.abc import Callable

from ..inputs.address import Path
from ..native import compiled
from ..native.lengths import longest, size_of
from ..session.sending.permits import MOST_AT_ONCE, MOST_RUNS, Dispatched, Permit
from ..session.wire.envelopes import enveloped, pause_for
from ..session.wire.packets import MEDIA, Run
from .forwarder import Send, Wake

Seal = Callable[[list[Run], float], list[bytes]]


@compiled
class Dispatcher:
    def __init__(
        self, permit: Permit, tag: bytes, seal: Seal, send: Send, to: Path, wake_at: Wake, /
    ) -> None:
        """Each message is the `tag` and a datagram. `wake_at` is told when to run the session."""
        self.journal: list[Dispatched] = []
        self.messages = self._packets = 0
        self._permit, self._tag, self._last_sent = permit, tag, permit.last_sent
        self._seal, self._send, self._to, self._wake_at = seal, send, to, wake_at

    def take(self, datagrams: list[bytes], now: float, /) -> bool:
        """All of them or none. It returns False for those that the session must send itself."""
        permit, messages = self._permit, [self._tag + each for each in datagrams]
        if now >= permit.until or len(self.journal) >= MOST_RUNS:
            return False
        if not 0 < len(messages) <= MOST_AT_ONCE or longest(messages) > permit.longest:
            return False
        pause = pause_for(now - self._last_sent, permit.deadline)
        first = permit.sequence + self.messages
        frames = enveloped(messages, first, permit.mask, permit.bits, now, pause)
        bodies = permit.coder.send(frames, now)
        packets = self._seal([(MEDIA, permit.number + self._packets, bodies)], now)
        self.journal.append((len(messages), size_of(messages), bodies, now))
        self.messages += len(messages)
        self._packets += len(packets)
        self._last_sent = now
        self._send(packets, self._to)
        self._wake_at(min(permit.coder.wake_at, permit.until))
        return True
