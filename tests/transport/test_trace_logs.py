"""The logs of ping, fping, irtt and SRT, tables of round trips, and bare numbers."""

import gzip
from itertools import accumulate
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midaslink.fec import ConfigError
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.traces import parse_bytes, parse_trace, read_trace

from support import logs
from support.logs import lost_in

quick = settings(max_examples=30, deadline=None, derandomize=True)
round_trips = st.integers(1, 900)
links = st.lists(st.none() | round_trips, max_size=40).map(lambda link: [40, 41, *link, 42])
LINK = [40, 47, None, None, 59, None, 1]


def losses(link):
    return [rtt is None for rtt in link]


def held(link, share=0.5):
    """Seconds one way, where a lost sample keeps the one before."""
    kept = accumulate(link, lambda before, rtt: before if rtt is None else rtt)
    return pytest.approx([rtt * share / 1e3 for rtt in kept])


def column(*values):
    return "".join(f"{value}\n" for value in values)


@pytest.mark.parametrize("write", [logs.ping, logs.windows_ping, logs.fping, logs.irtt])
@quick
@given(links)
def test_a_log_gives_back_its_link(write, link):
    trace = parse_trace(write(link))
    assert lost_in(trace) == losses(link)
    assert list(trace.delays) == held(link, 0.25 if write is logs.irtt else 0.5)
    assert trace.interval == (1 if write is logs.windows_ping else 0.01)


@pytest.mark.parametrize("write", logs.WRITERS)
def test_a_log_that_is_cut_anywhere_gains_no_loss(write):
    text = write([40, 41, 42, 43])
    for cut in range(text.index("42"), len(text)):
        assert parse_trace(text[:cut]).lost == 0, text[:cut]


def test_an_outage_lasts_as_long_as_the_stamps_show():
    """iputils slows from 2 ms to 10 ms while replies are missing."""
    times = list(accumulate([0.002] * 101 + [0.01] * 6 + [0.002] * 99))
    trace = parse_trace(logs.ping([0.02] * 100 + [None] * 6 + [0.02] * 100, times))
    assert (trace.interval, trace.pattern.bursts) == (0.002, (range(100, 130),))
    assert len(trace.delays) == 230
    assert "206 samples were laid out" in trace.notes[0]


@pytest.mark.parametrize("paces", [(0.01, 0.2), (0.2, 0.01)])
def test_a_log_of_two_paces_takes_the_finer(paces):
    link = ([30] * 30 + [None] + [30] * 29) * 2
    trace = parse_trace(logs.ping(link, list(accumulate([paces[0]] * 60 + [paces[1]] * 60))))
    assert trace.interval == 0.01
    assert [len(burst) / 100 for burst in trace.pattern.bursts] == list(paces)
    assert trace.pattern.length == pytest.approx(1260, abs=20)


@pytest.mark.parametrize(
    "stamp",
    [
        lambda n, rng: n / 5 + rng.uniform(0, 0.04),
        lambda n, rng: n // 5,
        lambda n, rng: n / 5 + 3600 * (n > 100),
        lambda n, rng: n / 5 - 3600 * (n > 100),
    ],
    ids=["jitter", "whole seconds", "suspended", "clock set back"],
)
def test_stamps_that_do_not_show_another_pace_change_nothing(stamp):
    rng, link = Random(1), [None if n % 17 in (15, 16) else 30 for n in range(300)]
    assert lost_in(parse_trace(logs.ping(link, [stamp(n, rng) for n in range(300)]))) == losses(
        link
    )


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("PING ::1(::1) from ::1 lo: 56 data bytes", 1),
        ("PING ::1(::1) from ::1 : 56 data bytes", 1),
        ("PING ::1 (::1) 56 data bytes", 1),
        ("PATTERN: 0xff\nPING a (192.0.2.1) from 192.0.2.2 eth0: 56(84) bytes of data.", 1),
        ("PING a (192.0.2.1): 56 data bytes, id 0x1 = 1", 0),
        ("PING a (192.0.2.1) from 192.0.2.2: 56 data bytes", 0),
        ("PING6(56=40+8+8 bytes) ::1 --> ::1", 0),
    ],
)
def test_a_header_tells_the_first_number(header, first):
    reply = f"64 bytes from ::1: icmp_seq={first + 1} ttl=64 time=1 ms"
    assert lost_in(parse_trace(column(header, reply))) == [True, False]


