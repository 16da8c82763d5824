from itertools import groupby

import pytest

from midaslink.fec import ConfigError
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment


def pattern(line, packets=200_000):
    """True for each lost packet."""
    link = Impairment(parse_netem(f"{line} limit 1000000"))
    return [not link.push(b"", None, 0) for _ in range(packets)]


def mean_burst(losses):
    lengths = [len(list(run)) for lost, run in groupby(losses) if lost]
    return sum(lengths) / len(lengths)


@pytest.mark.parametrize(
    ("line", "rate", "burst"),
    [
        ("loss 5%", 0.05, 1 / 0.95),
        ("loss random 20", 0.2, 1.25),
        ("loss gemodel 2% 25%", 2 / 27, 4),
        ("loss gemodel 10%", 0.1, 1 / 0.9),
        ("loss gemodel 5% 5% 30% 10%", 0.2, None),
        ("loss fritchman 4 1% 50%", 8 / 108, 8),
        ("loss fritchman 4 1% 50% 3%", (8 + 3) / 108, None),
    ],
)
def test_a_loss_model_matches_its_closed_form(line, rate, burst):
    losses = pattern(f"{line} seed 1")
    assert sum(losses) / len(losses) == pytest.approx(rate, rel=0.05)
    assert burst is None or mean_burst(losses) == pytest.approx(burst, rel=0.05)


def test_the_extremes():
    assert not any(pattern("loss 0", 100) + pattern("loss gemodel 50% 50% 0% 0%", 100))
    assert all(pattern("loss 100%", 100))
    assert pattern("loss gemodel 100% 100%", 4) == [False, True, False, True]


def test_a_seed_fixes_the_pattern_whatever_else_happens():
    first = pattern("loss 10% seed 4", 500)
    assert first == pattern("seed 4 delay 5ms 2ms loss 10%", 500)
    assert first != pattern("loss 10% seed 5", 500)


def test_outages_have_the_lengths_and_gaps_asked_for():
    link = Impairment(parse_netem("outage 10ms 70ms every 300ms 1200ms limit 1000000 seed 1"))
    states = [not link.push(b"", None, tick / 1000) for tick in range(300_000)]
    runs = [len(list(run)) for _, run in groupby(states)][:-1]
    gaps, outages = runs[::2], runs[1::2]
    assert 10 <= min(outages) < 12 < 68 < max(outages) <= 70
    assert 300 <= min(gaps) < 320 < 1180 < max(gaps) <= 1200


def test_delay_and_limit():
    link = Impairment(parse_netem("delay 50ms limit 2"))
    assert [link.push(bytes([n]), n, n / 100) for n in range(3)] == [True, True, False]
    assert (link.pop(0.049), link.wake_at) == ([], 0.05)
    assert link.pop(1) == [(b"\0", 0), (b"\1", 1)]
    assert link.tally.overflowed == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("delay 50", "a time with a unit"),
        ("delay", "is missing"),
        ("loss 101%", "from 0% to 100%"),
        ("loss -1%", "from 0% to 100%"),
        ("loss 1% loss gemodel 1%", "given twice"),
        ("loss fritchman 0 1% 1%", "from 1 to 1,000"),
        ("loss fritchman 3 1%", "BETA is missing"),
        ("lose 1%", "'lose' is not an option"),
        ("outage 10ms 70ms", "needs a gap"),
        ("outage 70ms 10ms every 1s", "shortest outage before the longest"),
        ("outage 0 every 0", "at least 1ms"),
        ("seed x", "whole number"),
    ],
)
def test_a_bad_line_names_its_cause(line, cause):
    with pytest.raises(ConfigError, match=cause):
        parse_netem(line)
