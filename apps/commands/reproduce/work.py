"""What the workers compute for `reproduce`."""

from collections import Counter
from fractions import Fraction
from typing import NamedTuple

from midaslink.apps.options import DEFAULT_SEED
from midaslink.apps.trials.prediction import batches_for
from midaslink.fec.analysis.measure import measure
from midaslink.fec.loss import burst_lengths
from midaslink.fec.simulation.batches import run_batch
from midaslink.fec.simulation.estimate import Estimate
from midaslink.fec.spec import as_fixed_code
from midaslink.transport.netem.grammar import parse_netem


class Curve(NamedTuple):
    """One code at every point, in one worker, which so decodes each loss pattern once."""

    spec: str
    channels: list[str]
    packets: int


def simulate(curve: Curve) -> list[Estimate]:
    code = as_fixed_code(curve.spec)
    estimates = [Estimate(code.delay + 1) for _ in curve.channels]
    for estimate, line in zip(estimates, curve.channels, strict=True):
        for batch in batches_for(code, parse_netem(line).seeded(DEFAULT_SEED), 1, curve.packets):
            estimate.add(*run_batch(batch))
    return estimates


def histogram(line: str, packets: int) -> Counter[int]:
    return burst_lengths(parse_netem(line).seeded(DEFAULT_SEED).losses(), packets)


def check_claim(claim: tuple[str, int, int, str]) -> list[object]:
    spec, isolated, burst, rate = claim
    code = as_fixed_code(spec)
    found = measure(code)
    holds = found.isolated >= isolated and found.burst >= burst and code.rate >= Fraction(rate)
    assert code.verification
    evidence = (
        "every pattern" if code.verification.exhaustive else "every burst, a sample of others"
    )
    measured = found.isolated if found.exhaustive else f"at most {found.isolated}"
    return [
        spec,
        isolated,
        burst,
        rate,
        measured,
        found.burst,
        str(code.rate),
        "yes" if holds else "NO",
        evidence,
    ]


CLAIM_HEADINGS = [
    "code",
    "paper's N",
    "paper's B",
    "paper's rate",
    "measured N",
    "measured B",
    "our rate",
    "confirmed",
    "by trying",
]
