"""One session at one moment: its figures, and why it missed."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from time import monotonic
from typing import Any, NamedTuple

from midaslink.transport import PathStats, Session
from midaslink.transport.aio.session import stream_of
from midaslink.transport.inputs.address import Address

from ..diagnosis.remedies import Remedy, Situation, remedies
from ..output.wording import describe_drops
from .pace import Pace
from .paths import averaged, path_json
from .recent import unusual_silence
from .results import Result


class Entry(NamedTuple):
    peer: str
    code: str
    results: dict[str, Result]
    """By direction."""
    dropped: dict[str, int]
    usable_rate: float | None
    paths: tuple[PathStats, ...]
    silence: float
    """As `silence_of` gives it."""
    bonded: bool
    unfolded: bool
    """Whether each path gets a row."""
    remedies: Mapping[str, list[Remedy]] = {}
    """By direction, once the session has ended."""

    @classmethod
    def of(cls, session: Session, pace: Pace, directions: Sequence[str]) -> "Entry":
        stats, bonded = session.stats, stream_of(session).bonded
        results = {way: Result.of(session, pace, outgoing=way == "to") for way in directions}
        return cls(
            str(Address(*session.peer)),
            str(session.code),
            results,
            stats.dropped,
            stats.usable_rate,
            stats.paths,
            silence_of(session),
            bonded,
            bonded,
        )

    def summed_up(self, session: Session, seconds: float) -> "Entry":
        """Of a session that has ended after so long."""
        found = {way: _remedies(session, way, result) for way, result in self.results.items()}
        return self._replace(paths=averaged(self.paths, seconds), remedies=found)

    def notes(self) -> str:
        notes = [describe_silence(self.silence)] if self.silence else []
        if self.dropped:
            notes.append(describe_drops(self.dropped))
        if self.bonded and not self.unfolded:
            states = Counter(path.state for path in self.paths)
            notes.append("paths: " + ", ".join(f"{n} {state}" for state, n in states.items()))
        return "".join(f" ({note})" for note in notes)

    def as_json(self) -> Iterator[dict[str, Any]]:
        shared = {
            "peer": self.peer,
            "dropped": self.dropped,
            "paths": [*map(path_json, self.paths)],
        }
        for direction, result in self.results.items():
            advice = [*map(asdict, self.remedies[direction])]
            yield result.as_json() | {"direction": direction, "remedies": advice} | shared


def silence_of(session: Session) -> float:
    """A peer that has finished is not expected to be heard."""
    stream = stream_of(session)
    return 0 if stream.settled else unusual_silence(stream, monotonic())


def describe_silence(seconds: float) -> str:
    return f"nothing has come back for {seconds:.{int(seconds < 10)}f} s"


def _remedies(session: Session, direction: str, result: Result) -> list[Remedy]:
    stream = stream_of(session)
    findings = stream.peer_findings if direction == "to" else stream.counters.findings()
    share = max(result.missed, 1) / max(result.sent, 1)
    given = Situation(stream.terms, stream.rtt or 0, share, not stream.sends)
    return list(remedies(findings, given))
