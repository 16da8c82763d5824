"""How a session fails to start, or ends. A peer's bad packet raises none of these."""

from midaslink.fec import MidaslinkError


class ConnectError(MidaslinkError, ConnectionError):
    """The handshake failed."""


class NoAnswerError(ConnectError):
    """Nothing came back in time."""


class RefusedError(ConnectError):
    """The handshake failed for a reason that trying again will not cure."""


class SessionClosedError(MidaslinkError, ConnectionError):
    """The session has ended, so it takes and gives no more messages."""


class SessionLostError(SessionClosedError):
    """The session ended without a clean close."""
