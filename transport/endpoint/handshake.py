"""The part of the handshake that is the same on every carrier.

The client offers its parameters and proves the key; the server welcomes it and proves the key too,
or refuses. Each proof covers a *binding*, by which the carrier ties it to this one handshake.

Each path of a bonded session shakes hands for itself. Its offer ends in a join token, and the
welcome in the server's *mark* for the session. Both have proofs of their own, since a server that
cannot bond reads no further than the parameters.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

from midaslink.fec import ConfigError
from midaslink.fec.units import format_time

from ..connection.errors import ConnectError, NoAnswerError, RefusedError
from ..connection.parameters import TOKEN_SIZE, JoinToken, Options, Parameters
from ..connection.parameters.coding import largest_message
from ..connection.wire.packets import VERSION, BadPacketError
from .address import Peer
from .keys import PROOF_SIZE, prove, proves

HELLO, WELCOME, REFUSE = 1, 3, 4

CONFIRM_TIMEOUT = 10.0
"""How long a server waits for a client to finish the handshake."""

MAX_RETIRED = 65_536

MARK_SIZE = 8

_FIRST_RETRY, _LAST_RETRY, _BACK_OFF = 0.05, 0.5, 1.1
"""Seconds between HELLOs. They grow slowly, since loss is likelier than a server that is away."""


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
    params: Parameters
    token: JoinToken | None = None


class Welcome(NamedTuple):
    params: Parameters
    mark: bytes = b""
    """Empty unless the server has bonded the path."""


def pack_offer(offer: Offer, options: Options, binding: bytes) -> bytes:
    """The labels of the proofs are part of the wire format."""
    packed = _proven(offer.params.pack(), options, b"hello", binding)
    if offer.token:
        packed += _proven(offer.token.pack(), options, b"ticket", binding)
    return packed


def read_offer(
    body: bytes, options: Options, binding: bytes, room: Callable[[int, Options], int]
) -> Offer:
    """With the parameters as this server will keep them. Raises Refusal."""
    proof, packed = body[:PROOF_SIZE], Parameters.trim(body[PROOF_SIZE:])
    if not proves(proof, options.key, b"hello", binding + packed):
        if not options.key:
            raise Refusal("key", "it has no key; give it the key, or connect without one")
        problem = "the key is wrong" if any(proof) else "it needs a key"
        raise Refusal("key", f"{problem}; use a copy of the server's key file")
    try:
        params = options.applied_to(Parameters.unpack(packed))
        largest_message(params, options, room(params.mtu, options))
    except ConfigError as error:
        raise Refusal("terms", str(error)) from None
    rest = body[PROOF_SIZE + len(packed) :][: PROOF_SIZE + TOKEN_SIZE]
    token = JoinToken.unpack(rest[PROOF_SIZE:])
    if token and not _is_proven(rest, options, b"ticket", binding):
        raise Refusal("key", "the path's join token has no proof of the key")
    return Offer(params, token)


def pack_welcome(welcome: Welcome, options: Options, binding: bytes) -> bytes:
    packed = _proven(welcome.params.mtu.to_bytes(2), options, b"welcome", binding)
    if welcome.mark:
        packed += _proven(welcome.mark, options, b"mark", binding)
    return packed


def read_welcome(body: bytes, params: Parameters, options: Options, binding: bytes) -> Welcome:
    """With the parameters as this client will keep them. Raises BadPacketError."""
    mtu, mark = body[: PROOF_SIZE + 2], body[PROOF_SIZE + 2 :][: PROOF_SIZE + MARK_SIZE]
    if not _is_proven(mtu, options, b"welcome", binding):
        raise BadPacketError("key")
    if mark and not _is_proven(mark, options, b"mark", binding):
        raise BadPacketError("key")
    try:
        params = options.applied_to(replace(params, mtu=int.from_bytes(mtu[PROOF_SIZE:])))
    except ConfigError:
        raise BadPacketError("malformed") from None
    return Welcome(params, mark[PROOF_SIZE:])


def _proven(data: bytes, options: Options, purpose: bytes, binding: bytes) -> bytes:
    return prove(options.key, purpose, binding + data) + data


def _is_proven(packed: bytes, options: Options, purpose: bytes, binding: bytes) -> bool:
    return proves(packed[:PROOF_SIZE], options.key, purpose, binding + packed[PROOF_SIZE:])


def read_refusal(body: bytes, peer: Peer) -> ConnectError:
    """A byte that says whether it is for good, then the reason."""
    error = RefusedError if any(body[:1]) else ConnectError
    return error(f"{peer.address} refused: {printable(body[1:].decode('utf-8', 'replace'))}")


def printable(text: str) -> str:
    """A peer's words, made safe for a terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text[:300])


class Retries:
    """When a client repeats its HELLO, and when it gives up."""

    def __init__(self, timeout: float, now: float) -> None:
        self._timeout, self.give_up_at = timeout, now + timeout
        self.next_at, self._pause = inf, _FIRST_RETRY

    def begin(self, now: float) -> None:
        self.next_at, self._pause = now, _FIRST_RETRY

    def due(self, now: float) -> bool:
        if due := now >= self.next_at:
            self.next_at, self._pause = now + self._pause, min(self._pause * _BACK_OFF, _LAST_RETRY)
        return due

    def failure(self, carrier: str, peer: Peer, wrong_proofs: int) -> ConnectError:
        if wrong_proofs:
            return ConnectError(f"{peer.address} answered without proof of the key; check its key")
        one_way = " (a link with no way back needs --one-way at both ends)" * (carrier == "udp")
        return NoAnswerError(
            f"no answer from {peer.address} in {format_time(self._timeout)}{one_way}; check that a "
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
