"""A client's leg on its way into the session."""

from dataclasses import replace
from math import inf

from midaslink.fec import ConfigError

from ..inputs.address import Path
from ..session.errors import ConnectError
from ..session.handshake import Offer, Welcome
from ..session.strand import Strand
from ..session.terms.options import Options
from ..session.wire.packets import BadPacketError
from .leg import Hub


class Joining:
    def __init__(
        self, hub: Hub, offer: Offer, options: Options, path: Path, timeout: float
    ) -> None:
        self.offer, self.options, self.path, self.timeout = offer, options, path, timeout
        self.counters = hub.counters
        self.reset_at = -inf
        """When the server last said that it does not know this leg. Anyone can forge that."""
        self.met_a_stranger = False
        """Whether it was welcomed to another session."""
        self._hub = hub

    @property
    def is_first(self) -> bool:
        """Whether the session has yet to open."""
        return not self._hub.stream

    def join(self, welcome: Welcome, options: Options, room: int, now: float) -> Strand:
        """Raises BadPacketError, or ConnectError if the welcome is to another session."""
        hub, ticket = self._hub, self.offer.ticket
        if hub.stream and not (welcome.mark and welcome.mark == hub.mark):
            self.met_a_stranger = True
            raise ConnectError(
                f"{self.path.address} is not the server that has the session; "
                "all paths must lead to one server"
            )
        if ticket and not welcome.mark:  # such a server takes this path alone
            cap = min(ticket.max_rate, options.max_rate or inf)
            ticket, options = None, replace(options, max_rate=cap if cap < inf else None)
            hub.counters.paths.clear()
        try:
            strand = hub.attach(welcome.terms, options, ticket, room, now)
        except ConfigError:
            raise BadPacketError("malformed") from None
        hub.mark = welcome.mark
        return strand
