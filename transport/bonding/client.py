"""A client's session: it dials each path, and dials again when one has failed."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from math import inf
from secrets import token_bytes

from midaslink.fec.units import format_time

from ..inputs.address import Path, SocketAddress
from ..inputs.paths import MAX_PATHS
from ..session.carrier import Batch
from ..session.errors import ConnectError, NoAnswerError, RefusedError
from ..session.handshake import Offer
from ..session.stream import RESET_SILENCE, Stream
from ..session.terms.options import Options
from ..session.terms.terms import Terms
from ..session.wire.ticket import BOND_SIZE, Ticket
from .joining import Joining
from .leg import Hub, Leg
from .line import Line
from .line import PathPlan as PathPlan
from .race import Race, Runner

Dialler = Callable[[Joining, float], Leg]
"""Makes a leg, given the time."""

LATER_TIMEOUT = 5.0
"""Seconds that a try at a path lasts at most, once the session is open."""

HEAD_START = 1.0
"""Seconds for which a backup waits for the others to open the session. A server that cannot bond
keeps to the path that came first."""

log = logging.getLogger("midaslink")


class ClientBond:
    def __init__(
        self,
        dialler: Dialler,
        terms: Terms,
        options: Options,
        timeout: float,
        *,
        bonded: bool = False,
    ) -> None:
        """Give it paths with `add`. Unless it is `bonded`, it takes one."""
        self.failure: ConnectError | None = None
        self._dialler, self._terms, self._options = dialler, terms, options
        self._timeout, self._give_up_at = timeout, inf
        self._hub, self._lines = Hub(), dict[int, Line]()
        self._bond, self._serials = token_bytes(BOND_SIZE) if bonded else b"", count()
        self._first_path = Path(("", 0))

    @property
    def stream(self) -> Stream | None:
        return self._hub.stream

    @property
    def path(self) -> Path:
        """The first that was added, with the address that has answered it."""
        line = self._lines.get(self._first_path.number)
        return line.path if line and line.leg else self._first_path

    @property
    def legs(self) -> list[Leg]:
        return [line.leg for line in self._lines.values() if line.leg]

    @property
    def numbers(self) -> list[int]:
        """Of its paths. A server that cannot bond leaves one."""
        return list(self._lines)

    @property
    def follows_interfaces(self) -> bool:
        """Whether paths may still come and go."""
        return not self._hub.stream or self._hub.stream.bonded

    @property
    def is_full(self) -> bool:
        can_bond = self._hub.mark if self._hub.stream else self._bond
        return len(self._lines) >= (MAX_PATHS if can_bond else 1)

    def add(self, plan: PathPlan, now: float) -> Path:
        """Unless it `is_full`. Packets of the path come and go under what this returns."""
        counted = self._hub.counters.paths
        number = min(
            (each for each in range(MAX_PATHS) if each not in self._lines),
            key=lambda each: (
                each not in counted or counted[each].name != plan.name,
                each in counted,
            ),
        )
        path = Path(plan.remote, number=number)
        wait = min(HEAD_START, self._timeout / 4) if plan.backup and not self._hub.stream else 0
        self._lines[number] = Line(plan, path, now + wait)
        counted[number].name, counted[number].backup = plan.name, plan.backup
        counted[number].connecting = True
        if not self._first_path.remote[1]:
            self._first_path = path
        return path

    def remove(self, number: int, now: float) -> None:
        leg = self._lines.pop(number).leg
        if number in self._hub.counters.paths:
            self._hub.counters.paths[number].connecting = False
        if leg and leg.strand:
            leg.strand.leave(now)

    def readdress(self, number: int, remotes: Sequence[SocketAddress], now: float) -> None:
        """Tell a path all the addresses that its server has now, the best first."""
        self._lines[number].readdress(remotes, now)

    def is_in_doubt(self, number: int, now: float) -> bool:
        """Whether the server of a path may have moved."""
        return self._lines[number].is_unanswered(now)

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        if not (line := self._lines.get(path.number)):
            return
        if line.only_leg and path.remote == line.path.remote:
            line.only_leg.receive(packets, line.path, now)
            return
        if not line.leg or path.remote[:2] != line.path.remote[:2]:
            line.take_answer(path, now)
        if (leg := line.leg) and path.remote[:2] == line.path.remote[:2]:
            was_open, heard_at = self._hub.stream, line.heard_at
            leg.receive(packets, line.path, now)
            if line.heard_at != heard_at:
                line.settle()
            if not was_open and self._hub.stream:
                self._opened_by(line, now)

    def poll(self, now: float) -> list[Batch]:
        batches, stream = [], self._hub.stream
        if stream:
            stream.poll(now)
        for line in self._lines.values():
            if leg := line.leg:
                batches += leg.poll(now)
                was_reset = line.joining and line.joining.reset_at > -inf
                if leg.failure or (was_reset and self._heed_reset(line, leg, now)):
                    batches += self._hang_up(line, leg, str(leg.failure), now)
            if line.only_leg:
                continue
            if line.due_at <= now and not self.failure:
                batches += self._move_on(line, now)
            if line.race and (not line.leg or line.leg.strand):
                batches += self._run(line, line.race, now)
        if not stream:
            self._give_up_at = min(self._give_up_at, now + self._timeout)  # with the first legs
            self.failure = self.failure or self._reason_to_give_up(now)
        elif self._hub.is_over:
            batches += (batch for leg in self.legs for batch in leg.close(now))
        return batches

    @property
    def wake_at(self) -> float:
        stream = self._hub.stream
        wake_at = stream.wake_at if stream else inf if self.failure else self._give_up_at
        if wake_at < inf or not (stream or self.failure):
            for line in self._lines.values():
                if (due := (line.only_leg or line).wake_at) < wake_at:
                    wake_at = due
        return wake_at

    def _move_on(self, line: Line, now: float) -> list[Batch]:
        if line.leg and line.successor:
            news = f"{line.path.address} is silent, and {Path(line.successor).address} answers"
            if self._hub.mark:
                log.info("path %s: %s", line.plan.name, news)
            return self._hang_up(line, line.leg, news, now)
        timeout = min(self._timeout, LATER_TIMEOUT) if self._hub.stream else self._timeout
        line.race = Race(partial(self._dial, line.plan), line.candidates(), timeout, now)
        return []

    def _dial(self, plan: PathPlan, path: Path, timeout: float, now: float) -> Runner:
        ticket = None
        if self._bond:
            serial = next(self._serials)
            ticket = Ticket(self._bond, path.number, serial, plan.backup, plan.max_rate)
        joining = Joining(self._hub, Offer(self._terms, ticket), self._options, path, timeout)
        return Runner(joining, self._dialler(joining, now))

    def _run(self, line: Line, race: Race, now: float) -> list[Batch]:
        batches = race.poll(now)
        if race.failure:
            if not line.leg:
                self._note_failure(line, race.failure)
            line.pause(now)
            batches += race.close(now)
        return batches

    def _opened_by(self, first: Line, now: float) -> None:
        if not self._hub.mark:
            self._lines = {first.path.number: first}
            self._hub.counters.paths[0].name = first.plan.name
        if not self._hub.mark or first.path.number == self._first_path.number:
            self._first_path = first.path
        for line in self._lines.values():
            if not (line.leg or line.race or line.failure):
                line.dial_at = now

    def _heed_reset(self, line: Line, leg: Leg, now: float) -> bool:
        """Returns whether to dial again: a server may forget a path, and keep the session."""
        stream, strand, joining = self._hub.stream, leg.strand, line.joining
        if not (stream and strand and joining) or joining.reset_at < strand.heard_at:
            return False
        if not stream.bonded:
            stream.take_reset(joining.reset_at)
        return stream.bonded and now > strand.heard_at + RESET_SILENCE

    def _hang_up(self, line: Line, leg: Leg, reason: str, now: float) -> list[Batch]:
        stream, line.leg, line.only_leg = self._hub.stream, None, None
        if stream and not stream.bonded:
            stream.lose(reason, now)
            line.race, line.dial_at = None, inf
        elif leg.strand:
            leg.strand.leave(now)
            line.race, line.failure, line.tries, line.dial_at = None, None, 0, now
        elif leg.failure and line.race:
            line.race.has_failed(leg.failure, now)
        if stream and line.joining and line.joining.met_a_stranger:
            once_worked = self._hub.counters.paths[line.path.number].received_bytes
            if once_worked:  # so the server has restarted
                stream.take_reset(now)
        return leg.close(now)

    def _note_failure(self, line: Line, failure: ConnectError) -> None:
        if isinstance(failure, NoAnswerError):
            failure = NoAnswerError(f"{failure}{line.plan.advice}")
        if self._hub.stream and type(failure) is not type(line.failure):
            log.warning("path %s: %s", line.plan.name, failure)
        line.failure = failure

    def _reason_to_give_up(self, now: float) -> ConnectError | None:
        """Before the session is open: when every path has failed, or the time is up."""
        failures = [line.failure for line in self._lines.values() if line.failure]
        if now < self._give_up_at and not (failures and len(failures) == len(self._lines)):
            return None
        if refusals := [each for each in failures if isinstance(each, RefusedError)]:
            return refusals[0]
        if len(self._lines) == 1 and failures:
            return failures[0]
        if not self._lines:
            return ConnectError(f"no path came up in {format_time(self._timeout)}")
        names = ", ".join(line.plan.name for line in self._lines.values())
        cause = max(map(str, failures), key=len, default="the time is up")  # with the most advice
        return ConnectError(f"none of the paths works ({names}): {cause}")
