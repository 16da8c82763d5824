"""What the commands say about a code."""

from fractions import Fraction

from midaslink.fec import Code
from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.spec import KnownCode
from midaslink.fec.units import format_time


def own_rate(code: Code) -> Fraction | None:
    """None if the rate follows the link."""
    return None if isinstance(code, ElasticCode) and code.burst == "auto" else code.rate


def describe_promise(code: KnownCode) -> str:
    if isinstance(code, ElasticCode):
        if code.burst == "auto":
            return "adapts to the link"
        return f"repairs an outage of {format_time(code.burst)}"
    isolated, burst = code.family.promise
    if not burst:
        return "repairs nothing"
    if isolated == burst:
        return f"repairs any {burst} lost packets"
    return f"repairs a burst of {burst}" + (f", or any {isolated}" if isolated > 1 else " packets")
