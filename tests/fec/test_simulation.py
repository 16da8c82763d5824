from random import Random

import pytest

from midaslink.fec import Decoder, Encoder, loss, parse_code
from midaslink.fec.analysis.bounds import bound_for, burst_capacity
from midaslink.fec.analysis.crosscheck import cross_check, has_full_rank
from midaslink.fec.analysis.measure import Measured, measure
from midaslink.fec.simulation import batches
from midaslink.fec.simulation.episodes import Simulator
from midaslink.fec.simulation.estimate import Estimate
from midaslink.fec.verify import recovers_first_frames

SPECS = [
    "midas:N=2,B=9,T=12",
    "ms:B=5,T=3,M=2,W=6",
    "smds:k=3,n=5,T=2,M=3",
    "reshaped:M=4,B=5,T=3,N=2",
    "reshaped:M=4,B=7,T=1",
    "midas-mds:N=2,B=3,T=5",
    "optimal:N=2,B=4,T=6",
    "erlc:k=3,n=5,T=6,delta=5",
    "rs:k=4,n=7",
    "none",
]


def simulated(spec, model, packets, seed=1):
    code = parse_code(spec)
    estimate, missed = Estimate(code.delay + 1), []
    for batch in batches.batches(code, model.losses(Random(seed)), packets):
        sent, frames = batches.run_batch(batch)
        estimate.add(sent, frames)
        missed += frames
    return estimate, missed


def with_real_bytes(spec, model, frames):
    code, losses = parse_code(spec), model.losses(Random(1))
    encoder, decoder, on_time = Encoder(code), Decoder(code), set()
    number, lost = 0, next(losses)
    for slot in range(frames + code.delay):
        for packet in encoder.encode(slot.to_bytes(4) * 10):
            if number == lost:
                lost = next(losses)
            else:
                for index, data in decoder.decode(packet):
                    assert data == index.to_bytes(4) * 10
                    on_time.update([index] * (slot <= index + code.delay))
            number += 1
    return sorted(set(range(frames)) - on_time)


@pytest.mark.parametrize("spec", SPECS)
@pytest.mark.parametrize("good_loss", [0.02, 0.3])
def test_it_agrees_exactly_with_the_byte_level_codec(spec, good_loss, monkeypatch):
    monkeypatch.setattr(batches, "_MOST_LOSSES", 200)  # so that there are many seams
    model = loss.gilbert_elliott(0.01, 0.2, 1, good_loss)
    estimate, missed = simulated(spec, model, 9000)
    assert missed == with_real_bytes(spec, model, estimate.sent)
    assert estimate.sent == batches.frames_in(parse_code(spec), 9000)
    assert missed


@pytest.mark.parametrize(
    ("spec", "epsilon", "reference"),
    [
        ("midas:N=2,B=9,T=12", 1e-3, 8.6e-6),
        ("ms:B=11,T=12", 1e-3, 9.8e-6),
        ("smds:k=12,n=23,T=12", 1e-3, 2.7e-5),
        ("midas:N=2,B=9,T=12", 1e-2, 2.0e-5),
        ("ms:B=11,T=12", 1e-2, 2.5e-4),
        ("smds:k=12,n=23,T=12", 1e-2, 3.6e-5),
    ],
)
def test_it_agrees_with_an_independent_simulation(spec, epsilon, reference):
    model = loss.gilbert_elliott(5e-4, 0.5, 1, epsilon)
    estimate, _ = simulated(spec, model, 10**8 if epsilon < 0.01 else 3 * 10**7)
    assert estimate.rate == pytest.approx(reference, rel=0.3)


def test_the_interval_covers_the_truth_although_misses_cluster():
    model = loss.gilbert_elliott(0.001, 0.05, 1, 0)
    intervals = [simulated("none", model, 30_000, seed)[0].interval for seed in range(200)]
    covered = sum(low <= 0.001 / 0.051 <= high for low, high in intervals)
    assert 185 <= covered < 200
    assert Estimate(13, sent=1000).interval == (0, pytest.approx(3.67 * 13 / 1000, rel=0.01))


def test_strongly_mds_layers_repair_a_pattern_that_block_layers_repair_late():
    assert Simulator(parse_code("midas:N=2,B=3,T=5")).missed([0, 1, 3]) == []
    assert Simulator(parse_code("midas-mds:N=2,B=3,T=5")).returns([0, 1, 3]) == {0: 6, 1: 6, 3: 7}


def test_a_channel_inside_the_promise_costs_nothing():
    model = loss.SlidingWindow(2, 9, 13)
    assert simulated("midas:N=2,B=9,T=12", model, 50_000)[0].missed == 0
    assert simulated("ms:B=11,T=12", model, 50_000)[0].missed > 0


@pytest.mark.parametrize("spec", SPECS)
def test_galois_agrees_with_the_kernel_on_patterns_that_fail_too(spec):
    code, rng = parse_code(spec), Random(1)
    assert cross_check(code) == code.verification
    packets = range(code.piece.reach)
    patterns = [{0, *rng.sample(packets, rng.randint(1, len(packets)))} for _ in range(25)]
    verdicts = [recovers_first_frames(code.piece, each) for each in patterns]
    assert verdicts == [has_full_rank(code.piece, each) for each in patterns]
    assert not all(verdicts)


def test_measurements_and_bounds():
    assert measure(parse_code("ms:B=11,T=12")) == Measured(11, 1, exhaustive=True)
    assert measure(parse_code("midas:N=2,B=9,T=12")) == Measured(9, 3, exhaustive=True)
    optimal = parse_code("optimal:N=4,B=8,T=12")
    assert bound_for(optimal).rate == optimal.rate
    for burst in range(1, 20):
        assert parse_code(f"reshaped:M=5,B={burst},T=3").rate == burst_capacity(5, burst, 3)
