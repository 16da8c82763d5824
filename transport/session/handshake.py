"""The part of the handshake that is the same on every carrier.

The client offers its terms and proves the key; the server welcomes it and proves the key too, or
refuses. Each proof covers a *binding*, by which the carrier ties it to this one connection.

Each path of a bonded session shakes hands for itself. Its offer ends in a ticket, and the welcome
in the server's *mark* for the session. Both have proofs of their own, since a server that cannot
bond reads no further than the terms.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

from midaslink.fec import ConfigError
from midaslink.fec.units import format_time

from ..inputs.address import Path
from ..inputs.keys import PROOF_SIZE, prove, proves
from .errors import ConnectError, NoAnswerError, RefusedError
from .terms.coding import largest_message
from .terms.options import Options
from .terms.terms import Terms
from .wire import ticket as tickets
from .wire.packets import VERSION, BadPacketError
from .wire.ticket import Ticket

HELLO, WELCOME, REFUSE = 1, 3, 4

CONFIRM_TIMEOUT = 10.0
"""How long a server waits for a client to finish the handshake."""

MAX_RETIRED = 65_536

MARK_SIZE = 8

_FIRST_RETRY, _LAST_RETRY = 0.05, 0.5


class Refusal(Exception):
    """A server's reason: a word to count it under, and a sentence for the client."""

    def __init__(self, reason: str, problem: str) -> None:
        self.reason = reason
        self.body = bytes([reason != "busy"]) + problem.encode()

    @classmethod
    def of_version(cls, version: int) -> "Refusal":
        return cls(
            "version", f"it speaks wire format {VERSION}, not {version}; upgrade the older end"
        )

    @classmethod
    def of_limit(cls, sessions: int) -> "Refusal":
        return cls("busy", f"it is at its limit of {sessions} sessions; try later")


class Offer(NamedTuple):
    terms: Terms
    ticket: Ticket | None = None


class Welcome(NamedTuple):
    terms: Terms
    mark: bytes = b""
    """Empty unless the server has bonded the path."""


def pack_offer(offer: Offer, options: Options, binding: bytes) -> bytes:
    packed = _proven(offer.terms.pack(), options, b"hello", binding)
    if offer.ticket:
        packed += _proven(offer.ticket.pack(), options, b"ticket", binding)
    return packed


def read_offer(
    body: bytes, options: Options, binding: bytes, room: Callable[[int, Options], int]
) -> Offer:
    """With the terms as this server will keep them. Raises Refusal."""
    proof, packed = body[:PROOF_SIZE], Terms.trim(body[PROOF_SIZE:])
    if not proves(proof, options.key, b"hello", binding + packed):
        if not options.key:
            raise Refusal("key", "it has no key; give it the key, or connect without one")
        problem = "the key is wrong" if any(proof) else "it needs a key"
        raise Refusal("key", f"{problem}; use a copy of the server's key file")
    try:
        terms = options.applied_to(Terms.unpack(packed))
        largest_message(terms, options, room(terms.mtu, options))
    except ConfigError as error:
        raise Refusal("terms", str(error)) from None
    rest = body[PROOF_SIZE + len(packed) :][: PROOF_SIZE + tickets.SIZE]
    ticket = Ticket.unpack(rest[PROOF_SIZE:])
    if ticket and not _is_proven(rest, options, b"ticket", binding):
        raise Refusal("key", "the path's ticket has no proof of the key")
    return Offer(terms, ticket)


def pack_welcome(welcome: Welcome, options: Options, binding: bytes) -> bytes:
    packed = _proven(welcome.terms.mtu.to_bytes(2), options, b"welcome", binding)
    if welcome.mark:
        packed += _proven(welcome.mark, options, b"mark", binding)
    return packed


def read_welcome(body: bytes, terms: Terms, options: Options, binding: bytes) -> Welcome:
    """With the terms as this client will keep them. Raises BadPacketError."""
    mtu, mark = body[: PROOF_SIZE + 2], body[PROOF_SIZE + 2 :][: PROOF_SIZE + MARK_SIZE]
    if not _is_proven(mtu, options, b"welcome", binding):
        raise BadPacketError("key")
    if mark and not _is_proven(mark, options, b"mark", binding):
        raise BadPacketError("key")
    try:
        terms = options.applied_to(replace(terms, mtu=int.from_bytes(mtu[PROOF_SIZE:])))
    except ConfigError:
        raise BadPacketError("malformed") from None
    return Welcome(terms, mark[PROOF_SIZE:])


def _proven(data: bytes, options: Options, purpose: bytes, binding: bytes) -> bytes:
    return prove(options.key, purpose, binding + data) + data


def _is_proven(packed: bytes, options: Options, purpose: bytes, binding: bytes) -> bool:
    return proves(packed[:PROOF_SIZE], options.key, purpose, binding + packed[PROOF_SIZE:])


def read_refusal(body: bytes, path: Path) -> ConnectError:
    """A byte that says whether it is for good, then the reason."""
    error = RefusedError if any(body[:1]) else ConnectError
    return error(f"{path.address} refused: {printable(body[1:].decode('utf-8', 'replace'))}")


def printable(text: str) -> str:
    """A peer's words, made safe for a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text[:300])


class Attempts:
    """When a client repeats its HELLO, and when it gives up."""

    def __init__(self, timeout: float, now: float) -> None:
        self._timeout, self.give_up_at = timeout, now + timeout
        self.next_at, self._pause = inf, _FIRST_RETRY

    def begin(self, now: float) -> None:
        self.next_at, self._pause = now, _FIRST_RETRY

    def due(self, now: float) -> bool:
        if due := now >= self.next_at:
            self.next_at, self._pause = now + self._pause, min(self._pause * 1.1, _LAST_RETRY)
        return due

    def failure(self, carrier: str, path: Path, wrong_proofs: int) -> ConnectError:
        if wrong_proofs:
            return ConnectError(f"{path.address} answered without proof of the key; check its key")
        one_way = " (a link with no way back needs --one-way at both ends)" * (carrier == "udp")
        return NoAnswerError(
            f"no answer from {path.address} in {format_time(self._timeout)}{one_way}; check that a "
            f"{carrier}:// server listens there and that UDP gets through"
        )


class Retired:
    """Ended sessions, kept until a replay of their handshake would have an expired proof."""

    def __init__(self, lifetime: float) -> None:
        self._lifetime = lifetime
        self._expiries: OrderedDict[bytes, float] = OrderedDict()

    def __contains__(self, name: bytes) -> bool:
        return name in self._expiries

    def add(self, name: bytes, now: float) -> None:
        expiries = self._expiries
        expiries[name] = now + self._lifetime
        while len(expiries) > MAX_RETIRED or next(iter(expiries.values())) < now:
            expiries.popitem(last=False)
