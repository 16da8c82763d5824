"""Addresses as users write them, and as packets have them."""

import re
from contextlib import suppress
from ipaddress import IPv6Address, ip_address
from typing import Any, NamedTuple

from midaslink.fec import ConfigError

from ..connection.wire.packets import IPV4_HEADERS, IPV6_HEADERS
from ..native import size_of

CARRIERS = ("udp", "quic")

SocketAddress = tuple[Any, ...]

_HOST_PORT = re.compile(r"@?(?:\[(?P<v6>[^\]]+)\]|(?P<name>[\w.-]*)):(?P<port>[0-9]{1,5})")
_ESCAPED = re.compile("%25(?=[A-Za-z])")  # fe80::1%25eth0, as a URL has it (RFC 6874)


class Address(NamedTuple):
    """An empty host means every address, of both IP versions."""

    host: str
    port: int

    @classmethod
    def of(cls, address: SocketAddress) -> "Address":
        """A link-local one keeps the number of its interface, as in fe80::1%2."""
        host, port, *rest = address
        return cls(f"{host}%{rest[1]}" if rest and rest[1] else host, port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Url(NamedTuple):
    carrier: str
    address: Address

    def __str__(self) -> str:
        return f"{self.carrier}://{self.address}"


class Peer(NamedTuple):
    """Where a packet came from, or goes. Replies leave from `local`, which the client dialled."""

    remote: SocketAddress
    local: tuple[tuple[int, int, bytes], ...] = ()
    number: int = 0
    """At a client: which of the session's paths it is, and so which socket."""

    @property
    def address(self) -> Address:
        host, port = Address.of(self.remote)
        return Address(host.removeprefix("::ffff:") if "." in host else host, port)


def as_address(text: str) -> str | None:
    with suppress(ValueError):
        return str(ip_address(_ESCAPED.sub("%", text.removeprefix("[").removesuffix("]"))))
    return None


def is_group(host: str) -> bool:
    """Whether it is a multicast address."""
    with suppress(ValueError):
        return ip_address(host).is_multicast
    return False


def wire_size(packets: list[bytes], peer: Peer) -> int:
    """With the IP and UDP headers. An IPv4 address has dots, even when mapped to IPv6."""
    return size_of(packets, IPV4_HEADERS if "." in peer.remote[0] else IPV6_HEADERS)


def _match(text: str) -> Address | None:
    if (match := _HOST_PORT.fullmatch(text)) and int(match["port"]) < 65536:
        with suppress(ValueError):
            host = (
                str(IPv6Address(_ESCAPED.sub("%", match["v6"]))) if match["v6"] else match["name"]
            )
            return Address(host, int(match["port"]))
    return None


def without_scheme(text: str) -> str:
    return text[len("udp://") :].removesuffix("/") if text.lower().startswith("udp://") else text


def parse_address(text: str) -> Address:
    """Also as ffmpeg and VLC write it: udp://HOST:PORT, and udp://@:PORT."""
    if not (address := _match(without_scheme(str(text).strip()))):
        raise ConfigError(f"{text!r} is not HOST:PORT, such as 127.0.0.1:9000 or [::1]:9000")
    return address


def parse_url(text: str) -> Url:
    carrier, _, rest = str(text).strip().partition("://")
    if carrier.lower() not in CARRIERS or not (address := _match(rest.removesuffix("/"))):
        raise ConfigError(
            f"{text!r} is not a URL such as udp://127.0.0.1:9000 or quic://[::1]:9000"
        )
    return Url(carrier.lower(), address)
