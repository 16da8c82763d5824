"""Lines that `tc` takes or prints, and the effects that follow the kernel's code."""

from collections import Counter
from contextlib import suppress
from math import inf
from random import Random
from statistics import correlation, mean, stdev

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment

HEADERS = 28
STATISTICS = """
 Sent 5236 bytes 54 pkt (dropped 1, overlimits 0 requeues 0)
 rate 8bit 0pps backlog 0b 0p requeues 0
"""
COMMAND = "tc qdisc add dev eth0 root netem"


def arrivals(line, times, size=100):
    """When the packets that are sent at these times come out, by their number."""
    link, out = Impairment(parse_netem(line).seeded(1)), {}

    def drain(until):
        while (at := link.wake_at) <= until and at < inf:
            out.update({number: at for _, number in link.pop(at)})

    for number, time in enumerate(times):
        drain(time)
        link.push(bytes(size - HEADERS), number, time)
    drain(inf)
    return [out.get(number) for number in range(len(times))]


@pytest.mark.parametrize(
    ("pasted", "plain"),
    [
        (
            "qdisc netem 8001: root refcnt 2 limit 1000 delay 100ms  10ms 25%",
            "limit 1000 delay 100ms 10ms 25%",
        ),
        (
            "qdisc netem 10: dev netem parent 1:1 limit 9 delay 1e+03ms reorder 25% seed 7 gap 5",
            "limit 9 delay 1s reorder 25% gap 5 seed 7",
        ),
        (
            f"$ tc -s qdisc show\nqdisc noqueue 0: dev lo root refcnt 2 {STATISTICS}"
            f"qdisc netem 8001: dev eth0 root refcnt 9 limit 5 loss 1e-05% {STATISTICS}"
            f"qdisc fq_codel 0: dev eth1 parent :1 limit 10240p ecn drop_batch 64 {STATISTICS}",
            "limit 5 loss 0.00001%",
        ),
        ("loss gemodel p 1% r 10%", "loss gemodel 1% 10%"),
        ("loss gemodel p 1% r 10% 1-h 70% 1-k 0.1%", "loss gemodel 1% 10% 70% 0.1%"),
        ("loss gemodel 1% 1-k 2% 1-h 70%", "loss gemodel 1% 99% 70% 2%"),
        ("loss state p13 1%", "loss state 1%"),
        ("loss state p13 1% p31 2% p32 3% p23 4% p14 5%", "loss state 1% 2% 3% 4% 5%"),
        ("rate 5Mbit packetoverhead 20 cellsize 100 celloverhead -5", "rate 5mbit 20 100 -5"),
        ("rate 1205Kibit cellsize 48", "rate 1233920bit 0 48"),
        ("slot 0ns 800us packets 32 bytes 65536", "slot 0 0.8ms packets 32 bytes 64k"),
        ("slot distribution 10ms 2ms", "slot distribution normal 10ms 2ms"),
        ("loss 1% ecn ", "loss 1%"),
        ("lat 9ms 1ms dist normal dup 1%", "delay 9ms 1ms distribution normal duplicate 1%"),
        (f"{COMMAND} delay 9000 500 rate 8000 limit 10k", "delay 9ms 0.5ms rate 8kbit limit 10240"),
        (f"ip netns exec a {COMMAND} limit 100000000", "limit 1000000"),
        (f"tc qdisc del dev eth0 root\nsudo {COMMAND} loss 1% && ping a", "loss 1%"),
        (f"{COMMAND} rate 0 reorder 0% gap 0", ""),
    ],
)
def test_what_tc_takes_or_prints_is_read(pasted, plain):
    assert parse_netem(pasted) == parse_netem(plain)


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("loss 1% ecn", "ecn marks cannot be emulated"),
        ("slot distribution 10ms 2ms", "taking it as normal"),
        ("limit 2000000", "cut to 1,000,000"),
        ("qdisc netem 1: root limit 9\nqdisc tbf 2: parent 1:1 rate 1Mbit", "tbf qdisc is not"),
    ],
)
def test_what_is_not_emulated_draws_a_warning(line, warning, caplog):
    parse_netem(line)
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("qdisc tbf 1: root refcnt 2 rate 1Mbit", "no netem qdisc"),
        ("qdisc netem 1: dev a root limit 1\nqdisc netem 2: dev b root limit 2", "2 netem qdiscs"),
        ('[{"kind":"netem"}]', "without -j"),
        ("rate 50%", "device's speed cannot be emulated"),
        ("delay 9ms 1ms distribution experimental", "experimental.dist, cannot be emulated"),
        ("loss gemodel r 10%", "P is missing"),
        ("loss gemodel 1% p 2%", "p is given twice"),
        ("loss state p13", "value after p13 is missing"),
        ("rate 1mbit 0 48 -48", "cell's size"),
        ("slot 9ms 1ms", "shortest wait before the longest"),
        ("slot 2h", "limit of an hour"),
        ("slot 1ms 2ms 3", "not an option"),
        ("slot distribution normal 1ms", "jitter is missing"),
    ],
)
def test_a_bad_line_names_its_cause(line, cause):
    with pytest.raises(ConfigError, match=cause):
        parse_netem(line)


PERCENTS = st.integers(1, 500_000).map(lambda n: f"{n / 10_000:g}%")


