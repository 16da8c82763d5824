"""Captures in pcap or pcapng, and the streams of RTP and of ping in them. Importing it loads dpkt.

RTP shows losses by its 16-bit sequence numbers, and changes of delay by its time stamps. Of ping,
each reply is paired with its request.
"""

import struct
from array import array
from collections.abc import Callable, Iterator
from ipaddress import ip_address
from typing import Any, NamedTuple

import numpy as np
from dpkt import Error, Packet, ethernet, icmp, icmp6, ip, ip6, pcap, pcapng, sll, sll2, udp  # type: ignore[import-untyped]
from numpy.typing import ArrayLike, NDArray

from midaslink.fec import ConfigError

from .files import MAX_STREAMS, choose_stream
from .ping import WRAP
from .trace import MAX_SAMPLES, Floats, Integers, Samples, Trace, interval_of, median_of, trace_of

MAX_FRAMES = 10**7
_MAX_INTERFACES = 1000
_LINK_TYPE = 0xFFFF  # the bits above tell of a checksum
_SECTION = b"\n\r\r\n"
_SMALLEST_BLOCK = 12
_LONGEST_BLOCK = 1 << 20  # of those that are parsed; tcpdump's longest frame is a quarter of it
_MALFORMED = (Error, struct.error, AttributeError, LookupError, ValueError, TypeError, RuntimeError)
"""dpkt raises all of these on bytes that it does not expect."""

_RTP = struct.Struct("!BBHII")  # RFC 3550, section 5.1
_RTCP = range(192, 224)  # its second byte; RFC 5761, section 4
_ECHOES = {
    (icmp.ICMP, icmp.ICMP_ECHO): False,
    (icmp.ICMP, icmp.ICMP_ECHOREPLY): True,
    (icmp6.ICMP6, icmp6.ICMP6_ECHO_REQUEST): False,
    (icmp6.ICMP6, icmp6.ICMP6_ECHO_REPLY): True,
}

_FEWEST_NUMBERS = 5  # different numbers; fewer may count up by chance
_NEAR = 100  # packets: how far the usual step of a stream goes
_FAR = 1000  # packets: a longer step needs the clock to bear it out
_RATE_CHANGE = 3  # the factor by which a stream's rate in an outage may differ from its mean

# RTP's time stamps
_CLOCKS = (8000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 90_000, 96_000)  # Hz
_CLOCK_ERROR = 0.03  # under half the distance between any two of them
_STRIDE = 200  # packets: several frames of video, whose packets come in clumps
_DRIFT = 2e-4  # the most by which two quartz clocks differ
_DRIFT_SHOWS = 60  # seconds; in less, a slope is more likely the link's

_LARGEST_PAYLOAD = 1472  # bytes of UDP payload in an Ethernet frame
_MOST_JOINED = 128  # Linux's UDP_MAX_SEGMENTS
_FEWEST_JOINED = 3  # large packets before a gap of their size; fewer may be chance

_PING_KIND = "a capture of ping"
_COPY_WITHIN = 10  # requests; a number that comes again later has wrapped


def read_capture(data: bytes, stream: str | None) -> Trace:
    found, notes, end = dict[_Key, _Stream](), list[str](), 0.0
    for time, packet in _packets_of(data, notes):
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
    keys = {str(key): key for key in found if not key.ports or _counts_up(found[key].numbers)}
    if not keys:
        raise ConfigError(
            "it is a capture without a stream of RTP or ping; "
            "if it had one, keep at least 96 bytes of each packet"
        )
    sizes = {name: found[key].received(key) for name, key in keys.items()}
    name, others = choose_stream(sizes, stream)
    chosen = found[keys[name]]
    times, numbers = np.asarray(chosen.times), np.asarray(chosen.numbers, np.int64)
    marks = np.asarray(chosen.marks, np.int64)
    if keys[name].ports:
        return _read_rtp(times, numbers, marks, np.asarray(chosen.sizes, np.int64), others + notes)
    return _read_echoes(times, numbers, marks == 1, end, others + notes)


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

    def received(self, key: _Key) -> int:
        return len(self.times) if key.ports else sum(self.marks)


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


