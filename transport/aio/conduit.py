"""A session for callbacks that move messages a batch at a time, as the tunnel does."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from midaslink.fec import FrameTooLargeError

from ..metrics.collector import labelled, watch
from ..session.errors import SessionClosedError
from .session import Session, driver_of


class Conduit:
    def __init__(self, session: Session, too_large: Callable[[FrameTooLargeError], None]) -> None:
        """`too_large` hears of the first message that is."""
        self._session, self._driver, self._too_large = session, driver_of(session), too_large
        assert self._driver.connection.stream
        self._stream = self._driver.connection.stream
        self.dropped = self._stream.counters.dropped
        """What is counted here shows in the session's stats."""

    def send(self, messages: list[bytes]) -> None:
        """Those that cannot go now are dropped and counted."""
        now = monotonic()
        if not self._driver.port.full and self._stream.takes_at_once(messages, now):
            self._stream.send(messages, now)
            self._driver.flush()
            return
        for message in messages:
            try:
                self._session.send_nowait(message)
            except SessionClosedError:
                self.dropped["no_session"] += 1
            except FrameTooLargeError as error:
                if not self.dropped["too_large"]:
                    self._too_large(error)
                self.dropped["too_large"] += 1

    async def receive(self, take: Callable[[list[bytes]], None]) -> None:
        """Pass messages on as they are delivered. It ends by raising SessionClosedError."""
        inbox = self._stream.receiver.inbox

        def read() -> None:
            if inbox:
                take(inbox.take_all())

        self._driver.reader = read
        try:
            read()
            await self._driver.until(lambda: self._stream.drained)
            read()
        finally:
            self._driver.reader = None
        raise self._stream.error()

    @contextmanager
    def counting(self, dropped: Callable[[], Counter[str]]) -> Iterator[None]:
        """What other sockets drop meanwhile counts as the session's."""
        before, drops = dropped(), self._driver.drops

        def since() -> Counter[str]:
            return dropped() - before

        drops.append(since)
        retire = watch(self._driver.metrics, labelled("local_drops", since))
        try:
            yield
        finally:
            retire()
            drops[drops.index(since)] = since().copy
