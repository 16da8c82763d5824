"""The root of the exception tree, and the errors of the codes."""


class MidaslinkError(Exception):
    """The base of every error that midaslink raises on purpose."""


class ConfigError(MidaslinkError, ValueError):
    """The caller gave a spec, an address or an option that cannot work."""


class FrameTooLargeError(MidaslinkError, ValueError):
    """A frame was refused whole. `limit` is the largest size that fits, in bytes."""

    def __init__(self, message: str, limit: int = 0) -> None:
        super().__init__(message)
        self.limit = limit


class MalformedPacketError(MidaslinkError, ValueError):
    """A packet is not one that this code's encoder makes. The decoder stays usable."""
