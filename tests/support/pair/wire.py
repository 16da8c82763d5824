"""Reads and forges the packets of plain UDP, as docs/wire-format.md has them."""

from math import inf
from struct import Struct
from zlib import crc32

from midaslink.fec.elastic import records
from midaslink.fec.kernel import framing

RETRY, BEACON = 2, 6
MEDIA, REPORT, RESENT, PROBE, ACK, FRAGMENT = 0x10, 0x11, 0x16, 0x17, 0x18, 0x19
"""A packet's first byte."""

FEEDBACK, REQUEST = 0x14, 0x15
"""Of the first release."""

UDP_HEADERS = 28
MAX_CHANNELS = 16

LOST, UNTIMED = inf, -inf
"""In place of a time of arrival."""

ROOM = 1300
"""Of a forged body."""

_HEADER, _CHECK = Struct(">BIII"), 4
_ENVELOPE, _SPAN, _REPORT = Struct(">IIB"), Struct(">HH"), Struct(">BII7Q4I")
_TICK, _NO_AGE = 50e-6, {0xFFFF: LOST, 0xFFFE: UNTIMED}


def number_of(packet):
    return _HEADER.unpack_from(packet)[2]


def body_of(packet):
    return packet[_HEADER.size : -_CHECK]


def acknowledged(packet, sent_at):
    """When each packet arrived, by its number, as an ACK tells it."""
    body, arrivals = body_of(packet), {}
    end = int.from_bytes(body[:4])
    for count, age in _SPAN.iter_unpack(body[4:]):
        arrivals |= dict.fromkeys(range(end - count, end), _NO_AGE.get(age, sent_at - age * _TICK))
        end -= count
    return arrivals


def with_byte(packet, place, value):
    """A packet of the handshake, or a beacon, with one byte changed and a true checksum."""
    frame = bytearray(packet[:-_CHECK])
    frame[place] = value
    return bytes(frame) + crc32(frame).to_bytes(_CHECK)


def with_version(hello, version):
    return with_byte(hello, 5, version)


# Bodies, for a client that has a session.


def report(sent, wire_bytes):
    return _REPORT.pack(0, 0, 0, sent, 0, wire_bytes, *[0] * 8)


def numbered_messages(messages, now, first_symbol=0):
    """Of the elastic code, from (sequence, data)."""
    stamp = int(now * 1e6) % 2**32
    frames = (records.WHOLE + _ENVELOPE.pack(number, stamp, 0) + data for number, data in messages)
    sources = [_source(0, records.V, *each) for each in enumerate(frames, first_symbol)]
    return records.bundle(sources, ROOM)


def behind_gaps(count, now):
    """Empty messages, each after one that is missing."""
    return numbered_messages([(2 * number + 1, b"") for number in range(count)], now)


def opened_lanes(count, room):
    return records.bundle([records.SOURCE.pack(lane, 0) + b"\0" for lane in range(count)], room)


def full_lanes(lanes):
    """Five packets make each hold 0.7 MB: tiny symbols in all its cells, then one that is long."""
    for lane in lanes:
        tiny = [_source(lane, number % 2, number // 2, records.WHOLE) for number in range(511)]
        yield from records.bundle(tiny, ROOM)
        yield _source(lane, records.V, 255, records.FRAGMENT.pack(1, 0, 0, 2).ljust(ROOM, b"x"))


def full_systems(lanes):
    """Equations that solve nothing, widened in the same way."""
    for lane in lanes:
        tag = records.REPAIR << records.KIND_SHIFT | lane
        headers = [records.REPAIR_HEADER.pack(tag, row, 0, 0, 0, 100) for row in range(90)]
        yield from records.bundle([header + bytes(2) for header in headers], ROOM)
        yield headers[0] + bytes(ROOM)


def unfinished_messages(count):
    firsts = (records.FRAGMENT.pack(1, number, 0, 2) for number in range(count))
    return records.bundle([_source(0, records.V, *each) for each in enumerate(firsts)], ROOM)


def wide_symbols(code, count, size):
    """Of a fixed code with one packet a slot. The first symbol of each has all of the bytes."""
    repairs = bytes(2 * code.layout.packets[0].rows)
    for number in range(count):
        check = framing.check(code.fingerprint, number, size, size, len(repairs))
        yield framing.HEADER.pack(number, size, 0, check) + bytes(size) + repairs


def _source(lane, kind, number, symbol):
    return records.SOURCE.pack(kind << records.KIND_SHIFT | lane, number) + symbol
