"""The sender's part: feeds the policy, and keeps spending within what it allows."""

from math import inf

from midaslink.fec.wrap import MASK, unwrap

from ..paths import policy
from ..paths.policy import Limits, Observation, State
from ..stats.counters import Counters
from ..wire.feedback import Feedback

SMALLEST_STREAM = 8000
"""Bytes a second. A slower stream may spend as if it were this fast, since it is mostly headers."""

_SAVINGS = 2.0  # seconds of income that may be saved up
_PACKET_HEADERS = 17  # the code's own, beside the carrier's
_RESERVE = 0.98
_BOOKING = 0.02  # seconds for which ample credit is not worked out again


class Control:
    def __init__(self, limits: Limits, framing: int, counters: Counters, now: float) -> None:
        """`framing` is what the carrier, UDP and IP add to each packet."""
        self._limits, self._framing, self._counters = limits, framing, counters
        self._state = State()
        self.setting = policy.setting(self._state, limits)
        self._last: Feedback | None = None
        self._transit = 0
        self._mark = now, 0, 0  # the time, payload bytes and source packets at the last feedback
        self._credit = SMALLEST_STREAM / 4
        self._booked = now, 0, 0  # the time, payload bytes and wire bytes that the credit includes
        self.source_packets = 0

    def take(self, feedback: Feedback, rtt: float | None, now: float) -> None:
        last = self._last or Feedback(0, 0, 0, 0, feedback.transit, 0, 0, ())
        received, lost, isolated, outages = (
            unwrap(new, old) - old for new, old in zip(feedback[:4], last[:4], strict=True)
        )
        if min(received, lost, isolated, outages) < 0:
            return  # overtaken by a later one
        self._last = feedback
        self._transit += unwrap((feedback.transit - last.transit) & MASK, 0)
        then, payload, packets = self._mark
        self._mark = now, self._counters.payload_bytes, self.source_packets
        payload, packets = self._mark[1] - payload, self._mark[2] - packets
        seconds = max(now - then, 1e-3)
        framing = (
            packets * (self._framing + _PACKET_HEADERS) / max(payload, SMALLEST_STREAM * seconds)
        )
        seen = Observation(
            seconds=min(seconds, 1.5),  # time without feedback teaches nothing
            packets=received + lost,
            lost=lost,
            isolated=isolated,
            outages=feedback.recent[:outages][::-1],
            transit=self._transit / 1e6,
            jitter=feedback.jitter / 1e6,
            queue_rate=8 * feedback.queue_rate,
            rtt=rtt,
            payload_rate=8 * payload / seconds,
            framing=framing,
        )
        self._state = policy.step(self._state, seen, self._limits)
        self.setting = policy.setting(self._state, self._limits)

    def can_spend(self, now: float) -> bool:
        """Whether all that has been sent beyond the payload is still within the budget."""
        counters, (then, payload, wire) = self._counters, self._booked
        if now < then + _BOOKING and self._credit > 4 * (counters.payload_bytes - payload):
            return True
        self._booked = now, counters.payload_bytes, counters.wire_bytes
        payload, wire = counters.payload_bytes - payload, counters.wire_bytes - wire
        share = _RESERVE * max(self.setting.overhead, 0)
        credit = (
            self._credit + share * max(payload, SMALLEST_STREAM * (now - then)) - wire + payload
        )
        most = (
            _SAVINGS * max(self._state.payload_rate / 8, SMALLEST_STREAM, payload) * max(share, 0.1)
        )
        self._credit = max(min(credit, most if self._last else inf), -most)
        return self._credit > 0
