"""Links that narrow, stall, change their delay, or drop large packets."""

from itertools import accumulate, count
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import DelayTrace, Netem, RateSteps, RateTrace

from support.traces import measured

HEADERS = 28
EPOCH = 12_345.678


def opened(netem):
    link = Impairment(parse_netem(netem).seeded(1) if isinstance(netem, str) else netem)
    link.start(EPOCH)
    return link


def cross(link, packets):
    """When each (time, IP size) arrives, or None. Times count from the link's start."""
    link = link if isinstance(link, Impairment) else opened(link)
    arrivals = {}

    def drain(until):
        while (at := link.wake_at) <= until and at < inf:
            arrivals.update({number: at - EPOCH for _, number in link.pop(at)})

    for number, (time, size) in enumerate(packets):
        drain(EPOCH + time)
        link.push(bytes(size - HEADERS), number, EPOCH + time)
    drain(inf)
    return [arrivals.get(number) for number in range(len(packets))]


def near(times):
    return pytest.approx(times, abs=1e-7)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "my trace").write_text("10\n10\n40\n")
    return f"'{tmp_path}/my trace'"


def test_packets_share_the_slots_of_a_trace_and_it_repeats(file):
    packets = [(0, size) for size in (700, 800, 1500, 100, 1500, 3000)]
    assert cross(f"rate trace {file}", packets) == near([0.01, 0.01, 0.01, 0.04, 0.05, 0.08])


def test_an_idle_link_saves_nothing_up(file):
    assert cross(f"rate trace {file}", [(4.04, 1500)] * 2) == near([4.04, 4.05])
    assert cross("rate steps 1s 8kbit", [(9, 100)] * 2) == near([9.1, 9.2])


def test_a_trace_starts_where_asked(file):
    assert cross(f"rate trace {file} from 55ms", [(0, 1500)] * 2) == near([0.025, 0.035])
    assert cross(f"delay trace {file} from 2s every 1s", [(0, 99), (1, 99)]) == near([0.04, 1.01])


@given(
    st.lists(st.integers(0, 9), min_size=1, max_size=8).filter(any),
    st.lists(st.tuples(st.integers(0, 30), st.integers(HEADERS, 4000)), max_size=30),
)
def test_a_rate_trace_agrees_with_a_queue_that_is_served_slot_by_slot(gaps, offered):
    slots, times = list(accumulate(gaps)), list(accumulate(gap for gap, _ in offered))
    left, expected = [size for _, size in offered], []
    for ms in (lap * slots[-1] + slot for lap in count() for slot in slots):
        room = 1500
        while room and (head := len(expected)) < len(left) and times[head] <= ms:
            room, left[head] = max(room - left[head], 0), max(left[head] - room, 0)
            expected += [ms / 1000] * (not left[head])
        if len(expected) == len(left):
            break
    packets = [(ms / 1000, size) for ms, (_, size) in zip(times, offered, strict=True)]
    assert cross(Netem(capacity=RateTrace(slots)), packets) == near(expected)


def test_steps_carry_a_packet_across_their_edges_and_wait_out_a_closed_one():
    line = "rate steps 1s 8kbit 2s 0 1s 16kbit 1s 0mbit"
    sizes = 500, 1500, 1000, 250
    assert cross(line, [(0, size) for size in sizes]) == near([0.5, 3.5, 4, 5.25])


@given(
    st.lists(st.tuples(st.floats(1e-3, 9), st.sampled_from([0, 9e3, 7e6])), max_size=6).filter(
        lambda steps: any(rate for _, rate in steps)
    ),
    st.integers(1, 10**9),
)
def test_the_two_curves_of_steps_are_inverses(steps, total):
    capacity = RateSteps(steps)
    assert capacity.bytes_before(capacity.time_for(total)) == pytest.approx(total, rel=1e-4)


def test_the_bottleneck_comes_before_the_delay():
    assert cross("delay 500ms rate steps 100ms 8mbit 900ms 0", [(0, 1000)]) == near([0.501])


@pytest.mark.parametrize("rate", ["8mbit", "steps 1s 8mbit"])
def test_a_byte_limit_counts_headers_and_only_what_waits(rate):
    link = opened(f"delay 1s rate {rate} limit 2000b")
    packets = [(0, 1000), (0, 1001), (0, 1000), (0, 28), (0.0015, 1000), (0.0015, 1000)]
    assert cross(link, packets) == near([1.001, None, 1.002, None, 1.003, None])
    assert link.tally.overflowed == 3


@pytest.mark.parametrize(
    ("limits", "kept"), [("", 1000), ("limit 150000b", 1500), ("limit 150000b limit 1200", 1200)]
)
def test_a_byte_limit_replaces_only_the_default_packet_limit(limits, kept):
    assert 2000 - cross(f"rate steps 1s 1mbit {limits}", [(0, 100)] * 2000).count(None) == kept


@pytest.mark.parametrize(
    ("size", "expected"), [("280kb", 286_720), ("1.5M", 3 << 19), ("8kbit", 1024), ("9b", 9)]
)
def test_sizes_are_those_of_tc(size, expected):
    assert parse_netem(f"rate 1mbit limit {size}").byte_limit == expected


def test_a_delay_trace_adds_to_the_delay_and_keeps_the_order(file):
    packets = [(time, 100) for time in (0, 0.02, 0.03, 0.061)]
    assert cross(f"delay 1s delay trace {file}", packets) == near([1.01, 1.06, 1.06, 1.071])


def test_a_delay_trace_is_read_as_the_packet_leaves_the_queue():
    netem = Netem(rate=8000, delay_trace=DelayTrace([0.1, 0.2], step=1))
    assert cross(netem, [(0, 1500)]) == near([1.7])


