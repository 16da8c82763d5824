"""When repairs leave and when `playout` lets messages go. Both follow from the parameters."""

from midaslink.fec.code import FixedCode
from midaslink.fec.elastic.code import ElasticCode

from .parameters import Options, Parameters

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
    return (
        code.span + code.jitter + REPAIR_LAG - (hiccup(params.deadline) if params.adaptive else 0)
    )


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
