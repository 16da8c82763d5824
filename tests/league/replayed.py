"""Records a run at one of its ends, and plays the recording as a link."""

from dataclasses import dataclass, replace

from midaslink.apps.sessions.recorder import Ring
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.recording.tap import Tap

from .link import WARM_UP, Link
from .match import Session, play


def record(link, file, seconds, seed, *, end="client", sender=Session):
    """Gives the score of the run. The recording starts with its warm-up."""
    ring = Ring(file)

    class Recorded(sender):
        def __init__(self, link):
            super().__init__(link)
            self._end, self._saved_at = getattr(self._net, end), self.now
            self._tap = Tap(self._end.connection, "192.0.2.1:9000", 1e9 + seed, self._end.now)

        def run_to(self, end):
            delivered = super().run_to(end)
            if end > self._saved_at + 1:
                self._saved_at = end
                for take in self._tap.take(self._end.now):
                    ring.write(*take)
            return delivered

    try:
        return play(Recorded, link, seconds, seed)
    finally:
        ring.close()


@dataclass(frozen=True)
class _Replayed(Link):
    file: str = ""

    def impair(self, ways, seed, now):
        for number, directions in enumerate(ways, 1):
            there = parse_netem(f"replay {self.file} path {number} from {WARM_UP}s").seeded(seed)
            for direction, netem in zip(directions, (there, there.way_back()), strict=True):
                direction.change(netem)
                direction.start(now)


def replayed(link, file, **changes):
    """The link with the recording in place of its impairments."""
    return replace(_Replayed(**vars(link), file=str(file)), **changes)
