"""A port that hears one-way senders, and never sends.

With a key, a beacon counts only if it was sent within the replay window of this end's wall clock,
and it opens a session only if it is newer than all that was heard of that sender before. So while
it runs it delivers nothing twice, and nothing older than the window, the idle time-out and two
deadlines together.
"""

import logging
from collections import Counter, OrderedDict
from dataclasses import replace

from midaslink.fec import ConfigError
from midaslink.fec.units import format_time

from ...inputs.address import Path, wire_size
from ...session.carrier import Batch, Connection
from ...session.errors import ConnectError
from ...session.handshake import HELLO, MAX_RETIRED
from ...session.one_way import Reception
from ...session.stats.counters import Counters
from ...session.strand import Strand
from ...session.terms.options import Options
from ...session.terms.terms import Terms
from ...session.wire.packets import MEDIA, REPORT, VERSION, BadPacketError, Flags, Run
from ...session.wire.report import Report
from ..udp.link import Link
from ..udp.seal import Seal
from ..udp.wire import BEACON, Handshake, by_kind_and_session
from .beacon import Beacon, WallClock, seal_for

DEFAULT_REPLAY_WINDOW = 60.0

log = logging.getLogger("midaslink")


class Tuned:
    """The connection to one sender, from wherever its packets come."""

    failure: ConnectError | None = None

    def __init__(self, frame: Handshake, seal: Seal, stream: Reception, path: Path) -> None:
        self.name, self.nonce, self.seal = frame.session.to_bytes(4), frame.nonce, seal
        self.stream, self.path, self.strand = stream, path, Strand(stream, 0)
        self.strand.counters.name = str(path.address)
        self._link = Link(frame.session, seal, seal, stream.counters)

    @property
    def wake_at(self) -> float:
        return self.stream.wake_at

    def poll(self, now: float) -> list[Batch]:
        self.stream.poll(now)
        return []

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        self.strand.counters.received_bytes += wire_size(packets, path)
        for run, stamp in self._link.open(packets, self.strand.newest):
            self.take(run, stamp, now)

    def take(self, run: Run, stamp: int, now: float) -> None:
        try:
            self.strand.receive(run, stamp, now)
        except BadPacketError as bad:
            self.stream.counters.rejected[bad.args[0]] += 1


class OneWayListener:
    pin = None

    def __init__(
        self, options: Options, max_sessions: int, replay_window: float, wall: WallClock
    ) -> None:
        self.rejected: Counter[str] = Counter()
        self._options, self._max_sessions = options, max_sessions
        self._replay_window, self._wall = replay_window, wall
        self._tuned: dict[bytes, Tuned] = {}
        self._retired: OrderedDict[bytes, int] = OrderedDict()  # each nonce's newest packet
        self._explained: set[str] = set()

    def receive(self, packets: list[bytes], path: Path, now: float) -> list[Connection | bytes]:
        takers: list[Connection | bytes] = []
        for start, alike in by_kind_and_session(packets):
            if (tuned := self._tuned.get(start[1:])) and start[0] == MEDIA:
                tuned.receive(alike, path, now)
                takers.append(tuned)
                continue
            for packet in alike:
                try:
                    takers.append(self._take_beacon(packet, path, now))
                except BadPacketError as bad:
                    self._reject(path, *bad.args)
        return takers

    def forget(self, connection: Connection, now: float) -> None:
        assert isinstance(connection, Tuned)
        del self._tuned[connection.name]
        self._retired[connection.nonce] = connection.strand.newest
        self._retired.move_to_end(connection.nonce)
        if len(self._retired) > MAX_RETIRED:
            self._retired.popitem(last=False)

    def _take_beacon(self, packet: bytes, path: Path, now: float) -> Tuned:
        frame = _frame_of(packet)
        tuned = self._tuned.get(frame.session.to_bytes(4))
        if tuned and tuned.nonce != frame.nonce:
            raise BadPacketError("busy")
        seal = tuned.seal if tuned else seal_for(self._options.key, frame.nonce)
        beacon = Beacon.open(frame, seal)
        if self._options.key and abs(age := self._wall() - beacon.sent_at) > self._replay_window:
            raise BadPacketError("clock", _about_clocks(age))
        tuned = tuned or self._tune(frame, seal, beacon, path, now)
        tuned.strand.counters.received_bytes += wire_size([packet], path)
        tuned.take((REPORT, beacon.number, [beacon.report]), beacon.stamp, now)
        return tuned

    def _tune(self, frame: Handshake, seal: Seal, beacon: Beacon, path: Path, now: float) -> Tuned:
        report = Report.unpack(beacon.report)
        ended = report.flags & (Flags.FINISHED | Flags.GONE)
        if ended or beacon.number <= self._retired.get(frame.nonce, -1):
            raise BadPacketError("duplicate")
        if len(self._tuned) >= self._max_sessions:
            raise BadPacketError("busy", f"is over the limit of {self._max_sessions} sessions")
        try:
            terms = Terms.unpack(beacon.terms)
            terms = replace(terms, delivery=self._options.delivery or terms.delivery)
            if not self._options.pool.admits(terms.code):
                raise BadPacketError("busy", "is over this end's limit of memory")
            stream = Reception(terms, self._options, Counters(), report, beacon.number, now)
        except ConfigError as error:
            raise BadPacketError("terms", f"has terms that this end cannot keep: {error}") from None
        tuned = Tuned(frame, seal, stream, path)
        self._tuned[tuned.name] = tuned
        return tuned

    def _reject(self, path: Path, reason: str, explanation: str = "") -> None:
        """The sender cannot be told, so the user is, once for each reason."""
        self.rejected[reason] += 1
        if reason == "key":
            explanation = "does not have this end's key; give both ends the same --key-file"
        if explanation and reason not in self._explained:
            self._explained.add(reason)
            log.warning("%s %s", path.address, explanation)


def _frame_of(packet: bytes) -> Handshake:
    if packet[:1] >= bytes([MEDIA]):
        raise BadPacketError("unknown_session")
    frame = Handshake.unpack(packet)
    if frame.kind == HELLO:
        raise BadPacketError("malformed", "waits for an answer; give it --one-way too")
    if frame.kind != BEACON:
        raise BadPacketError("malformed")
    if frame.version != VERSION:
        raise BadPacketError(
            "version", f"speaks wire format {frame.version}; upgrade the older end"
        )
    return frame


def _about_clocks(age: float) -> str:
    return (
        f"is {format_time(round(abs(age), 1))} {'behind' if age > 0 else 'ahead of'} this "
        "machine's clock, or is a replay; set both clocks, or raise --replay-window"
    )