def test_a_long_gap_takes_no_memory_for_delays():
    trace = parse_trace("seq,rtt\n1,40\n900000000,40\n")
    assert (trace.delays, trace.lost) == (None, 899_999_998)
    assert "delays are left out" in trace.notes[-1]


@pytest.mark.parametrize("language", logs.WINDOWS)
def test_windows_ping_in_any_language_and_code_page(language):
    text, page = logs.windows_ping(LINK, language).replace("\n", "\r\n"), logs.WINDOWS[language][-1]
    misread = text.encode(page).decode("cp437")  # by PowerShell, before it saved it
    for data in (text.encode(page), text.encode(), text.encode("utf-16"), misread.encode("utf-16")):
        trace = parse_bytes(data)
        assert (lost_in(trace), list(trace.delays)) == (losses(LINK), held(LINK))
    for link in ([None] * 30 + [40], [None] * 2):
        assert lost_in(parse_bytes(logs.windows_ping(link, language).encode(page))) == losses(link)


def test_windows_ping_with_prompts_breaks_and_several_runs():
    run = logs.windows_ping(LINK)
    assert lost_in(parse_trace(f"C:\\>ping a\n{run}Control-C\n^C\nC:\\>ping a\n{run}")) == losses(
        LINK * 2
    )
    resumed = f"{run}Control-Break\nRequest timed out.\n{run.splitlines()[2]}\n"
    assert lost_in(parse_trace(resumed)) == losses([*LINK, None, 40])
    assert lost_in(parse_bytes(run.encode("utf-16")[:-1])) == losses(LINK)


@pytest.mark.parametrize("form", ["5/3/2024 11:59:{:02} PM - ", "03.05.2024 23:59:{:02} "])
def test_windows_ping_with_stamps_shows_how_long_a_time_out_took(form):
    lines = logs.windows_ping([40, 40, None, 40, 40]).splitlines()[1:7]
    text = column(*map("{}{}".format, map(form.format, (0, 0, 1, 6, 7, 8)), lines))
    assert parse_trace(text).pattern.bursts == (range(2, 7),)


def test_fping_of_several_hosts():
    hosts = (
        logs.fping([None] * 7, "::1"),
        logs.fping(LINK, "10.0.0.1"),
        logs.fping([9], "10.0.0.11"),
    )
    text = column(*sorted("".join(hosts).splitlines(), key=lambda line: ("xmt" in line, line)))
    assert lost_in(parse_trace(text)) == losses(LINK)
    assert "10.0.0.11 (1 received); ::1 (0 received)" in parse_trace(text).notes[0]
    assert parse_trace(text, stream="::1").lost == 7
    assert parse_trace(text, stream=".11").pattern.length == 1
    with pytest.raises(ConfigError, match=r"no stream named like 'b', only 10\.0\.0\.1 "):
        parse_trace(text, stream="b")


def test_fping_in_its_other_forms():
    plain = logs.fping(LINK, stamped=False)
    lines = plain.splitlines()[:7]
    noise = [
        "192.0.2.1 : duplicate for [1], 64 bytes, 50.1 ms",
        "ICMP Host Unreachable from 192.0.2.7 for ICMP Echo sent to 192.0.2.1",
    ]
    listed = "192.0.2.1 : 40.0 47.0 - - 59.0 - 1.00"
    older = [line for line in lines if "timed out" not in line]
    for form in (lines[:2] + noise + lines[2:], older, [listed], [*lines, listed]):
        trace = parse_trace(column(*form))
        assert (lost_in(trace), list(trace.delays)) == (losses(LINK), held(LINK))
        assert trace.interval is None
    for twice in (plain * 2, column(*lines) * 2):
        assert lost_in(parse_trace(twice)) == losses(LINK * 2)


@pytest.mark.parametrize(
    ("fate", "lost"), [("true_up", [3, 0, 3]), ("true_down", [0, 3, 3]), ("true", [3, 3, 3])]
)
def test_irtt_tells_the_ways_apart(fate, lost):
    traces = [parse_trace(logs.irtt(LINK, fate, indent=4), None, w) for w in (None, "down", "both")]
    assert [trace.lost for trace in traces] == lost
    assert [trace.delays[0] for trace in traces] == pytest.approx([0.01, 0.03, 0.02])


