"""The codes' promises, with real bytes, through the public encoder and decoder."""

from functools import cache
from itertools import combinations
from random import Random

import pytest

from midaslink.fec import Decoder, Encoder, parse_code


@cache
def encoded(spec):
    code, rng = parse_code(spec), Random(spec)
    encoder, slots = Encoder(code), 4 * (code.delay + 1)
    frames = [rng.randbytes(rng.randint(0, 600 * code.family.M)) for _ in range(slots)]
    return frames, [packet for frame in frames for packet in encoder.encode(frame)]


def repaired_in_time(spec, lost):
    """Whether each frame whose deadline falls inside the stream is back by then, byte for byte."""
    family, (frames, packets) = parse_code(spec).family, encoded(spec)
    decoder, on_time = Decoder(spec), set()
    end = min(max(lost, default=0) // family.M + 2 * family.delay + 1, len(frames))
    for number, packet in enumerate(packets[: end * family.M]):
        for index, data in [] if number in lost else decoder.decode(packet):
            assert data == frames[index]
            if number // family.M <= index + family.delay:
                on_time.add(index)
    return on_time >= set(range(end - family.delay))


def bursts(spec, length):
    """At every offset, both at the very start and once the window is full."""
    family = parse_code(spec).family
    window = family.M * (family.delay + 1)
    for start in (*range(family.M), *range(window, window + family.M)):
        yield range(start, start + length)


MIDAS = ["midas:N=2,B=3,T=4", "midas:N=2,B=3,T=5", "midas:N=2,B=9,T=12"]
RESHAPED = [
    f"reshaped:M={M},B={B},T={T}"
    for M, B, T in [(2, 3, 3), (4, 6, 1), (4, 7, 1), (20, 50, 4), (40, 58, 2), (5, 3, 2)]
]
OTHERS = [
    "ms:B=11,T=12",
    "ms:B=5,T=3,M=3",
    "ms:B=4,T=4",
    "midas:N=3,B=5,T=3,M=3",
    "midas:N=2,B=3,T=5,split=2",
    "midas-mds:N=2,B=3,T=5",
    "midas-mds:N=2,B=4,T=3,M=2,W=6",
    "ms-mds:B=11,T=12",
    "erlc:k=12,n=23,T=12,delta=10",
    "optimal:N=2,B=10,T=12",
    "optimal:N=3,B=5,T=6",
    "smds:k=2,n=3,T=8",
    "smds:k=3,n=5,T=2,M=3",
    "reshaped:M=4,B=5,T=3,N=2",
    "reshaped:M=3,B=7,T=3,N=2",
]


@pytest.mark.parametrize("spec", MIDAS + RESHAPED + OTHERS)
def test_every_burst_is_repaired(spec):
    for length in range(1, parse_code(spec).family.promise.burst + 1):
        assert all(repaired_in_time(spec, burst) for burst in bursts(spec, length))


@pytest.mark.parametrize("spec", MIDAS + OTHERS)
def test_every_pattern_of_isolated_losses_is_repaired(spec):
    family = parse_code(spec).family
    window = family.M * (family.delay + 1)
    for count in range(1, family.promise.isolated + 1):
        for start in (0, window):
            patterns = combinations(range(start, start + window), count)
            assert all(repaired_in_time(spec, pattern) for pattern in patterns)


@pytest.mark.parametrize("spec", ["midas:N=2,B=9,T=12", "reshaped:M=20,B=50,T=4"])
def test_a_burst_of_one_more_fails_somewhere(spec):
    length = parse_code(spec).family.promise.burst + 1
    assert not all(repaired_in_time(spec, burst) for burst in bursts(spec, length))


def test_the_robust_reshaped_code_repairs_what_the_plain_one_cannot():
    rng = Random(5)
    patterns = [{*rng.sample(range(14), 3), *rng.sample(range(106, 120), 2)} for _ in range(150)]
    assert all(repaired_in_time("reshaped:M=40,B=53,T=2,N=5", each) for each in patterns)
    assert all(
        repaired_in_time("reshaped:M=40,B=53,T=2,N=5", burst)
        for burst in bursts("reshaped:M=40,B=53,T=2,N=5", 53)
    )
    assert not all(repaired_in_time("reshaped:M=40,B=53,T=2", each) for each in patterns)


def test_a_repair_in_the_right_order_survives_a_burst_inside_a_slot():
    spec = "reshaped:M=20,B=110,T=5"
    assert all(repaired_in_time(spec, burst) for burst in bursts(spec, 110))


def test_bursts_may_follow_each_other_after_a_window():
    assert repaired_in_time("midas:N=2,B=9,T=12", {*range(3, 12), *range(24, 33)})


def test_reed_solomon_repairs_any_losses_up_to_its_parities_in_each_block():
    frames = [bytes([index]) * index for index in range(12)]
    encoder = Encoder("rs:k=4,n=7")
    slots = [encoder.encode(frame) for frame in frames]
    assert list(map(len, slots)) == [1, 1, 1, 4] * 3

    def decoded(lost):
        decoder, packets = Decoder("rs:k=4,n=7"), enumerate(p for slot in slots for p in slot)
        return dict(f for n, packet in packets if n % 7 not in lost for f in decoder.decode(packet))

    assert all(decoded(lost) == dict(enumerate(frames)) for lost in combinations(range(7), 3))
    assert not any(len(decoded(lost)) == 12 for lost in combinations(range(7), 4))
