"""What follows from the parameters: the encoder and the decoder, their limits, and their timing."""

from midaslink.fec import ConfigError, FrameTooLargeError
from midaslink.fec.advice import code_for_frame
from midaslink.fec.code import FixedCode
from midaslink.fec.elastic import encoder as elastic
from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.elastic.decoder import ElasticDecoder
from midaslink.fec.slots import SlotDecoder, SlotEncoder

from ..memory import Decoder
from ..wire.messages import ENVELOPE
from . import IPV4_SAVING, Options, Parameters

HICCUP, HICCUP_SHARE = 0.002, 1 / 50
"""Seconds by which an automatic burst's repairs leave before the code's own allowance asks, up to
this share of the deadline. The path's delays do not show what a busy machine adds at either end."""

PLAYOUT_MARGIN, PLAYOUT_MARGIN_SHARE = 0.007, 1 / 10
"""Seconds before the deadline at which `playout` lets go, up to this share of it. A timer rings up
to 2 ms late. A video frame spends up to 2 more where no stamp shows it: in the local sockets, and
in the work at both ends that passes for the path's lowest delay. The rest is for keyframes and a
busy machine."""

REPAIR_LAG = 0.002
"""Seconds from when a repair is due until it is decoded, over the path's lowest delay: a late
timer, and the work at both ends."""

GRACE = 0.001
"""Seconds past its time for which `playout` waits for a repair that was aimed at that time. With a
late timer it makes the 2 ms within which spacing is to hold."""


def encoder_for(
    params: Parameters, options: Options, room: int
) -> SlotEncoder | elastic.ElasticEncoder:
    """`room` is what the carrier leaves of the MTU."""
    if isinstance(params.code, FixedCode):
        return SlotEncoder(params.code, params.interval)
    coder = elastic.ElasticEncoder(params.code, room)
    coder.span = longest_span(params, params.code, options)
    return coder


def decoder_for(params: Parameters) -> Decoder:
    if isinstance(params.code, FixedCode):
        return SlotDecoder(params.code)
    return ElasticDecoder()


def table_size(params: Parameters) -> int:
    """The bytes of memory that the code itself takes."""
    return params.code.layout.size if isinstance(params.code, FixedCode) else 0


def covered_burst(params: Parameters) -> float:
    """The longest outage that the parameters themselves promise to repair, in seconds."""
    code = params.code
    if isinstance(code, FixedCode):
        packets_a_frame = len(code.layout.packets) / code.layout.period
        return code.family.promise.burst * params.interval / packets_a_frame
    return 0 if code.burst == "auto" else code.burst


def exceeds_promise(params: Parameters, packets: int, seconds: float, covered: float) -> bool:
    """Whether a burst was longer than the peer protects against, which it says is `covered`."""
    if isinstance(params.code, FixedCode):
        return packets > params.code.family.promise.burst
    return seconds > covered and (packets > 1 or not covered)


def framing(params: Parameters, room: int) -> int:
    """What the carrier, UDP and IPv4 add to each packet."""
    return params.mtu - room - IPV4_SAVING


def largest_message(params: Parameters, options: Options, room: int) -> int:
    """Raises ConfigError if not even an empty message fits."""
    size = _largest_for_code(params, room)
    if options.max_rate:  # a longer one would go stale behind what may wait for the cap
        return min(size, max(int(options.max_rate / 8 * params.deadline / 2), room))
    return size


def _largest_for_code(params: Parameters, room: int) -> int:
    if not isinstance(params.code, FixedCode):
        return elastic.largest_message(room, ENVELOPE.size)
    size = params.code.largest_frame(room) - ENVELOPE.size
    if size < 0:
        raise ConfigError(
            f"{params.code} has more symbols a packet than fit the limit of an MTU of "
            f"{params.mtu}; lower T or raise the MTU"
        )
    return size


def check_size(length: int, params: Parameters, options: Options, room: int) -> None:
    """Raise FrameTooLargeError, with advice, if a message of this length does not fit."""
    if length <= (limit := largest_message(params, options, room)):
        return
    remedy = "split it"
    if length <= _largest_for_code(params, room):
        remedy = "the rate cap sets that limit, so raise it or the deadline"
    elif isinstance(params.code, FixedCode):
        if other := code_for_frame(params.code, length + ENVELOPE.size, room):
            remedy = f"{other} would carry it"
        elif length <= elastic.largest_message(room, ENVELOPE.size):
            remedy = "elastic would carry it"
    raise FrameTooLargeError(
        f"a message of {length:,} bytes is too large for {params.code}, which carries up to "
        f"{limit:,} at an MTU of {params.mtu}; {remedy}",
        limit,
    )


def longest_span(params: Parameters, code: ElasticCode, options: Options) -> float:
    """Repairs leave earlier on a slow carrier and for playout, as far as the burst allows."""
    return code.span - min(options.carrier_lag, _spare(code)) - _repair_lead(params, code)


def hiccup(deadline: float) -> float:
    return min(HICCUP, HICCUP_SHARE * deadline)


def playout_delay(params: Parameters) -> float:
    """When `playout` lets a message go: a margin before the deadline, if its repairs are in."""
    code, latest = params.code, params.deadline - params.guard
    if isinstance(code, FixedCode):
        return latest  # its guard is such a margin
    if params.adaptive and params.playout_asked:
        return _wanted_delay(params)  # the sender aims its repairs at that
    repaired = _repaired_by(params, code) - _repair_lead(params, code)
    return min(max(_wanted_delay(params), repaired), latest)


def playout_margin(params: Parameters) -> float:
    """How long before the deadline the peer is known to want its messages."""
    return params.deadline - playout_delay(params) if params.playout_asked else 0


def playout_patience(params: Parameters) -> float:
    """For how long after its origin a missing message may hold up those behind it.

    A loss is worse than a stumble, so that depends on when the sender means its repairs to come.
    """
    if not params.playout_asked:
        return params.deadline
    return playout_delay(params) + GRACE if params.adaptive else params.deadline - params.guard


def _wanted_delay(params: Parameters) -> float:
    margin = min(PLAYOUT_MARGIN, PLAYOUT_MARGIN_SHARE * params.deadline)
    return params.deadline - max(margin, params.guard)


def _repaired_by(params: Parameters, code: ElasticCode) -> float:
    """When the last repair is in, from a sender that knows of no playout."""
    early = hiccup(params.deadline) if params.adaptive else 0
    return code.span + code.jitter + REPAIR_LAG - early


def _repair_lead(params: Parameters, code: ElasticCode) -> float:
    """How much earlier a fixed burst's repairs leave for playout, as far as the burst allows.

    An automatic one weighs that against the outages each time that it chooses.
    """
    if params.adaptive or not params.playout_asked:
        return 0
    return min(max(_repaired_by(params, code) - _wanted_delay(params), 0), _spare(code))


def _spare(code: ElasticCode) -> float:
    """Half of what the burst leaves of the span: the carrier may take one, playout the other."""
    return (code.longest_burst - (0 if code.burst == "auto" else code.burst)) / 2
