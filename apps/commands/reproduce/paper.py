"""The paper's simulations and claims, and how the workers compute them.

Its plots are not in its source, so the points on each axis are ours.
"""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from midaslink.apps.trials.prediction import batches_for
from midaslink.apps.trials.traffic import DEFAULT_SEED
from midaslink.fec.analysis.measure import measure
from midaslink.fec.loss import burst_lengths
from midaslink.fec.simulation.batches import run_batch
from midaslink.fec.simulation.estimate import Estimate
from midaslink.fec.spec import as_fixed_code
from midaslink.transport.netem.grammar import parse_netem

CITATION = (
    'A. Badr, P. Patil, A. Khisti, W.-T. Tan and J. Apostolopoulos, "Layered Constructions for '
    'Low-Delay Streaming Codes"'
)

EPSILONS = (0.001, 0.0025, 0.005, 0.0075, 0.01)

_GILBERT_12 = "loss gemodel 0.05% 50% 100% {}"
_MIDAS_12, _MS_12 = "midas:N=2,B=9,T=12", "ms:B=11,T=12"


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    channel: str
    """A netem line, with {} for the value on the axis as a percentage."""
    codes: tuple[str, ...]
    packets: int
    quick_packets: int
    axis: str = "epsilon, the loss in the good state"
    values: tuple[float, ...] = EPSILONS
    quick_values: tuple[float, ...] = EPSILONS
    has_histogram: bool = True

    def size(self, quick: bool) -> tuple[tuple[float, ...], int]:
        """The values on the axis, and the packets for each."""
        return (self.quick_values, self.quick_packets) if quick else (self.values, self.packets)

    def netem(self, value: float) -> str:
        return self.channel.format(f"{value * 100:.10g}%")


EXPERIMENTS = (
    Experiment(
        "gilbert-elliott-T12",
        "Gilbert-Elliott channel, T = 12, rate 12/23",
        _GILBERT_12,
        ("none", "smds:k=12,n=23,T=12", _MS_12, _MIDAS_12),
        packets=10**7,
        quick_packets=5 * 10**6,
    ),
    Experiment(
        "gilbert-elliott-T50",
        "Gilbert-Elliott channel, T = 50, rate 50/83",
        "loss gemodel 0.005% 20% 100% {}",
        ("none", "smds:k=50,n=83,T=50", "ms:B=33,T=50", "midas:N=4,B=30,T=50"),
        packets=10**8,
        quick_packets=10**6,
        quick_values=EPSILONS[::2],
    ),
    Experiment(
        "fritchman-9-states",
        "Fritchman channel with 9 states, T = 40, rate 40/79",
        "loss fritchman 8 0.001% 50% {}",
        ("none", "smds:k=40,n=79,T=40", "ms:B=39,T=40", "midas:N=8,B=31,T=40"),
        packets=10**8,
        quick_packets=2 * 10**6,
        quick_values=EPSILONS[::2],
    ),
    Experiment(
        "fritchman-12-states",
        "Fritchman channel with 12 states, T = 40, rate 40/67",
        "loss fritchman 11 0.002% 75% {}",
        ("none", "smds:k=40,n=67,T=40", "ms:B=27,T=40", "midas:N=4,B=24,T=40"),
        packets=10**8,
        quick_packets=2 * 10**6,
        quick_values=EPSILONS[::2],
    ),
    Experiment(
        "block-mds-layers",
        "Block MDS against Strongly-MDS layers, T = 12",
        _GILBERT_12,
        (_MS_12, "ms-mds:B=11,T=12", _MIDAS_12, "midas-mds:N=2,B=9,T=12"),
        packets=10**7,
        quick_packets=2 * 10**6,
        has_histogram=False,
    ),
    Experiment(
        "gilbert-M20",
        "Gilbert channel, M = 20, T = 4, rate 9/14",
        "loss gemodel 0.001% {}",
        ("none:M=20", "smds:k=9,n=14,T=4,M=20", "ms:B=44,T=4,M=20", "reshaped:M=20,B=50,T=4"),
        packets=10**9,
        quick_packets=3 * 10**7,
        axis="beta, the chance that a burst ends",
        values=(0.05, 0.075, 0.1, 0.125, 0.15),
        quick_values=(0.05, 0.1, 0.15),
        has_histogram=False,
    ),
    Experiment(
        "fritchman-M40",
        "Fritchman channel with 20 states, M = 40, T = 2, rate 0.64",
        "loss fritchman 19 0.001% 50% {}",
        (
            "none:M=40",
            "smds:k=51,n=80,T=2,M=40",
            "ms:B=45,T=2,M=40",
            "reshaped:M=40,B=58,T=2",
            "midas:N=5,B=42,T=2,M=40",
            "reshaped:M=40,B=53,T=2,N=5",
        ),
        packets=10**9,
        quick_packets=3 * 10**6,
        values=(0, 0.0001, 0.0003, 0.001),
        quick_values=(0, 0.001),
    ),
)

CLAIMS = (
    # the code, then the paper's N, B and rate for it
    ("midas:N=2,B=3,T=4", 2, 3, "4/9"),
    ("midas-mds:N=2,B=3,T=4", 2, 3, "4/9"),
    ("midas-mds:N=2,B=3,T=5", 2, 3, "10/19"),
    ("reshaped:M=2,B=3,T=3", 1, 3, "7/10"),
    (_MIDAS_12, 2, 9, "12/23"),
    ("smds:k=12,n=23,T=12", 6, 6, "12/23"),
    (_MS_12, 1, 11, "12/23"),
    ("midas:N=4,B=30,T=50", 4, 30, "50/83"),
    ("smds:k=50,n=83,T=50", 20, 20, "50/83"),
    ("ms:B=33,T=50", 1, 33, "50/83"),
    ("midas:N=8,B=31,T=40", 8, 31, "40/79"),
    ("smds:k=40,n=79,T=40", 20, 20, "40/79"),
    ("ms:B=39,T=40", 1, 39, "40/79"),
    ("midas:N=4,B=24,T=40", 4, 24, "40/67"),
    ("smds:k=40,n=67,T=40", 16, 16, "40/67"),
    ("ms:B=27,T=40", 1, 27, "40/67"),
    ("reshaped:M=20,B=50,T=4", 1, 50, "9/14"),
    ("smds:k=9,n=14,T=4,M=20", 35, 35, "9/14"),
    ("ms:B=44,T=4,M=20", 1, 44, "9/14"),
    ("reshaped:M=40,B=58,T=2", 1, 58, "40/63"),
    ("reshaped:M=40,B=53,T=2,N=5", 5, 53, "40/63"),
    ("midas:N=5,B=42,T=2,M=40", 5, 42, "40/63"),
    ("smds:k=51,n=80,T=2,M=40", 43, 43, "40/63"),
    ("ms:B=45,T=2,M=40", 1, 45, "40/63"),
    # E-RLC, from the formulas of the paper's comparison table
    ("erlc:k=12,n=23,T=12,delta=10", 2, 9, "12/23"),
    ("erlc:k=1,n=2,T=12,delta=9", 4, 9, "1/2"),
    ("erlc:k=3,n=5,T=40,delta=30", 7, 20, "3/5"),
)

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
