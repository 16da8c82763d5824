"""The IP packets of a pcap or pcapng file."""

import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from dpkt import Error, Packet, ethernet, ip, ip6, pcap, pcapng, sll, sll2  # type: ignore[import-untyped]

from midaslink.fec import ConfigError

MAX_FRAMES = 10**7

_MAX_INTERFACES = 1000
_LINK_TYPE = 0xFFFF  # the bits above tell of a checksum
_SECTION = b"\n\r\r\n"
_SMALLEST_BLOCK = 12
_LONGEST_BLOCK = 1 << 20  # of those that are parsed; tcpdump's longest frame is a quarter of it
_MALFORMED = (Error, struct.error, AttributeError, LookupError, ValueError, TypeError, RuntimeError)
"""dpkt raises all of these on bytes that it does not expect."""


def _raw(frame: bytes) -> Any:
    return ip6.IP6(frame) if frame[0] >> 4 == 6 else ip.IP(frame)


_LINKS: dict[int, Callable[[bytes], Any]] = {  # by the numbers at tcpdump.org/linktypes.html
    1: ethernet.Ethernet,
    113: sll.SLL,
    276: sll2.SLL2,
    **dict.fromkeys((0, 108), lambda frame: _raw(frame[4:])),  # BSD's loopback
    **dict.fromkeys((12, 14, 101, 228, 229), _raw),
}


class _Frame(NamedTuple):
    time: float
    link: int
    data: bytes


class _Interface(NamedTuple):
    link: int
    tick: float
    offset: int


def packets_of(data: bytes, notes: list[str]) -> Iterator[tuple[float, Any]]:
    """Each with its time. What could not be read goes into `notes`."""
    unknown, found = set(), False
    frames = _pcapng(data) if data.startswith(_SECTION) else _pcap(data)
    try:
        for count, frame in enumerate(frames):
            if count == MAX_FRAMES:
                raise ConfigError(f"it has more than the limit of {MAX_FRAMES:,} packets")
            if frame.link not in _LINKS:
                unknown.add(frame.link)
            elif (packet := _ip_in(frame)) is not None:
                found = True
                yield frame.time, packet
    except ConfigError:
        raise
    except _MALFORMED:
        if not found:
            raise ConfigError("it is a capture that is cut off or damaged at its start") from None
        notes.append("It is cut off or damaged, and was read as far as it goes.")
    if unknown:
        problem = f"link type {min(unknown)}, which is not Ethernet, Linux cooked, raw or loopback"
        if not found:
            raise ConfigError(f"it is a capture of {problem}")
        notes.append(f"Left out the packets of {problem}.")


def _ip_in(frame: _Frame) -> Any:
    try:
        layer = _LINKS[frame.link](frame.data)
    except _MALFORMED:
        return None
    while isinstance(layer, Packet) and not isinstance(layer, ip.IP | ip6.IP6):
        layer = layer.data
    return layer if isinstance(layer, Packet) else None


def _pcap(data: bytes) -> Iterator[_Frame]:
    """dpkt's own reader would pass a damaged length, and so the rest of the file, as a frame."""
    magic = int.from_bytes(data[:4])
    header = (pcap.FileHdr if data[0] == 0xA1 else pcap.LEFileHdr)(data[: pcap.FileHdr.__hdr_len__])
    tick = 1e-9 if magic in (pcap.TCPDUMP_MAGIC_NANO, pcap.PMUDPCT_MAGIC_NANO) else 1e-6
    record_of, at = pcap.MAGIC_TO_PKT_HDR[magic], header.__hdr_len__
    while at < len(data):
        record = record_of(data[at : (start := at + record_of.__hdr_len__)])
        if (at := start + record.caplen) > len(data) or not 0 < record.caplen <= _LONGEST_BLOCK:
            raise Error
        time = record.tv_sec + record.tv_usec * tick
        yield _Frame(time, header.linktype & _LINK_TYPE, data[start:at])


def _pcapng(data: bytes) -> Iterator[_Frame]:
    """dpkt's own reader would take every packet to be of the first interface."""
    interfaces, little, at = list[_Interface](), True, 0
    while at < len(data):
        if data.startswith(_SECTION, at):
            interfaces, little = [], data[at + 8] == 0x4D
        kind, size = struct.unpack_from("<II" if little else ">II", data, at)
        if size < _SMALLEST_BLOCK or at + size > len(data):
            raise Error
        block, at = data[at : at + min(size, _LONGEST_BLOCK)], at + size
        if kind == pcapng.PCAPNG_BT_IDB and len(interfaces) < _MAX_INTERFACES:
            interfaces.append(_interface(block, little))
        elif kind == pcapng.PCAPNG_BT_EPB:
            packet = (pcapng.EnhancedPacketBlockLE if little else pcapng.EnhancedPacketBlock)(block)
            link, tick, offset = interfaces[packet.iface_id]
            yield _Frame(
                offset + (packet.ts_high << 32 | packet.ts_low) * tick, link, packet.pkt_data
            )


def _interface(block: bytes, little: bool) -> _Interface:
    parse = pcapng.InterfaceDescriptionBlockLE if little else pcapng.InterfaceDescriptionBlock
    described = parse(block)
    options = {option.code: option.data for option in described.opts}
    binary, power = divmod(options.get(pcapng.PCAPNG_OPT_IF_TSRESOL, b"\6")[0], 128)
    offset = options.get(pcapng.PCAPNG_OPT_IF_TSOFFSET, b"")[:8]
    seconds = int.from_bytes(offset, "little" if little else "big", signed=True)
    return _Interface(described.linktype, (2.0 if binary else 10.0) ** -power, seconds)