def test_the_way_back_has_the_lowest_delay_and_no_queue(file):
    there = f"delay 5ms delay trace {file} rate trace {file} stall 1s every 1s mtu 99 limit 1kb"
    assert parse_netem(there).way_back() == Netem(delay=0.015)


def test_a_stall_holds_packets_and_then_releases_them():
    packets = [(time, 1000) for time in (0.5, 1.1, 1.2, 1.3, 2.3)]
    assert cross("stall 250ms every 1s", packets) == near([0.5, 1.25, 1.25, 1.3, 2.5])
    assert cross("stall 250ms every 1s limit 1kb", packets)[2] is None


def test_a_stall_also_stops_what_is_already_queued():
    arrivals = cross("stall 1s every 1s rate 80kbit", [(0.75, 1000)] * 5)
    assert arrivals == near([0.85, 0.95, 2, 2.1, 2.2])


@given(
    st.sampled_from(["", "rate 300kbit", "rate steps 30ms 0 70ms 1mbit"]),
    st.lists(st.tuples(st.floats(0, 0.05), st.integers(HEADERS, 1500)), max_size=60),
    st.integers(0, 99),
)
def test_stalls_lose_nothing_keep_the_order_and_let_nothing_out(rate, offered, seed):
    netem = parse_netem(f"stall 5ms 80ms every 1ms 90ms {rate} seed {seed}")
    times = list(accumulate(gap for gap, _ in offered))
    arrivals = cross(netem, list(zip(times, (size for _, size in offered), strict=True)))
    assert arrivals == sorted(arrivals)
    assert all(at > sent - 1e-7 for at, sent in zip(arrivals, times, strict=True))
    for begin, end in netem.stalls.blackouts(netem.random("stall")):
        if begin > max(arrivals, default=0):
            break
        assert not [at for at in arrivals if begin + 1e-7 < at < end - 1e-7]


def test_jitter_does_not_reorder_behind_a_rate_and_reorder_skips_only_the_delay():
    packets = [(number / 1000, 100) for number in range(200)]
    arrivals = cross("delay 50ms 40ms rate steps 1s 9mbit", packets)
    assert arrivals == sorted(arrivals)
    line = "delay 1s reorder 100% gap 2 rate steps 1s 8kbit"
    assert cross(line, [(0, 100)] * 2) == near([1.1, 0.2])


def test_a_packet_that_would_wait_for_hours_is_refused_at_once():
    assert cross("rate steps 1s 1bit stall 1ms every 1ms", [(0, 1500)]) == [None]


def test_packets_over_the_mtu_vanish_and_are_counted():
    link = opened("mtu 1280")
    assert cross(link, [(0, 1280), (0, 1281)]) == [0, None]
    assert (link.tally.effects()["oversized"], link.tally.lost) == (1, 0)


def test_after_a_change_the_queue_is_still_there_and_the_new_steps_begin():
    link = opened("rate steps 1s 8kbit limit 2kb")
    link.push(bytes(1000 - HEADERS), "old", EPOCH)
    link.change(parse_netem("rate steps 1s 80kbit 1s 0 limit 2kb"))
    assert cross(link, [(0.5, 1000), (0.5, 1000), (1.6, 1000)]) == near([1.1, None, 2.6])
    link.change(parse_netem(""))
    assert cross(link, [(3, 1000)]) == near([3])


@pytest.mark.parametrize(
    "line",
    ["rate trace {}", "rate steps 1s 1mbit", "delay trace {}", "stall 1s every 1s", "mtu 99"],
)
def test_erasures_do_not_claim_to_tell_all(line, file):
    assert not parse_netem(line.format(file)).only_erases


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rate trace", "file is missing"),
        ("rate trace absent.txt", "cannot read the rate trace absent.txt"),
        ("rate trace {} from", "time after from is missing"),
        ("rate trace {} from 1e99s", "limit of a week"),
        ("rate trace {} rate 1mbit", "rate is given twice"),
        ("rate steps", "need times and rates"),
        ("rate steps 1s 1mbit 2s", "last step's rate is missing"),
        ("rate steps 1mbit 1s", "not a time"),
        ("rate steps 0 1mbit", "time above zero"),
        ("rate steps 1s 0", "one step must have a rate"),
        ("limit 9kb", "needs a rate or a stall"),
        ("rate 1mbit limit 9kib", "a size such as"),
        ("rate 1mbit limit 1gb", "from 1b to 256mb"),
        ("rate 1mbit limit 1kb limit 2kb", "limit in bytes is given twice"),
        ("delay trace {0} delay trace {0}", "delay trace is given twice"),
        ("delay trace {} every 0", "at least 0.1ms"),
        ("delay trace {} every 1s every 2s", "every is given twice"),
        ("stall 1s", "stall needs a gap"),
        ("mtu 27", "from 28 to 65,535"),
    ],
)
def test_a_bad_line_names_its_cause(line, cause, file):
    with pytest.raises(ConfigError, match=cause):
        parse_netem(line.format(file))


@pytest.mark.parametrize(
    ("kind", "values"),
    [(RateTrace, []), (RateTrace, [0]), (RateTrace, [5, 4]), (DelayTrace, []), (DelayTrace, [-1])],
)
def test_a_trace_made_in_code_is_checked_too(kind, values):
    with pytest.raises(ConfigError, match="trace"):
        kind(values)


def test_a_full_queue_drains_at_the_rate_of_a_real_recording():
    path = measured("capacity/Verizon-LTE-short.up")
    slots = [int(line) / 1000 for line in path.read_text().split()[:5000]]
    assert cross(f"rate trace {path} limit 10mb", [(0, 1500)] * 5000) == near(slots)
