"""Picks the carrier that a URL names. aioquic is slow to import, so it loads only when used."""

from functools import partial

from midaslink.fec import ConfigError

from ..connection.parameters import Options, Parameters, coding
from ..endpoint.address import Url, is_group
from ..endpoint.client import Dial
from ..endpoint.endpoint import Listener
from ..text import FilePath
from .one_way import OneWayListener, WallClock
from .udp import packets as udp
from .udp.ends import UdpClient, UdpListener


def _room(carrier: str, mtu: int, options: Options) -> int:
    """What a carrier leaves of the MTU for the code's packets."""
    if carrier == "udp":
        return udp.room(mtu, options)
    from .quic import carrier as quic

    return quic.room(mtu, options)


def largest_message(
    carrier: str, params: Parameters, options: Options | None = None, *, at_least: int = 0
) -> int:
    """What a session will carry. Raises FrameTooLargeError, with advice, if that is too little."""
    options = options or Options()
    space = _room(carrier, params.mtu, options)
    coding.check_size(at_least, params, options, space)
    return coding.largest_message(params, options, space)


def check_way(url: Url, one_way: bool) -> None:
    if one_way and url.carrier != "udp":
        raise ConfigError(f"{url} needs a way back; for --one-way write udp://{url.address}")
    if not one_way and is_group(url.address.host):
        raise ConfigError(
            f"a multicast group cannot answer; give both ends --one-way and udp://{url.address}"
        )


def dial(
    url: Url, pin: str | None = None, ca_file: FilePath | None = None, *, keyed: bool = False
) -> Dial:
    """With a key UDP needs no certificate, so one set of options may serve both carriers."""
    if url.carrier == "udp":
        if (pin is not None or ca_file is not None) and not keyed:
            raise ConfigError("a pin or a CA file is for quic://; protect udp:// with a key")
        return UdpClient
    from .quic.ends import QuicClient
    from .quic.tls import Trust

    return partial(QuicClient, Trust.load(url.address.host, pin, ca_file))


def listener(
    url: Url,
    options: Options,
    max_sessions: int,
    now: float,
    cert_file: FilePath | None = None,
    private_key_file: FilePath | None = None,
    one_way: tuple[float, WallClock] | None = None,
) -> Listener:
    """`one_way` is the replay window, and the clock to hold it against."""
    if max_sessions < 1:
        raise ConfigError("the limit on sessions must be at least 1")
    if private_key_file is not None and cert_file is None:
        raise ConfigError("a private key needs its certificate file too")
    if url.carrier == "udp":
        if cert_file is not None and not options.key:
            raise ConfigError("a certificate is for quic://; protect udp:// with a key")
        if one_way:
            return OneWayListener(options, max_sessions, *one_way)
        return UdpListener(options, max_sessions, now)
    from .quic.ends import QuicListener
    from .quic.tls import Identity

    identity = (
        Identity.self_signed() if cert_file is None else Identity.load(cert_file, private_key_file)
    )
    return QuicListener(options, identity, max_sessions)