@pytest.mark.parametrize("offset", [-5000, 5000])
def test_irtt_between_clocks_that_disagree(offset):
    trace = parse_trace(logs.irtt([40, 80], offset=offset))
    assert list(trace.delays) == pytest.approx([0.02, 0.03])
    assert "clocks disagree" in trace.notes[1]


@quick
@given(st.lists(st.tuples(st.integers(0, 50), st.integers(20, 300)), max_size=9), st.booleans())
def test_a_tables_missing_rows_were_lost(bursts, at_reply):
    link = [40, 43, 47, 41]
    for size, rtt in bursts:
        link += [None] * size + [rtt, rtt + 3, rtt + 7]
    trace = parse_trace(logs.table(link, at_reply=at_reply))
    assert (lost_in(trace), trace.interval) == (losses(link), 0.01)
    assert list(trace.delays) == held(link)


@pytest.mark.parametrize(
    "text",
    [
        "timestamp,relative,rtt\n1.7E+09,0,40\n1.7E+09,0.5,40\n1.7E+09,1.5,60\n1.7E+09,2,40\n",
        "Time (ms);RTT [s]\n0;0,04\n500;0,04\n1000;\n1500;0,06\n2000;0,04\n",
        "t\tdelay_us\n0\t20000\n0.5\t20000\n1\t\n1.5\t30000\n2\t20000\n",
        "ts,latency\n1700000000000,40 ms\n1700000000500,40\n1700000001500,60\n1700000002000,40\n",
        "time rtt\n23:59:59 40\n23:59:59.5 40\n0:00:00 timeout\n0:00:00.5 60\n0:00:01 40\n",
        "date,ping\n2024-05-03T10:00:00Z,40\n2024-05-03T12:00:00.5+02:00,40\n"
        "2024-05-03 10:00:01.5,60\n2024-05-03 10:00:02,40\n",
        "seq,time,rtt\n7,0,40\n8,0.5,40\n9,1,-1\n10,1.5,60\n11,2,40\n",
        "time,rtt,lost\n0,40,0\n0.5,40,0\n1,0,1\n1.5,60,0\n2,40,0\n",
        "time,kind,status,rtt\n0,ping,ok,40\n0.5,ping,ok,40\n1,ping,,lost\n1.5,,,60\n2,,,40\n",
        "time,rtt\n2,40\n1.5,60\n0.5,40\n0,40\n",
    ],
)
def test_a_table_in_any_units_and_spelling(text):
    trace, link = parse_trace(text), [40, 40, None, 60, 40]
    assert (lost_in(trace), list(trace.delays), trace.interval) == (losses(link), held(link), 0.5)


def test_rows_that_come_slower_or_unevenly_are_no_losses():
    rng = Random(1)
    for gaps in ([0.01] * 50 + [0.1] * 50, [rng.uniform(0.1, 1) for _ in range(99)], [0, 0, 1] * 9):
        trace = parse_trace(column("time,rtt", *(f"{time},40" for time in accumulate(gaps))))
        assert trace.lost == 0
        assert any("pace changes" in note or "uneven" in note for note in trace.notes)


def test_a_table_of_losses_is_read_even_if_its_delays_cannot_be():
    trace = parse_trace("lost,rtt\n0,fast\n1,\n")
    assert (lost_in(trace), trace.delays) == ([False, True], None)
    assert "delays are left out, since line 2" in trace.notes[0]
    assert lost_in(parse_trace("seq,rtt\n1,#DIV/0!\n2,\n3,40\n")) == [False, True, False]


def test_a_ping_log_may_come_from_a_terminal_or_a_web_page():
    text = logs.ping(LINK).replace(" ", "\xa0").replace("\n", "\x1b[0m\n\x1b[1;32m")
    assert lost_in(parse_trace(text)) == losses(LINK)


@quick
@given(st.lists(st.integers(0, 30), max_size=50))
def test_numbers_that_rise_are_capacity(gaps):
    slots = list(accumulate([0, 1, 0, *gaps, *[2] * 9]))
    trace = parse_trace(column(*slots))
    assert (list(trace.slots), trace.lost, trace.delays) == (slots, 0, None)
    assert trace.pattern.length * trace.interval == pytest.approx(slots[-1] / 1e3)


@quick
@given(st.lists(st.integers(2, 900), min_size=7, max_size=18))
def test_numbers_that_rise_and_fall_are_delays(values):
    delays = [10, 30, 20.5, *values]
    trace = parse_trace(column(*delays))
    assert (list(trace.delays), trace.lost, trace.slots) == (held(delays, 1), 0, None)


