"""Captures, packed without dpkt. A stream is a list of times and IP packets."""

from ipaddress import ip_address
from struct import pack

from .logs import START

_MACS = bytes(range(12))


def ip(protocol, body, source, target):
    ends = ip_address(source).packed + ip_address(target).packed
    if ":" in source:
        return pack("!IHBB", 6 << 28, len(body), protocol, 64) + ends + body
    return pack("!BBHIBBH", 0x45, 0, 20 + len(body), 0, 64, protocol, 0) + ends + body


def udp(payload, source="192.0.2.1", port=5004):
    header = pack("!HHHH", 4000, port, 8 + len(payload), 0)
    return ip(17, header + payload, source, "2001:db8::9" if ":" in source else "192.0.2.9")


def rtp_packet(number, stamp, ssrc=7, size=4, **ends):
    header = pack("!BBHII", 0x80, 96, number % 2**16, stamp % 2**32, ssrc)
    return udp(header + bytes(size), **ends)


def rtp(delays, first=0, **fields):
    """A packet every 20 ms, with a clock of 48 kHz that is about to wrap. Delays are in ms."""
    return sorted(
        (n / 50 + delay / 1e3, rtp_packet(first + n, (n - 2) * 960, **fields))
        for n, delay in enumerate(delays)
        if delay is not None
    )


def ping(link, host="192.0.2.9", first=1, stride=1):
    """A request every 20 ms, and the replies."""
    here, protocol, kinds = ("::2", 58, (128, 129)) if ":" in host else ("192.0.2.1", 1, (8, 0))
    stream = []
    for n, rtt in enumerate(link):
        echo = pack("!BHHH", 0, 0, 77, (first + n * stride) % 2**16) + bytes(8)
        stream.append((n / 50, ip(protocol, bytes([kinds[0]]) + echo, here, host)))
        if rtt is not None:
            stream.append((n / 50 + rtt / 1e3, ip(protocol, bytes([kinds[1]]) + echo, host, here)))
    return sorted(stream)


def framed(stream, link, vlans=0):
    def header(packet):
        kind = b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00"
        return {
            0: pack("<I", 30 if packet[0] >> 4 == 6 else 2),
            1: _MACS + b"\x81\x00\x00\x05" * vlans + kind,
            101: b"",
            113: pack("!HHH8x", 0, 1, 6) + kind,
            276: kind + pack("!HIHBB8x", 0, 2, 1, 0, 6),
        }[link]

    return [(time, header(packet) + packet) for time, packet in stream]


def pcap(frames, link, order="<", *, nano=False, snap=65535):
    file = [pack(f"{order}IHH8xII", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, snap, link)]
    for time, frame in frames:
        second = 10**9 if nano else 10**6
        whole, part = divmod(round(time * second), second)
        file += pack(f"{order}4I", START + whole, part, len(frame[:snap]), len(frame)), frame[:snap]
    return b"".join(file)


def pcapng(frames, link, order="<"):
    """The frames are of the second interface, which counts nanoseconds."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = pack(f"{order}I", len(body) + 12)
        return pack(f"{order}I", kind) + size + body + size

    file = [
        block(0x0A0D0D0A, pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1)),
        block(1, pack(f"{order}HHI", 147, 0, 0)),
        block(1, pack(f"{order}HHIHHB3xI", link, 0, 0, 9, 1, 9, 0)),
    ]
    for time, frame in frames:
        high, low = divmod(START * 10**9 + round(time * 1e9), 2**32)
        file.append(block(6, pack(f"{order}5I", 1, high, low, len(frame), len(frame)) + frame))
    return b"".join(file)
