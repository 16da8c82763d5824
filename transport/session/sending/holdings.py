"""What a sender holds in memory. The peer's terms size it, and its silence keeps it there."""

from midaslink.fec.elastic.encoder import ElasticEncoder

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
        ledgers = sum(map(_size_of, self._paths.values()))
        return ledgers + self._coder.size + self._backlog.size + self._outbox.size

    def shed(self, size: int, now: float) -> int:
        """Packets whose fate is untold are forgotten. What has yet to leave stays."""
        goal, packets = self.size - size, 0
        if isinstance(self._coder, ElasticEncoder):
            self._coder.release_idle_lanes(now)
        excess = self.size - goal
        for path in sorted(self._paths.values(), key=_size_of)[::-1]:
            while excess > 0 and path.ledger.open:
                oldest = path.forget_oldest()
                excess -= oldest.size + _ENTRY_SIZE
                packets += len(oldest.bodies)
        return packets


def _size_of(path: NetworkPath) -> int:
    return path.ledger.size + _ENTRY_SIZE * len(path.ledger.open)