@given(
    st.sampled_from([("gemodel", "p r 1-h 1-k"), ("state", "p13 p31 p32 p23 p14")]),
    st.lists(PERCENTS, min_size=5, max_size=5),
    st.tuples(st.integers(-99, 99), st.integers(0, 99), st.integers(0, 9)),
    st.sampled_from(["root refcnt 2", "dev eth0 root", "dev a parent 1:2", "root offloaded"]),
    st.sampled_from(["", STATISTICS]),
)
def test_a_listing_means_the_same_as_the_command_behind_it(model, shares, extras, place, tail):
    kind, names = model[0], model[1].split()
    typed = [*shares[: len(names)], "rate 5mbit", *map(str, extras)]
    printed = [f"{name} {share}" for name, share in zip(names, shares, strict=False)]
    labels = "packetoverhead", "cellsize", "celloverhead"
    printed += ["rate 5Mbit", *(f"{x} {n}" for x, n in zip(labels, extras, strict=True) if n)]
    listing = f"qdisc netem 80a1: {place} limit 7 loss {kind} {' '.join(printed)}{tail}"
    assert parse_netem(listing) == parse_netem(f"{COMMAND} limit 7 loss {kind} {' '.join(typed)}")


VOCABULARY = """qdisc netem dev root 1: Sent loss gemodel state p r 1-h p13 delay rate slot packets
bytes distribution normal cellsize limit ecn gap reorder 0 7 -99 1% 100% 0ns 3ms 1kb 9kbit"""


@given(st.lists(st.sampled_from(VOCABULARY.split()), max_size=9))
def test_any_words_are_refused_or_give_a_link_that_empties(words):
    with suppress(ConfigError):
        link = Impairment(parse_netem(" ".join(words)))
        kept = sum(link.push(b"x", None, tick / 1000) for tick in range(5))
        assert (len(link.pop(1e9)), link.wake_at) == (kept, inf)


def jitter_of(options):
    times = range(8000)
    delays = arrivals(f"delay 100ms 10ms {options}", times)
    return [at - time - 0.1 for at, time in zip(delays, times, strict=True)]


def test_correlated_jitter_keeps_its_whole_range():
    drawn = jitter_of("90%")
    fifths = Counter(int((each + 0.01) / 0.004) for each in drawn)
    assert fifths == pytest.approx(dict.fromkeys(range(5), 1600), rel=0.1)
    assert abs(correlation(drawn[1:], drawn[:-1])) < 0.05


@pytest.mark.parametrize("name", ["normal", "pareto", "paretonormal"])
def test_correlated_jitter_keeps_the_spread_of_a_table(name):
    plain, leaning = (jitter_of(f"{share} distribution {name}") for share in ("", "90%"))
    assert stdev(leaning) == pytest.approx(stdev(plain), rel=0.06)


def test_uncorrelated_jitter_keeps_its_seeded_pattern():
    rng = Random("delay 1")
    expected = [0.01 * (2 * rng.random() - 1) for _ in range(4)][1:]
    assert jitter_of("")[:3] == pytest.approx(expected)


@pytest.mark.parametrize("queue", ["", "limit 9kb"])
@pytest.mark.parametrize(("size", "charged"), [(80, 105), (81, 210)])
def test_a_rate_carries_whole_cells(size, charged, queue):
    assert arrivals(f"rate 8kbit 20 100 5 {queue}", [0], size) == pytest.approx([charged / 1000])


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("slot 10ms", [10, 10, 10, 22, 110]),
        ("slot 10ms packets 2", [10, 10, 20, 20, 110]),
        ("slot 10ms bytes 101", [10, 10, 20, 20, 110]),
        ("slot 10ms bytes 1", [10, 20, 30, 40, 110]),
        ("slot 10ms limit 2", [10, 10, None, 22, 110]),
        ("slot 10ms delay 5ms", [10, 10, 20, 20, 110]),
        ("slot 10ms delay 50ms", [60, 60, 60, 70, 160]),
        ("slot 10ms delay 1ms reorder 100% gap 2", [10, 1, 10, 12, 110]),
    ],
)
def test_slots_release_packets_in_bunches(line, expected):
    out = arrivals(line, [ms / 1000 for ms in (0, 1, 8, 12, 100)])
    assert [at and round(at * 1000) for at in out] == expected
    assert not parse_netem(line).only_erases


@pytest.mark.parametrize(
    ("waits", "spread"), [("4ms 16ms", 0.006 / 3**0.5), ("distribution normal 10ms 2ms", 0.002)]
)
def test_the_wait_for_a_slot_has_its_distribution(waits, spread):
    drawn = [at % 1 for at in arrivals(f"slot {waits}", range(3000))]
    assert (mean(drawn), stdev(drawn)) == pytest.approx((0.01, spread), rel=0.05)


@given(st.lists(st.floats(0, 0.05), max_size=40).map(sorted), st.integers(1, 4))
def test_slots_keep_the_order_and_their_size_and_lose_nothing(times, most):
    out = arrivals(f"delay 3ms slot 1ms 9ms packets {most}", times)
    assert out == sorted(out)
    assert all(at >= sent + 0.003 for at, sent in zip(out, times, strict=True))
    assert max(Counter(out).values(), default=0) <= most


def test_packets_that_wait_for_a_slot_survive_a_change():
    link = Impairment(parse_netem("slot 10ms packets 1"))
    for number in range(3):
        link.push(b"", number, 0)
    link.change(parse_netem(""))
    assert [number for _, number in link.pop(0.01)] == [0, 1, 2]
