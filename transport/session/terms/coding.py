"""The one place where a session tells fixed codes from the elastic one."""

import sys
from math import inf
from typing import Protocol

from midaslink.fec import ConfigError, FrameTooLargeError
from midaslink.fec.advice import code_for_frame
from midaslink.fec.code import FixedCode
from midaslink.fec.decoder import MarkingDecoder
from midaslink.fec.elastic import encoder as elastic
from midaslink.fec.elastic.decoder import ElasticDecoder

from ..memory.account import Decoder
from ..wire.envelopes import ENVELOPE
from .options import Options
from .slots import SlotClock
from .terms import IPV4_SAVING, Terms
from .timing import longest_span


class FrameEncoder(Protocol):
    repair_bytes: int

    @property
    def wake_at(self) -> float:
        """When `poll` has more to give: never, once the tail is covered."""

    @property
    def size(self) -> int:
        """Bytes of memory."""

    def ready_at(self, length: int, count: int, now: float) -> float:
        """Now, if there is room for so many frames of this length; else when to ask again."""

    def send(self, frames: list[bytes], now: float, /) -> list[bytes]: ...

    def poll(self, now: float) -> list[bytes]: ...


class FrameDecoder(Decoder, Protocol):
    def decode(self, packet: bytes, resent: bool, /) -> list[tuple[bytes, bool]]:
        """Each frame that this completes, and whether it needed a repair."""

    def prune(self) -> None:
        """Free what has not been used since the last call."""


class _FixedDecoder:
    """It has one system of equations, so to free memory it starts afresh."""

    def __init__(self, code: FixedCode) -> None:
        self.given_up, self._code = 0, code
        self._start_afresh(inf)
        self._empty_size = self.size

    @property
    def limit(self) -> float:
        return self._window.limit

    @limit.setter
    def limit(self, size: float) -> None:
        self._window.limit = int(min(size, sys.maxsize))

    @property
    def size(self) -> int:
        return self._window.size

    def shed(self, size: int) -> int:
        if self.size == self._empty_size:
            return 0
        self._start_afresh(self.limit)
        return 1

    def decode(self, packet: bytes, resent: bool) -> list[tuple[bytes, bool]]:
        try:
            return self._decode(packet)
        except MemoryError:
            self._start_afresh(self.limit)
            self.given_up += 1
            return []

    def prune(self) -> None:
        pass  # new symbols take the place of old ones

    def _start_afresh(self, limit: float) -> None:
        decoder = MarkingDecoder(self._code)
        self._decode, self._window = decoder.decode_marked, decoder.window
        self.limit = limit


def encoder_for(terms: Terms, options: Options, room: int) -> FrameEncoder:
    """`room` is what the carrier leaves of the MTU."""
    if isinstance(terms.code, FixedCode):
        return SlotClock(terms.code, terms.interval)
    coder = elastic.ElasticEncoder(terms.code, room)
    coder.span = longest_span(terms, terms.code, options)
    return coder


def decoder_for(terms: Terms) -> FrameDecoder:
    if isinstance(terms.code, FixedCode):
        return _FixedDecoder(terms.code)
    return ElasticDecoder()


def table_size(terms: Terms) -> int:
    """The bytes of memory that the code itself takes."""
    return terms.code.layout.size if isinstance(terms.code, FixedCode) else 0


def covered_burst(terms: Terms) -> float:
    """The longest outage that the terms themselves promise to repair, in seconds."""
    code = terms.code
    if isinstance(code, FixedCode):
        packets_a_frame = len(code.layout.packets) / code.layout.period
        return code.family.promise.burst * terms.interval / packets_a_frame
    return 0 if code.burst == "auto" else code.burst


def exceeds_promise(terms: Terms, packets: int, seconds: float, covered: float) -> bool:
    """Whether a burst was longer than the peer protects against, which it says is `covered`."""
    if isinstance(terms.code, FixedCode):
        return packets > terms.code.family.promise.burst
    return seconds > covered and (packets > 1 or not covered)


def framing(terms: Terms, room: int) -> int:
    """What the carrier, UDP and IPv4 add to each packet."""
    return terms.mtu - room - IPV4_SAVING


def largest_message(terms: Terms, options: Options, room: int) -> int:
    """Raises ConfigError if not even an empty message fits."""
    size = _largest_for_code(terms, room)
    if options.max_rate:  # a longer one would go stale in the outbox, behind what may wait there
        return min(size, max(int(options.max_rate / 8 * terms.deadline / 2), room))
    return size


def _largest_for_code(terms: Terms, room: int) -> int:
    if not isinstance(terms.code, FixedCode):
        return elastic.largest_message(room, ENVELOPE.size)
    size = terms.code.largest_frame(room) - ENVELOPE.size
    if size < 0:
        raise ConfigError(
            f"{terms.code} has more symbols a packet than fit the limit of an MTU of {terms.mtu}; "
            "lower T or raise the MTU"
        )
    return size


def check_size(length: int, terms: Terms, options: Options, room: int) -> None:
    """Raise FrameTooLargeError, with advice, if a message of this length does not fit."""
    if length <= (limit := largest_message(terms, options, room)):
        return
    remedy = "split it"
    if length <= _largest_for_code(terms, room):
        remedy = "the rate cap sets that limit, so raise it or the deadline"
    elif isinstance(terms.code, FixedCode):
        if other := code_for_frame(terms.code, length + ENVELOPE.size, room):
            remedy = f"{other} would carry it"
        elif length <= elastic.largest_message(room, ENVELOPE.size):
            remedy = "elastic would carry it"
    raise FrameTooLargeError(
        f"a message of {length:,} bytes is too large for {terms.code}, which carries up to "
        f"{limit:,} at an MTU of {terms.mtu}; {remedy}",
        limit,
    )
