"""A session's encoder and decoder: the one place that tells fixed codes from the elastic one."""

import sys
from collections import deque
from math import inf
from typing import Protocol

from midaslink.fec import ConfigError, FrameTooLargeError
from midaslink.fec.advice import code_for_frame
from midaslink.fec.code import FixedCode
from midaslink.fec.decoder import MarkingDecoder
from midaslink.fec.elastic import encoder as elastic
from midaslink.fec.elastic.decoder import ElasticDecoder
from midaslink.fec.encoder import MeasuredEncoder
from midaslink.fec.kernel.framing import HEADER

from ..memory.budget import Decoder
from ..wire.messages import ENVELOPE
from .parameters import IPV4_SAVING, Options, Parameters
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


class SlotClock:
    """A fixed code's encoder: spreads each frame's packets, and fills slots when the source pauses.

    A frame never waits for a slot. But it needs the next T slots to follow an interval apart, so a
    slot that no frame has taken half an interval after its time is closed by an empty filler.
    """

    def __init__(self, code: FixedCode, interval: float) -> None:
        self._encoder = MeasuredEncoder(code)
        self._interval, self._memory = interval, code.layout.delay
        self.repair_bytes = self._slot = 0
        self._queue: deque[tuple[float, bytes]] = deque()
        # Frames that await repairs, as (slot, when slot 0 would have been on their schedule).
        # A frame with a stricter schedule replaces the earlier ones, so the first is the strictest.
        self._uncovered: deque[tuple[int, float]] = deque()

    @property
    def wake_at(self) -> float:
        """When `poll` has more to give: never, once the tail is covered."""
        return self._queue[0][0] if self._queue else self._filler_due()

    @property
    def size(self) -> int:
        return self._encoder.size

    def ready_at(self, length: int, count: int, now: float) -> float:
        return now

    def send(self, frames: list[bytes], now: float) -> list[bytes]:
        """The packets to send now. What is left of the frame before goes first."""
        packets = []
        for frame in frames:
            start = now - self._slot * self._interval
            while self._uncovered and self._uncovered[-1][1] >= start:
                self._uncovered.pop()
            self._uncovered.append((self._slot, start))
            packets += self._open_slot(frame, now)
        return packets

    def poll(self, now: float) -> list[bytes]:
        packets = self._due(now)
        while self._filler_due() <= now:
            packets += self._open_slot(b"", now)
        return packets

    def _scheduled(self) -> float:
        return self._uncovered[0][1] + self._slot * self._interval if self._uncovered else inf

    def _filler_due(self) -> float:
        return self._scheduled() + self._interval / 2

    def _open_slot(self, frame: bytes, now: float) -> list[bytes]:
        leftovers = self._due(inf)
        first, *others = self._encoder.encode(frame)
        self.repair_bytes += sum(len(each) - HEADER.size for each in (first, *others)) - len(frame)
        if others:
            end = min(now, self._scheduled()) + self._interval
            step = max(end - now, 0) / (len(others) + 1)
            self._queue.extend((now + place * step, each) for place, each in enumerate(others, 1))
        self._slot += 1
        if self._uncovered[0][0] + self._memory < self._slot:
            self._uncovered.popleft()
        return [*leftovers, first]

    def _due(self, now: float) -> list[bytes]:
        packets = []
        while self._queue and self._queue[0][0] <= now:
            packets.append(self._queue.popleft()[1])
        return packets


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


def encoder_for(params: Parameters, options: Options, room: int) -> FrameEncoder:
    """`room` is what the carrier leaves of the MTU."""
    if isinstance(params.code, FixedCode):
        return SlotClock(params.code, params.interval)
    coder = elastic.ElasticEncoder(params.code, room)
    coder.span = longest_span(params, params.code, options)
    return coder


def decoder_for(params: Parameters) -> FrameDecoder:
    if isinstance(params.code, FixedCode):
        return _FixedDecoder(params.code)
    return ElasticDecoder()


def table_size(params: Parameters) -> int:
    """The bytes of memory that the code itself takes."""
    return params.code.layout.size if isinstance(params.code, FixedCode) else 0


def covered_burst(params: Parameters) -> float:
    """The longest outage that the parameters themselves promise to repair, in seconds."""
    code = params.code
    if isinstance(code, FixedCode):
        packets_a_frame = len(code.layout.packets) / code.layout.period
        return code.family.promise.burst * params.interval / packets_a_frame
    return 0 if code.burst == "auto" else code.burst


def exceeds_promise(params: Parameters, packets: int, seconds: float, covered: float) -> bool:
    """Whether a burst was longer than the peer protects against, which it says is `covered`."""
    if isinstance(params.code, FixedCode):
        return packets > params.code.family.promise.burst
    return seconds > covered and (packets > 1 or not covered)


def framing(params: Parameters, room: int) -> int:
    """What the carrier, UDP and IPv4 add to each packet."""
    return params.mtu - room - IPV4_SAVING


def largest_message(params: Parameters, options: Options, room: int) -> int:
    """Raises ConfigError if not even an empty message fits."""
    size = _largest_for_code(params, room)
    if options.max_rate:  # a longer one would go stale behind what may wait for the cap
        return min(size, max(int(options.max_rate / 8 * params.deadline / 2), room))
    return size


def _largest_for_code(params: Parameters, room: int) -> int:
    if not isinstance(params.code, FixedCode):
        return elastic.largest_message(room, ENVELOPE.size)
    size = params.code.largest_frame(room) - ENVELOPE.size
    if size < 0:
        raise ConfigError(
            f"{params.code} has more symbols a packet than fit the limit of an MTU of "
            f"{params.mtu}; lower T or raise the MTU"
        )
    return size


def check_size(length: int, params: Parameters, options: Options, room: int) -> None:
    """Raise FrameTooLargeError, with advice, if a message of this length does not fit."""
    if length <= (limit := largest_message(params, options, room)):
        return
    remedy = "split it"
    if length <= _largest_for_code(params, room):
        remedy = "the rate cap sets that limit, so raise it or the deadline"
    elif isinstance(params.code, FixedCode):
        if other := code_for_frame(params.code, length + ENVELOPE.size, room):
            remedy = f"{other} would carry it"
        elif length <= elastic.largest_message(room, ENVELOPE.size):
            remedy = "elastic would carry it"
    raise FrameTooLargeError(
        f"a message of {length:,} bytes is too large for {params.code}, which carries up to "
        f"{limit:,} at an MTU of {params.mtu}; {remedy}",
        limit,
    )
