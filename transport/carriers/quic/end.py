"""What the two ends of a QUIC session have in common."""

from abc import ABC, abstractmethod

from aioquic.quic import events

from ...session.carrier import Batch
from ...session.errors import ConnectError
from ...session.strand import Strand
from ...session.wire.packets import BadPacketError
from .link import Link


class QuicEnd(ABC):
    failure: ConnectError | None = None
    _link: Link

    @property
    def strand(self) -> Strand | None:
        return self._link.strand

    @property
    def wake_at(self) -> float:
        wake_at = self._link.wake_at
        return wake_at if self.strand else min(wake_at, self._handshake_wake_at)

    def poll(self, now: float) -> list[Batch]:
        if not self.strand and not self.failure:
            self._go_on_with_handshake(now)
        batches = self._link.poll(now)
        self._take_events(now)
        return batches

    def close(self, now: float) -> list[Batch]:
        return self._link.close(now)

    def _take_events(self, now: float) -> None:
        while event := self._link.quic.next_event():
            if not isinstance(event, events.DatagramFrameReceived):
                self._take_event(event, now)
                continue
            try:
                self._take_frame(event.data, now)
            except BadPacketError as bad:
                self._link.counters.rejected[bad.args[0]] += 1

    @property
    @abstractmethod
    def _handshake_wake_at(self) -> float: ...

    @abstractmethod
    def _go_on_with_handshake(self, now: float) -> None: ...

    @abstractmethod
    def _take_event(self, event: events.QuicEvent, now: float) -> None: ...

    @abstractmethod
    def _take_frame(self, frame: bytes, now: float) -> None: ...