def _steps_of(numbers: ArrayLike, wrap: int = WRAP) -> Integers:
    """From each number to the next, the shorter way round."""
    whole = np.asarray(numbers, np.int64)
    return np.asarray((whole[1:] - whole[:-1] + wrap // 2) % wrap - wrap // 2)


def _counts_up(numbers: ArrayLike) -> bool:
    steps = _steps_of(numbers)
    moves = steps[steps != 0]
    near = moves[np.abs(moves) <= _NEAR]
    return bool(len(near) > len(moves) / 2 and near.sum() >= _FEWEST_NUMBERS - 1)


def _unwrapped(numbers: Integers, times: Floats, notes: list[str]) -> tuple[Integers, bool]:
    """The numbers from 0, and whether they start afresh anywhere. Such runs go end to end."""
    steps, spans = _steps_of(numbers), np.diff(times)
    far = np.abs(steps) > _FAR
    elapsed = spans[~far].sum()
    rate = steps[~far].sum() / elapsed if elapsed > 0 else 0
    restarts, returning = 0, -1
    for at in map(int, np.flatnonzero(far)):
        if at == returning:
            continue
        expected = min(max(spans[at] * rate, 0), MAX_SAMPLES)
        ahead = steps[at] % WRAP + max(round((expected - steps[at] % WRAP) / WRAP), 0) * WRAP
        if steps[at] < 0 and at + 1 < len(steps) and abs(steps[at] + steps[at + 1]) <= _NEAR:
            returning = at + 1  # one very late packet
        elif expected / _RATE_CHANGE < ahead < expected * _RATE_CHANGE:
            steps[at] = ahead
        else:
            steps[at], restarts = 1, restarts + 1
    if restarts:
        notes.append(
            f"Took {restarts:,} of the jumps in its sequence numbers as a fresh start and not as "
            "loss, since they do not fit the time that passed."
        )
    whole = np.append(0, np.cumsum(steps))
    return whole - whole.min(), bool(restarts)


def _read_rtp(
    times: Floats, low_numbers: Integers, stamps: Integers, sizes: Integers, notes: list[str]
) -> Trace:
    counts = _datagrams_in(sizes, low_numbers)
    if joined := int((counts > 1).sum()):
        notes.append(f"Split {joined:,} packets that the system had joined from several.")
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        low_numbers = np.repeat(low_numbers, counts) + within
        times, stamps = np.repeat(times, counts), np.repeat(stamps, counts)
    numbers, restarted = _unwrapped(low_numbers, times, notes)
    numbers, firsts = np.unique(numbers, return_index=True)
    times = times[firsts]
    delays = None if restarted else _rtp_delays(times, stamps[firsts])
    if delays is None:
        notes.append("It gives no delays, since its RTP time stamps do not follow a steady clock.")
        delays = np.full(len(numbers), np.nan)
    else:
        notes.append(
            "Its delays count from its fastest packet, since RTP shows only their changes."
        )
    interval = interval_of(numbers, times, _STRIDE)
    samples = Samples(int(numbers[-1]) + 1, numbers, delays)
    return trace_of("a capture of RTP", samples, interval, notes=notes)


def _datagrams_in(sizes: Integers, numbers: Integers) -> Integers:
    """How many each packet holds: more than one if its size accounts for the gap behind it.

    A capture may show a run of equal datagrams as one, since Linux joins them (UDP's GSO and GRO).
    Only the first one's header is in sight, so the others would count as lost.
    """
    steps, best, most = np.append(_steps_of(numbers), 0), np.ones(len(sizes), np.int64), 0
    usual, largest = np.bincount(sizes).argmax(), sizes[sizes <= _LARGEST_PAYLOAD].max(initial=0)
    for segment in {int(usual), int(largest), int(np.gcd.reduce(sizes))} - {0}:
        counts = np.clip(-(-sizes // segment), 1, _MOST_JOINED)
        joined = (counts > 1) & (steps != 0)
        fitting = int((steps == counts)[joined].sum())
        enough = fitting >= _FEWEST_JOINED or sizes.max() > _LARGEST_PAYLOAD
        if enough and fitting > max(joined.sum() / 2, most):
            best, most = counts, fitting
    if best.sum() > MAX_FRAMES:
        raise ConfigError(f"it has more than the limit of {MAX_FRAMES:,} packets")
    return best


def _rtp_delays(times: Floats, stamps: Integers) -> Floats | None:
    """Only a frame's first packet has one: the others share its stamp, but were sent later."""
    steps = _steps_of(stamps, 1 << 32)
    if (steps < 0).any():  # frames that are sent in another order than they are shown
        return None
    leading = np.append(True, steps > 0)
    ticks, arrived = np.append(0, np.cumsum(steps))[leading], times[leading] - times[0]
    if arrived[-1] <= 0:
        return None
    rate = ticks[-1] / arrived[-1]
    clock = min(_CLOCKS, key=lambda each: abs(rate / each - 1))
    if abs(rate / clock - 1) > _CLOCK_ERROR:
        return None
    transit = _without_drift(arrived - ticks / clock, ticks / clock)
    delays = np.full(len(times), np.nan)
    delays[leading] = transit - transit.min()
    return delays


def _without_drift(transit: Floats, sent_at: Floats) -> Floats:
    """The fastest packets of the first third and of the last should have taken equally long."""
    if sent_at[-1] < _DRIFT_SHOWS:
        return transit
    third = max(len(transit) // 3, 1)
    early, late = np.argmin(transit[:third]), np.argmin(transit[-third:]) - third
    slope = (transit[late] - transit[early]) / (sent_at[late] - sent_at[early])
    return np.asarray(transit - slope * sent_at) if abs(slope) <= _DRIFT else transit


def _read_echoes(
    times: Floats, low_numbers: Integers, is_reply: NDArray[np.bool_], end: float, notes: list[str]
) -> Trace:
    """`end` is when the capture stopped."""
    if is_reply.all() or not is_reply.any():
        return _one_side(times, low_numbers, "replies" if is_reply.any() else "requests", notes)
    asked, round_trips = _paired(times, low_numbers, is_reply)
    sent_at, answered = times[asked], ~np.isnan(round_trips)
    numbers = _numbered(low_numbers[asked], sent_at, notes)
    slowest = round_trips[answered].max(initial=0)
    settled = answered | (sent_at + slowest <= end)  # the others' replies may be on their way
    length = int(numbers[settled].max(initial=-1)) + 1
    if missing := int(numbers.max()) + 1 - len(np.unique(numbers)):
        notes.append(
            f"Took {missing:,} requests that it lacks as lost. If it was made at the end that "
            "answers, its round trips are not the link's."
        )
    samples = Samples(length, numbers[answered], round_trips[answered] / 2, sent_at[answered])
    interval = interval_of(numbers, sent_at)
    return trace_of(_PING_KIND, samples, interval, median_of(round_trips), notes)


def _paired(
    times: Floats, low_numbers: Integers, is_reply: NDArray[np.bool_]
) -> tuple[Integers, Floats]:
    """The places of the requests, without copies, and their round trips."""
    asked, round_trips = np.zeros(len(times), np.int64), np.full(len(times), np.nan)
    latest, count = dict[int, int](), 0
    for place, number in enumerate(map(int, low_numbers)):
        request = latest.get(number)
        if not is_reply[place]:
            if request is None or count - request > _COPY_WITHIN:
                latest[number], asked[count], count = count, place, count + 1
        elif request is not None and np.isnan(round_trips[request]):
            round_trips[request] = max(times[place] - times[asked[request]], 0)
    return asked[:count], round_trips[:count]


def _numbered(low_numbers: Integers, times: Floats, notes: list[str]) -> Integers:
    """fping and Windows share one count among all hosts, so there a gap is no loss."""
    steps = _steps_of(low_numbers)
    if len(steps) and not (np.abs(steps) <= 1).any():
        return np.arange(len(times))
    return _unwrapped(low_numbers, times, notes)[0]


def _one_side(times: Floats, low_numbers: Integers, side: str, notes: list[str]) -> Trace:
    numbers = _unwrapped(low_numbers, times, notes)[0]
    notes.append(f"It has only {side}, so only the gaps in their numbers count as lost.")
    samples = Samples(int(numbers.max()) + 1, numbers, np.full(len(times), np.nan))
    return trace_of(_PING_KIND, samples, interval_of(numbers, times), notes=notes)


def _raw_ip(frame: bytes) -> Any:
    return ip6.IP6(frame) if frame[0] >> 4 == 6 else ip.IP(frame)


_LINKS: dict[int, Callable[[bytes], Any]] = {  # by the numbers at tcpdump.org/linktypes.html
    1: ethernet.Ethernet,
    113: sll.SLL,
    276: sll2.SLL2,
    **dict.fromkeys((0, 108), lambda frame: _raw_ip(frame[4:])),  # BSD's loopback
    **dict.fromkeys((12, 14, 101, 228, 229), _raw_ip),
}


class _Frame(NamedTuple):
    time: float
    link: int
    data: bytes


class _Interface(NamedTuple):
    link: int
    tick: float
    offset: int


def _packets_of(data: bytes, notes: list[str]) -> Iterator[tuple[float, Any]]:
    """The IP packets, each with its time. What could not be read goes into `notes`."""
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
