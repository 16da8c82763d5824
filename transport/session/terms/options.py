"""What each end decides for itself."""

from dataclasses import dataclass, field, replace

from midaslink.fec import ConfigError

from ...inputs.paths import check_cap
from ..memory.pool import Pool
from .terms import DEFAULT_MTU, SECONDS, Mode, Terms, check_delivery, check_mtu, check_number

DEFAULT_IDLE_TIMEOUT = 30.0
MIN_IDLE_TIMEOUT = 2.0


@dataclass(frozen=True, kw_only=True)
class Options:
    mtu: int = DEFAULT_MTU
    delivery: Mode | None = None
    """None follows the client."""
    idle_timeout: float = DEFAULT_IDLE_TIMEOUT
    key: bytes | None = field(default=None, repr=False)
    max_rate: float | None = None
    """Bits a second on the wire."""
    carrier_lag: float = 0.0
    """Seconds that the carrier takes at the two ends, by which repairs must leave earlier."""
    greeting: bytes = b""
    """For the application at the other end. It must fit a report in the smallest packet."""
    pool: Pool = field(default_factory=Pool, repr=False, compare=False)
    """The memory that this end's sessions share."""

    def __post_init__(self) -> None:
        check_mtu(self.mtu)
        if self.delivery is not None:
            check_delivery(self.delivery)
        if self.max_rate is not None:
            check_number("max_rate", self.max_rate, "rates in bit/s, such as 4e6")
            check_cap(self.max_rate)
        check_number("idle_timeout", self.idle_timeout, SECONDS)
        if not self.idle_timeout >= MIN_IDLE_TIMEOUT:
            raise ConfigError(
                f"the idle time-out must be at least {MIN_IDLE_TIMEOUT:g}s, two keep-alives"
            )

    def applied_to(self, terms: Terms) -> Terms:
        return replace(
            terms, mtu=min(terms.mtu, self.mtu), delivery=self.delivery or terms.delivery
        )
