"""A session's settings.

The client states the `Parameters` in the handshake, and they hold for both directions. It adds a
`JoinToken` to make the handshake that of one path of a bonded session. Each end decides its
`Options` for itself.
"""

from dataclasses import dataclass, field, replace
from math import floor, inf
from numbers import Real
from struct import Struct
from typing import Literal, NamedTuple, get_args

from midaslink.fec import Code, ConfigError
from midaslink.fec.advice import code_for_deadline
from midaslink.fec.code import FixedCode
from midaslink.fec.elastic.code import Burst, ElasticCode
from midaslink.fec.spec import KnownCode, as_code, peer_code
from midaslink.fec.units import format_time
from midaslink.fec.wrap import MASK

from ..memory import MemoryPool
from ..wire.packets import IPV4_HEADERS, IPV6_HEADERS

Mode = Literal["ordered", "immediate", "playout"]
MODES: tuple[Mode, ...] = get_args(Mode)

DEFAULT_INTERVAL = 0.01
ALLOWANCE = 0.01
"""What a fixed code's default deadline adds for timers."""

MIN_INTERVAL, MAX_DEADLINE = 0.0001, 60.0

DEFAULT_MTU, MIN_MTU, MAX_MTU = 1420, 576, 65535
"""The default passes a WireGuard link. IPv4 promises the least, and a length field holds the
most."""
IP_HEADERS = IPV6_HEADERS
"""IPv6 and UDP. IPv4 leaves the difference unused, so that limits are the same on both."""

IPV4_SAVING = IPV6_HEADERS - IPV4_HEADERS

SECONDS = "times in seconds, such as 0.1"
"""A form for `check_number`."""

KEEP_ALIVE = 1.0
"""Seconds between reports. That keeps a NAT's mapping, and costs a thin stream little."""

DEFAULT_IDLE_TIMEOUT, MIN_IDLE_TIMEOUT = 30.0, 2.0

MAX_PATHS = 8
MIN_RATE = 16_000
"""Of any cap, in bits a second, so that reports and acknowledgements leave room for messages."""

GUARD_SHARE = 0.4
"""The receiver's part of the elastic code's allowance for timers. The sender's needs the rest."""

ONE_WAY_BURST, ONE_WAY_JITTER, ONE_WAY_LOSS = 0.3, 0.1, 0.02
"""What is assumed of a link that nobody describes, and nobody can measure: outages and jitter of
these shares of the deadline, and so much scattered loss."""

_FIELDS = Struct(">HIIBHB")  # seed, interval, deadline, delivery, MTU, length of the spec

BOND_SIZE = 16

_TOKEN = Struct(f">B{BOND_SIZE}sBIBI")
_PRESENT, _BACKUP = 1, 1
_RATE_UNIT = 1000  # bits a second

TOKEN_SIZE = _TOKEN.size


@dataclass(frozen=True)
class Parameters:
    code: KnownCode
    interval: float
    deadline: float
    delivery: Mode
    mtu: int
    playout_asked: bool = field(default=False, compare=False)
    """Whether the client stated `playout`. Both ends know that, while a server that chooses its
    own `delivery` tells no one."""

    @classmethod
    def choose(
        cls,
        code: Code | str | None = None,
        *,
        interval: float | None = None,
        deadline: float | None = None,
        burst: Burst | None = None,
        max_overhead: float | None = None,
        delivery: Mode = "ordered",
        mtu: int = DEFAULT_MTU,
    ) -> "Parameters":
        """Fill in the defaults. Raises ConfigError."""
        for name, value, form in (
            ("interval", interval, SECONDS),
            ("deadline", deadline, SECONDS),
            ("burst", None if burst == "auto" else burst, f'"auto", or {SECONDS}'),
            ("max_overhead", max_overhead, "shares as fractions, such as 0.5"),
        ):
            if value is not None:
                check_number(name, value, form)
        if code is None:
            code = ElasticCode.choose(deadline, burst, max_overhead=max_overhead)
        else:
            code = as_code(code, deadline=deadline, burst=burst, max_overhead=max_overhead)
        if isinstance(code, FixedCode) and (burst is not None or max_overhead is not None):
            raise ConfigError(
                "a fixed code and a burst or an overhead exclude each other; give one"
            )
        interval = DEFAULT_INTERVAL if interval is None else interval
        if deadline is None:
            deadline = (
                (code.delay + 1) * interval + ALLOWANCE
                if isinstance(code, FixedCode)
                else code.deadline
            )
        interval, deadline = round(interval, 6), round(deadline, 6)
        return cls(code, interval, deadline, delivery, mtu, delivery == "playout")

    def __post_init__(self) -> None:
        check_delivery(self.delivery)
        check_mtu(self.mtu)
        if not MIN_INTERVAL <= self.interval <= MAX_DEADLINE:
            raise ConfigError(
                f"the interval must be at least {format_time(MIN_INTERVAL)}, "
                f"and at most {format_time(MAX_DEADLINE)}"
            )
        if not 0 < self.deadline <= MAX_DEADLINE:
            raise ConfigError(
                f"a deadline of {format_time(self.deadline)} is outside the limits of 0 to "
                f"{format_time(MAX_DEADLINE)}; the library takes times in seconds"
            )
        if isinstance(self.code, FixedCode):
            self._check_delay(self.code)
        elif self.deadline != self.code.deadline:
            raise ConfigError(
                f"{self.code} has a deadline of its own, not {format_time(self.deadline)}; "
                "give only one of the two"
            )

    def _check_delay(self, code: FixedCode) -> None:
        slots = code.delay + 1
        if self.deadline < slots * (self.interval - 1e-6):
            other = code_for_deadline(code, self.interval, self.deadline)
            raise ConfigError(
                f"{code} needs {format_time(slots * self.interval)} at one frame every "
                f"{format_time(self.interval)}, more than the deadline of "
                f"{format_time(self.deadline)}; use {other or 'a longer deadline'}"
            )

    @property
    def adaptive(self) -> bool:
        return isinstance(self.code, ElasticCode) and self.code.burst == "auto"

    @property
    def max_overhead(self) -> float | None:
        """The cap that the user set, if any."""
        return self.code.max_overhead if isinstance(self.code, ElasticCode) else None

    @property
    def guard(self) -> float:
        """How long before its deadline a waiting message is let go, so that timers may lag."""
        if isinstance(self.code, ElasticCode):
            return GUARD_SHARE * self.code.allowance
        return min(ALLOWANCE / 2, self.deadline / 4)  # this end's half, but never most of the time

    def pack(self) -> bytes:
        spec = str(self.code).encode()
        times = round(self.interval * 1e6), round(self.deadline * 1e6)
        mode = MODES.index(self.delivery)
        seed = self.code.seed if isinstance(self.code, FixedCode) else 0
        return _FIELDS.pack(seed, *times, mode, self.mtu, len(spec)) + spec

    @staticmethod
    def trim(data: bytes) -> bytes:
        """The packed parameters at the start of `data`, without what follows them."""
        return data[: _FIELDS.size + sum(data[_FIELDS.size - 1 : _FIELDS.size])]

    @classmethod
    def unpack(cls, data: bytes) -> "Parameters":
        """The parameters at the start of `data`. Raises ConfigError."""
        if len(data) < _FIELDS.size:
            raise ConfigError("the session's parameters are cut short")
        seed, interval, deadline, mode, mtu, length = _FIELDS.unpack_from(data)
        if mode >= len(MODES):
            raise ConfigError(f"delivery mode {mode} is unknown")
        code = peer_code(data[_FIELDS.size :][:length].decode("ascii", "replace"), seed)
        delivery = MODES[mode]
        return cls(code, interval / 1e6, deadline / 1e6, delivery, mtu, delivery == "playout")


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
    pool: MemoryPool = field(default_factory=MemoryPool, repr=False, compare=False)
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

    def applied_to(self, params: Parameters) -> Parameters:
        return replace(
            params, mtu=min(params.mtu, self.mtu), delivery=self.delivery or params.delivery
        )


