"""Finds the streams of RTP and of ping in a capture. Importing it loads dpkt."""

import struct
from array import array
from ipaddress import ip_address
from typing import Any, NamedTuple

import numpy as np
from dpkt import icmp, icmp6, udp  # type: ignore[import-untyped]

from midaslink.fec import ConfigError

from .echoes import read_echoes
from .frames import packets_of
from .numbering import counts_up
from .rtp import read_rtp
from .streams import MAX_STREAMS, choose
from .trace import Trace

_RTP = struct.Struct("!BBHII")  # RFC 3550, section 5.1
_RTCP = range(192, 224)  # its second byte; RFC 5761, section 4
_ECHOES = {
    (icmp.ICMP, icmp.ICMP_ECHO): False,
    (icmp.ICMP, icmp.ICMP_ECHOREPLY): True,
    (icmp6.ICMP6, icmp6.ICMP6_ECHO_REQUEST): False,
    (icmp6.ICMP6, icmp6.ICMP6_ECHO_REPLY): True,
}


class _Key(NamedTuple):
    source: bytes
    target: bytes
    ports: tuple[int, int] | None
    """None for ping."""
    id: int

    def __str__(self) -> str:
        source, target = ip_address(self.source), ip_address(self.target)
        if not self.ports:
            return f"ping {source} > {target} id {self.id}"
        form = "[{}]:{}" if source.version == 6 else "{}:{}"
        ends = " > ".join(map(form.format, (source, target), self.ports))
        return f"RTP {ends} SSRC {self.id:#010x}"


class _Stream:
    def __init__(self) -> None:
        self.times, self.numbers, self.sizes = array("d"), array("H"), array("H")
        self.marks = array("I")
        """RTP's time stamps, or whether each echo is a reply."""


def read_capture(data: bytes, stream: str | None) -> Trace:
    found, notes, end = dict[_Key, _Stream](), list[str](), 0.0
    for time, packet in packets_of(data, notes):
        end = max(end, time)
        if fields := _fields(packet):
            key, number, mark, size = fields
            if key not in found:
                found = _with_room(found)
                found[key] = _Stream()
            found[key].times.append(time)
            found[key].numbers.append(number)
            found[key].marks.append(mark)
            found[key].sizes.append(size)
    keys = {str(key): key for key in found if not key.ports or counts_up(found[key].numbers)}
    if not keys:
        raise ConfigError(
            "it is a capture without a stream of RTP or ping; "
            "if it had one, keep at least 96 bytes of each packet"
        )
    sizes = {name: _received(key, found[key]) for name, key in keys.items()}
    name, others = choose(sizes, stream)
    chosen = found[keys[name]]
    times, numbers = np.asarray(chosen.times), np.asarray(chosen.numbers, np.int64)
    marks = np.asarray(chosen.marks, np.int64)
    if keys[name].ports:
        return read_rtp(times, numbers, marks, np.asarray(chosen.sizes, np.int64), others + notes)
    return read_echoes(times, numbers, marks == 1, end, others + notes)


def _received(key: _Key, stream: _Stream) -> int:
    return len(stream.times) if key.ports else sum(stream.marks)


def _fields(packet: Any) -> tuple[_Key, int, int, int] | None:
    """Its stream, and what _Stream keeps of it."""
    inner = packet.data
    if isinstance(inner, udp.UDP) and len(inner.data) >= _RTP.size:
        first, second, number, stamp, source = _RTP.unpack_from(inner.data)
        if first >> 6 == 2 and second not in _RTCP:
            key = _Key(packet.src, packet.dst, (inner.sport, inner.dport), source)
            return key, number, stamp, max(inner.ulen - inner.__hdr_len__, 0)
    is_reply = _ECHOES.get((type(inner), getattr(inner, "type", -1)))
    if is_reply is not None and hasattr(inner.data, "seq"):
        asker, asked = (packet.dst, packet.src) if is_reply else (packet.src, packet.dst)
        return _Key(asker, asked, None, inner.data.id), inner.data.seq, is_reply, 0
    return None


def _with_room(found: dict[_Key, _Stream]) -> dict[_Key, _Stream]:
    """A quarter of all encrypted packets look like RTP, each of a stream of its own."""
    if len(found) < 2 * MAX_STREAMS:
        return found
    kept = {key: stream for key, stream in found.items() if len(stream.times) > 1}
    if len(kept) > MAX_STREAMS:
        raise ConfigError(f"it has more than the limit of {MAX_STREAMS:,} streams; filter it")
    return kept
