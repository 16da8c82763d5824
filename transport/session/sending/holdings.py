"""What a sender holds in memory. The peer's terms size it, and its silence keeps it there."""

from midaslink.fec.elastic.encoder import ElasticEncoder

from ..paths.ledger import Ledger
from ..paths.path import NetworkPath
from ..terms.coding import FrameEncoder
from .backlog import Backlog
from .outbox import Outbox

_ENTRY_SIZE = 400  # about the bytes of a ledger's entry, beside its packets


class Holdings:
    def __init__(
        self, paths: dict[int, NetworkPath], coder: FrameEncoder, backlog: Backlog, outbox: Outbox
    ) -> None:
        self._paths, self._coder, self._backlog, self._outbox = paths, coder, backlog, outbox

    @property
    def size(self) -> int:
        ledgers = sum([_size_of(path.ledger) for path in self._paths.values()])
        return ledgers + self._coder.size + self._backlog.size + self._outbox.size

    def shed(self, size: int, now: float) -> int:
        """Packets whose fate is untold are forgotten. What has yet to leave stays."""
        goal, packets = self.size - size, 0
        if isinstance(self._coder, ElasticEncoder):
            self._coder.release_idle_lanes(now)
        excess = self.size - goal
        for ledger in sorted((each.ledger for each in self._paths.values()), key=_size_of)[::-1]:
            while excess > 0 and ledger.open:
                oldest = ledger.open[0]
                ledger.settle(oldest.first + len(oldest.bodies))
                excess -= oldest.size + _ENTRY_SIZE
                packets += len(oldest.bodies)
        return packets


def _size_of(ledger: Ledger) -> int:
    return ledger.size + _ENTRY_SIZE * len(ledger.open)
