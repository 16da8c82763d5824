"""Passes datagrams on in their order, before the session has seen their packets.

It only looks into packets, and changes nothing in the session. The session later takes all of them
from the journal, as if they had just come, and leaves out the messages that were passed on.
"""

from collections.abc import Callable
from math import inf

from midaslink.fec.elastic.records import BARE, REPAIRS_FROM, SIZED_FROM, SOURCE, WHOLE

from ..inputs.address import Path
from ..native import compiled
from ..session.receiving.leeway import MOST_AHEAD, Leeway
from ..session.wire.envelopes import ENVELOPE
from ..session.wire.packets import MEDIA, PROBE, RESENT, Run

Open = Callable[[list[bytes], int], list[tuple[Run, int]]]
Send = Callable[[list[bytes], Path], None]
Wake = Callable[[float], None]


@compiled
class Forwarder:
    def __init__(self, leeway: Leeway, tag: bytes, send: Send, to: Path, wake_by: Wake, /) -> None:
        """It takes the messages that start with the `tag`, and sends them on without it."""
        self.journal: list[tuple[int, Run, int, float]] = []
        """Each run with its path, its stamp and its time of arrival."""
        self.messages = 0
        """Passed on so far."""
        self._leeway, self._tag = leeway, tag
        self._send, self._to, self._wake_by = send, to, wake_by

    def take(self, path: int, unseal: Open, packets: list[bytes], now: float, /) -> bool:
        """All of them or none. It returns False for those that the session must see at once."""
        leeway, number = self._leeway, self._leeway.numbers[path]
        runs = unseal(packets, number - 1)
        if len(self.journal) + len(runs) > leeway.runs:
            return False
        due: list[bytes] = []
        early: dict[int, bytes] = {}
        for (kind, first, bodies), stamp in runs:
            if kind not in (MEDIA, RESENT, PROBE) or first != number:
                return False
            if now - leeway.earliest_arrival(stamp, now) > leeway.delay:
                return False
            if kind != PROBE and not all(self._look_into(each, due, early, now) for each in bodies):
                return False
            number += len(bodies)
        if number - leeway.numbers[path] != len(packets):  # some were not sound
            return False

        if not self.journal and leeway.wait < inf:
            self._wake_by(now + leeway.wait)
        self.journal += [(path, run, stamp, now) for run, stamp in runs]
        leeway.numbers[path] = number
        leeway.held.update(early | leeway.held)
        while (field := leeway.field + self.messages + len(due)) in leeway.held:
            due.append(leeway.held.pop(field))
        self.messages += len(due)
        if due:
            self._send(due, self._to)
        return True

    def _look_into(
        self, body: bytes, due: list[bytes], early: dict[int, bytes], now: float
    ) -> bool:
        """Returns whether the session can do without it for now."""
        leeway = self._leeway
        if len(body) > leeway.largest:
            return False
        if body >= REPAIRS_FROM:
            return leeway.repairs_can_wait and body < SIZED_FROM
        symbol = body[len(BARE) if body.startswith(BARE) else SOURCE.size :]
        message = symbol[len(WHOLE) + ENVELOPE.size :]
        if not (symbol.startswith(WHOLE) and message and message.startswith(self._tag)):
            return False
        field, stamp, pause = ENVELOPE.unpack_from(symbol, len(WHOLE))
        ahead = field - (leeway.field + self.messages + len(due))
        if abs(ahead) > MOST_AHEAD:  # of another channel, most likely
            return False
        if not ahead:
            due.append(message[len(self._tag) :])
        elif ahead > 0:
            early.setdefault(field, message[len(self._tag) :])
            age = now - leeway.earliest_arrival(stamp, now)
            return bool(age + pause * leeway.pause_unit < leeway.patience)
        return True