def with_fixed_protection(
    params: Parameters, code: object = None, burst: Burst | None = None
) -> Parameters:
    """For a one-way sender: fills in what the user's `code` and `burst` left unsaid."""
    chosen = params.code
    if not isinstance(chosen, ElasticCode) or (code is not None and not params.adaptive):
        return params
    if burst == "auto" or params.max_overhead is not None:
        raise ConfigError(
            "a one-way sender hears nothing to adapt to; give it a fixed burst, such as 30ms"
        )
    calm = replace(chosen, burst=0, loss=ONE_WAY_LOSS)
    if burst is None:
        burst = min(round(ONE_WAY_BURST * params.deadline, 3), calm.longest_burst)
    spare = floor(1e3 * (calm.longest_burst - burst)) / 1e3  # of the span
    jitter = chosen.jitter or min(round(ONE_WAY_JITTER * params.deadline, 3), max(spare, 0))
    return replace(params, code=replace(calm, burst=round(burst, 6), jitter=jitter))


def check_number(name: str, value: object, form: str) -> None:
    if not isinstance(value, Real):
        raise ConfigError(f"{name} must be a number, not {value!r}; the library takes {form}")


def check_delivery(delivery: str) -> None:
    if delivery not in MODES:
        raise ConfigError(f"delivery must be one of {', '.join(MODES)}, not {delivery!r}")


def check_mtu(mtu: int) -> None:
    if not isinstance(mtu, int) or not MIN_MTU <= mtu <= MAX_MTU:
        raise ConfigError(f"the MTU must be from {MIN_MTU} to {MAX_MTU} bytes, not {mtu!r}")


def check_cap(rate: float) -> None:
    if not MIN_RATE <= rate < inf:
        raise ConfigError(f"a rate cap must be finite, and at least {MIN_RATE:,} bit/s")


class JoinToken(NamedTuple):
    bond: bytes
    """Random, and the same on all paths of the session."""
    number: int
    """The path's, from 0."""
    serial: int
    """It rises with each handshake. A path replaces an older one of its number."""
    backup: bool = False
    max_rate: float = inf
    """Bits a second on the wire, in each direction."""

    def pack(self) -> bytes:
        rate = 0 if self.max_rate >= MASK * _RATE_UNIT else int(self.max_rate / _RATE_UNIT)
        flags = _BACKUP * self.backup
        return _TOKEN.pack(_PRESENT, self.bond, self.number, self.serial, flags, rate)

    @classmethod
    def unpack(cls, data: bytes) -> "JoinToken | None":
        """The one at the start of `data`, if there is one."""
        if len(data) < TOKEN_SIZE or data[0] != _PRESENT:
            return None
        _, bond, number, serial, flags, rate = _TOKEN.unpack_from(data)
        return cls(bond, number, serial, bool(flags & _BACKUP), rate * _RATE_UNIT or inf)
