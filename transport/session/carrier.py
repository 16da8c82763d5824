"""What a carrier gives the I/O layer: connections, and a listener that sorts packets to them."""

from collections import Counter
from typing import Protocol

from ..inputs.address import Path
from .errors import ConnectError
from .stream import Stream

Batch = tuple[list[bytes], Path]
"""UDP packets to or from one place."""


class Connection(Protocol):
    """One end of one session, from the handshake on. Call `poll` after anything else."""

    failure: ConnectError | None
    """Set if the handshake has failed."""

    @property
    def stream(self) -> Stream | None:
        """Set once the handshake has succeeded."""

    @property
    def path(self) -> Path: ...

    def poll(self, now: float) -> list[Batch]: ...

    @property
    def wake_at(self) -> float:
        """When to poll again. Infinity means that the connection is over."""


class Listener(Protocol):
    """A server's port."""

    rejected: Counter[str]
    """Packets that belong to no connection, by reason."""

    @property
    def pin(self) -> str | None:
        """That of its certificate, if it has one."""

    def receive(self, packets: list[bytes], path: Path, now: float) -> list[Connection | bytes]:
        """Returns the connections that took packets, and the replies that need none."""

    def forget(self, connection: Connection, now: float) -> None: ...
