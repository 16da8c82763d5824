"""Streaming erasure codes, with no I/O and no clock: bring your own transport."""

from .decoder import Decoder
from .encoder import Encoder
from .errors import ConfigError, FrameTooLargeError, MalformedPacketError, MidaslinkError
from .spec import Code, parse_code

__all__ = [
    "Code",
    "ConfigError",
    "Decoder",
    "Encoder",
    "FrameTooLargeError",
    "MalformedPacketError",
    "MidaslinkError",
    "parse_code",
]
