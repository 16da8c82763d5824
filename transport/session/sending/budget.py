"""Keeps all that is sent beyond the payload within the cap on overhead."""

from midaslink.fec.elastic.code import DEFAULT_OVERHEAD

from ..stats.counters import Counters

THIN, THIN_UNDER_A_CAP = 32_000, 8000
"""Bytes a second. A slower stream is mostly headers and costs little, so it may spend as if it
were this fast: by default, and under a cap that the user set."""

_SAVINGS = 2.0  # seconds of income that may be saved up
_FIRST_CREDIT = 0.25  # seconds of a thin stream, for the packets that open a path
_RESERVE = 0.98  # what is spent is booked afterwards, so aim a little lower
_LEAST_DEBT = 0.1  # as a share of the payload; without any, headers alone would be forgiven
_BOOKING = 0.02  # seconds for which ample credit is not worked out again


class Budget:
    def __init__(self, max_overhead: float | None, counters: Counters, now: float) -> None:
        self._counters = counters
        self.limit(max_overhead)
        self._credit = self._thin * _FIRST_CREDIT
        self._booked = now, 0, 0  # the time, payload bytes and wire bytes that the credit includes

    def limit(self, max_overhead: float | None) -> None:
        self._share = _RESERVE * (DEFAULT_OVERHEAD if max_overhead is None else max_overhead)
        self._thin = THIN if max_overhead is None else THIN_UNDER_A_CAP

    def add_path(self) -> None:
        """Or the handshakes of several would leave nothing for the first resends."""
        self._credit += self._thin * _FIRST_CREDIT

    def wire_rate(self, payload_rate: float) -> float:
        """The most that may be sent for so much payload, both in bytes a second."""
        return payload_rate + self._share * max(payload_rate, self._thin)

    def can_spend(self, payload_rate: float, now: float) -> bool:
        counters, (then, payload, wire) = self._counters, self._booked
        if now < then + _BOOKING and self._credit > 4 * (counters.payload_bytes - payload):
            return True
        self._booked = now, counters.payload_bytes, counters.wire_bytes
        payload, wire = counters.payload_bytes - payload, counters.wire_bytes - wire
        income = self._share * (payload + max(self._thin - payload_rate, 0) * (now - then))
        most = _SAVINGS * max(payload_rate, self._thin, payload) * max(self._share, _LEAST_DEBT)
        self._credit = max(min(self._credit + income - wire + payload, most), -most)
        return self._credit > 0
