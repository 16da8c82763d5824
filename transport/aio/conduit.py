"""A session for callbacks that move messages a batch at a time, as the tunnel does."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from midaslink.fec import FrameTooLargeError

from ..metrics.collector import labelled, watch
from ..session.wire.channels import Channel
from .session import Session, driver_of, stream_of


class Conduit:
    def __init__(self, session: Session, too_large: Callable[[FrameTooLargeError], None]) -> None:
        """`too_large` hears of the first message that is."""
        self.stream, self._driver = stream_of(session), driver_of(session)
        self._too_large = too_large
        self.dropped = self.stream.counters.dropped
        """What is counted here shows in the session's stats."""

    @property
    def crowded(self) -> bool:
        """Whether packets wait for the socket."""
        return self._driver.port.crowded

    @property
    def clogged(self) -> bool:
        return self._driver.port.clogged

    @property
    def has_room(self) -> bool:
        """For a source that can wait."""
        return not (self.crowded or self.stream.closing) and self.stream.sender.has_room(
            monotonic()
        )

    def send(self, messages: list[bytes], channel: Channel, waited: float, age: float) -> None:
        """As `Stream.send`, but those that cannot go now are dropped and counted."""
        stream, port, now = self.stream, self._driver.port, monotonic()
        if not port.full and stream.takes_at_once(messages, now):
            stream.send(messages, now, channel, waited, age)
        elif stream.closing or stream.outcome:
            self.dropped["no_session"] += len(messages)
        else:
            for message in messages:
                if port.full or stream.wait_for(len(message), now, channel.priority):
                    self.dropped["full_queue"] += 1
                else:
                    self._send_unless_too_large(message, channel, age, now)
        self._driver.flush()

    async def until(self, condition: Callable[[], object] = lambda: False) -> None:
        """Raises SessionClosedError if the session ends first."""
        await self._driver.until(lambda: condition() or self.stream.drained)
        if not condition():
            raise self.stream.error()

    @contextmanager
    def reading(self, take: Callable[[list[bytes]], None]) -> Iterator[None]:
        """Pass messages on as they are delivered."""
        inbox = self.stream.receiver.inbox

        def read() -> None:
            if inbox:
                take(inbox.take_all())

        read()
        self._driver.reader = read
        try:
            yield
        finally:
            self._driver.reader = None
            read()

    @contextmanager
    def counting(
        self, dropped: Callable[[], Counter[str]], *, shared: bool = False
    ) -> Iterator[None]:
        """What other sockets drop meanwhile counts as the session's.

        If they are `shared` with other sessions, their owner must count them in the metrics.
        """
        before, drops = dropped(), self._driver.drops

        def since() -> Counter[str]:
            return dropped() - before

        drops.append(since)
        retire = watch(None if shared else self._driver.metrics, labelled("local_drops", since))
        try:
            yield
        finally:
            retire()
            drops[drops.index(since)] = since().copy

    def _send_unless_too_large(
        self, message: bytes, channel: Channel, age: float, now: float
    ) -> None:
        try:
            self.stream.send([message], now, channel, age=age)
        except FrameTooLargeError as error:
            if not self.dropped["too_large"]:
                self._too_large(error)
            self.dropped["too_large"] += 1