def test_a_heading_settles_what_numbers_are():
    assert "if they are delays" in parse_trace(column(10, 11, 10)).notes[0]
    assert list(parse_trace(column("delay_ms", 10, 11)).delays) == [0.01, 0.011]
    assert list(parse_trace(column("rtt_ms", *range(20, 40))).delays) == held(range(20, 40))
    assert lost_in(parse_trace(column("Ping", 0, 1))) == [False, True]


@pytest.mark.parametrize(
    "text",
    [
        logs.srt([(100, 2, 2), (100, 3, 3), (100, 1, 1)]),
        logs.srt([(100, 2, 2), (200, 5, 5), (300, 6, 6)]),
        logs.srt([(102, 2, 2), (102, 2, 2)], sender=True),
    ],
)
def test_srts_statistics_are_refused_with_what_they_show(text):
    with pytest.raises(ConfigError, match=r"SRT's statistics.*bursts are unknown") as refusal:
        parse_trace(text)
    assert (line := str(refusal.value).split("'")[-2]) == "delay 24.1ms loss 2%"
    assert parse_netem(line).delay == pytest.approx(0.0241)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("64 Bytes von a: icmp_seq=1 ttl=64 Zeit=0.03 ms\n" * 3, "line 3.*LC_ALL=C"),
        (logs.windows_ping(LINK).replace("out.", "out.\nLunch break"), "counts 7 requests, but 8"),
        (logs.windows_ping(LINK).replace("time=59ms ", ""), "line 7.*not a line that Windows"),
        ("a : xmt/rcv/%loss = 9/9/0%\n", "without -q"),
        (logs.fping(LINK) + "what\n", "line 10.*fping"),
        ('{"end": {}}', "JSON, but lacks the list of round_trips"),
        (logs.irtt(LINK).replace('"seqno": 1', '"seqno": 1,'), "not valid JSON"),
        (logs.irtt(LINK).replace('"seqno": 1', '"seqno": "a"'), "round trip 2 lacks"),
        ("time,rtt\n0,40\n1,slow\n", "line 3.*'slow' in the column of delays"),
        ("time,rtt\n0,40\nlater,40\n", "line 3.*'later' in the column of times"),
        ('time,rtt\n0,"1,234"\n', "line 2.*decimal mark"),
        ("time;rtt\n0;1,5\n1;1.234\n", "line 3.*decimal mark"),
        ("time_ms;rtt\n500;40\n1.000;40\n1.500;40\n", "line 3.*decimal mark"),
        ("timestamp,relative,rtt\n1700000000,0,40\nTotal,9,80\n", "line 3.*'Total'"),
        (logs.fping(LINK).replace("bytes", "BYTES", 1), "line 1.*fping"),
        ("time,rtt\n45415.50000,40\n45415.50001,40\n", "not in seconds"),
        (column(*[20] * 20, *[40] * 20), "too few different numbers"),
        (column(*range(2, 99), 5), "line 98.*is before"),
        (column(*[0, 1] * 20, 2), "line 41"),
        (column(*[20, 30] * 20, "oops"), "line 41.*not a number"),
    ],
    ids=lambda value: value[:24],
)
def test_a_refusal_names_its_cause(text, cause):
    with pytest.raises(ConfigError, match=cause):
        parse_trace(text)


def test_a_setting_that_does_not_apply_is_refused():
    with pytest.raises(ConfigError, match="a ping log, which has no streams"):
        parse_trace(logs.ping(LINK), stream="a")
    with pytest.raises(ConfigError, match="a log of fping, so what a 1 means cannot be set"):
        parse_trace(logs.fping(LINK), "lost")


def test_gzip_is_unpacked_up_to_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("midaslink.transport.traces.files.MAX_BYTES", 10_000)
    (file := tmp_path / "trace").write_bytes(packed := gzip.compress(logs.irtt(LINK).encode()))
    assert lost_in(read_trace(file)) == losses(LINK)
    bomb = gzip.compress(bytes(10**6))[:-8]  # its damaged end is never reached
    for data, cause in [(bomb, "unpacked, it is over the limit"), (packed[:-9], "cut off")]:
        file.write_bytes(data)
        with pytest.raises(ConfigError, match=cause):
            read_trace(file)
