import tracemalloc

import pytest

from midaslink.fec import ConfigError
from midaslink.transport.traces import parse_trace, read_trace
from midaslink.transport.traces.series import read_delays, read_slots

from support.traces import measured

LINUX = """\
PING example.net (192.0.2.1) 56(84) bytes of data.
[1700000000.050000] 64 bytes from 192.0.2.1: icmp_seq=1 ttl=63 time=50.0 ms
[1700000000.400000] no answer yet for icmp_seq=2
[1700000000.450000] From 192.0.2.7 icmp_seq=3 Destination Host Unreachable
[1700000000.850000] 64 bytes from 192.0.2.1: icmp_seq=5 ttl=63 time=50.0 ms
[1700000000.860000] 64 bytes from 192.0.2.1: icmp_seq=5 ttl=63 time=60.0 ms (DUP!)
[1700000000.900000] 64 bytes from 192.0.2.1: icmp_seq=4 ttl=63 time=300 ms
^C
--- example.net ping statistics ---
6 packets transmitted, 3 received, +1 duplicates, +1 errors, 50% packet loss, time 1000ms
rtt min/avg/max/mdev = 50.000/115.000/300.000/106.888 ms, pipe 2
"""
HEADER = LINUX.splitlines()[0] + "\n"
MACOS = """\
PING example.net (192.0.2.1): 56 data bytes
64 bytes from 192.0.2.1: icmp_seq=0 ttl=63 time=50.123 ms
Request timeout for icmp_seq 1
ping: sendto: No route to host
Request timeout for icmp_seq 2
92 bytes from 192.0.2.7: Destination Host Unreachable
Vr HL TOS  Len   ID Flg  off TTL Pro  cks      Src      Dst
 4  5  00 5400 1c2d   0 0000  3f  01 9a1b 192.0.2.2  192.0.2.1

Request timeout for icmp_seq 3
64 bytes from 192.0.2.1: icmp_seq=3 ttl=63 time=1050.123 ms
64 bytes from 192.0.2.1: icmp_seq=4 ttl=63 time=50.123 ms
Request timeout for icmp_seq 5
"""
SAMPLES = {
    "lines": "0\n1\n1\n0\n0\n1\n",
    "together": "011\n001",
    "spaced": "0, 1, 1, 0, 0, 1\n",
    "lost column": "time,lost\n0.0,0\n0.1,1\n0.2,1\n0.3,0\n0.4,0\n0.5,1\n",
    "received column": "Packet ID;Received\n7;TRUE\n8;FALSE\n9;FALSE\n10;TRUE\n11;TRUE\n12;FALSE\n",
    "both columns": "seq\tis_lost\n10\t0\n12\t1\n13\t0\n14\t0\n15\t1\n",
    "linux": LINUX,
    "macos": MACOS,
}


def bits(trace):
    lost = {number for burst in trace.pattern.bursts for number in burst}
    return "".join(str(int(number in lost)) for number in range(trace.pattern.length))


def replies(*numbers):
    return "".join(f"64 bytes from a: icmp_seq={n} ttl=9 time=1.0 ms\n" for n in numbers)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("utf-16-le"),
        lambda text: ("# a comment\n\n" + text.replace("\n", "  \n\n")).encode(),
        lambda text: ("Café to studio, 3 May\n" + text).encode("cp1252"),
        lambda text: text.replace(",", ";").encode() if "PING" not in text else text.encode(),
    ],
)
def test_every_format_however_it_was_saved(name, save, tmp_path):
    (tmp_path / "trace").write_bytes(save(SAMPLES[name]))
    assert bits(read_trace(tmp_path / "trace")) == "011001"


def test_a_spreadsheets_error_in_another_column_is_no_comment():
    assert bits(parse_trace("time,lost\n#N/A,1\n#VALUE!,0\n# a comment\n2,1 # another\n")) == "101"


def test_a_bare_one_is_assumed_to_mean_lost_unless_told():
    assert parse_trace("0010").ones_assumed
    told = parse_trace("0010", "received")
    assert (bits(told), told.ones_assumed) == ("1101", False)
    assert not parse_trace("lost\n0\n1\n").ones_assumed


def test_sequence_numbers_may_wrap_repeat_and_swap():
    assert bits(parse_trace("rtp_seq\n65533\n65535\n65534\n1\n1\n2\n")) == "000100"
    assert bits(parse_trace(replies(65534, 65535, 2, 1))) == "00100"
    assert bits(parse_trace("seq\n5\n50005\n")).count("1") == 49_999


def test_a_ping_log_gives_its_interval_from_stamps_or_from_its_summary():
    assert parse_trace(LINUX).interval == 0.2
    assert parse_trace(replies(1, 2) + LINUX.splitlines()[-2] + "\n").interval == 0.2
    assert parse_trace(MACOS).interval is None


def test_a_ping_log_may_start_with_losses_be_cut_anywhere_and_hold_several_runs():
    assert bits(parse_trace(HEADER + replies(3, 4))) == "1100"
    last = replies(1234)
    for cut in range(len(last) - 1):
        assert bits(parse_trace(replies(1232, 1233) + last[:cut])) == "00"
    assert bits(parse_trace(LINUX + MACOS)) == "011001" * 2


def upto(first, last):
    return replies(*(number % 65536 for number in range(first, last + 1)))


def unanswered(first, last):
    return "".join(f"no answer yet for icmp_seq={n}\n" for n in range(first, last + 1))


def stamped(*numbers, since=1_700_000_000):
    return "".join(f"[{since + n / 100:.6f}] {replies(n % 65536)}" for n in numbers)


def summary(sent, received):
    return f"{sent} packets transmitted, {received} received, 0% packet loss, time 9990ms\n"


PING_LOGS = {
    "a very late reply": (HEADER + upto(1, 99) + upto(101, 1299) + upto(100, 100), 0, 1299),
    "a very late duplicate": (upto(1, 1200) + replies(5).replace("\n", " (DUP!)\n"), 0, 1200),
    "a stall": (HEADER + upto(1, 99) + unanswered(100, 1199) + upto(100, 1300), 0, 1300),
    "two runs": (upto(1, 2000) + upto(1, 6) + upto(8, 2000), 1, 4000),
    "two short runs": (upto(1, 5) + replies(1, 2, 4, 5), 1, 10),
    "a run after a long one": (upto(40_000, 40_009) + upto(1, 10), 0, 20),
    "a run after a summary": (upto(1, 3) + summary(3, 3) + replies(2, 3) + summary(3, 2), 1, 6),
    "the end of a run": (upto(501, 1000) + summary(1000, 1000), 0, 500),
    "an end with losses": (upto(501, 997) + summary(1000, 990), 3, 500),
    "an end past the wrap": (upto(70_001, 70_008) + summary(70_010, 70_008), 2, 10),
    "an end on macOS": (upto(5, 8) + "10 packets transmitted, 9 packets received, 10%\n", 1, 5),
    "a long outage": (HEADER + replies(1, 2, 40_003), 40_000, 40_003),
    "an outage of several wraps": (stamped(1, 2, 3, 200_004, 200_005), 200_000, 200_005),
    "a suspended ping": (stamped(1, 2, 3) + stamped(4, 5, since=1_700_003_277), 0, 5),
    "a run an hour later": (stamped(*range(1, 31)) + stamped(1, 2, since=1_700_003_277), 0, 32),
}


@pytest.mark.parametrize("name", PING_LOGS)
def test_a_ping_log_has_only_the_losses_that_happened(name):
    text, lost, samples = PING_LOGS[name]
    trace = parse_trace(text)
    assert (trace.lost, trace.pattern.length) == (lost, samples)


def test_a_table_whose_sequence_starts_again_is_refused():
    runs = [number for gone in (3, 7) for number in range(500) if number % 10 != gone]
    with pytest.raises(ConfigError, match=r"line 456, '4', starts the sequence again"):
        parse_trace("seq\n" + "".join(f"{number}\n" for number in runs))
    assert (
        bits(parse_trace("seq\n" + "".join(f"{n}\n" * 9 for n in (1, 2, 3, 5, 6, 7)))) == "0001000"
    )


@pytest.mark.parametrize(
    "text",
    ["0\n" * 20_000, "0.0, " * 100_000, "lost\n" + "0\n" * 20_000],
    ids=["lines", "one line", "table"],
)
def test_reading_takes_a_small_multiple_of_the_texts_memory(text):
    tracemalloc.start()
    try:
        parse_trace(text)
        assert tracemalloc.get_traced_memory()[1] < 16 * len(text)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("limit", "text"),
    [
        ("files.MAX_LINES", "0\n" * 4),
        ("trace.MAX_BURSTS", "01" * 4),
        ("trace.MAX_BURSTS", replies(1, 3, 5, 7, 9)),
    ],
)
def test_lines_and_bursts_are_limited(limit, text, monkeypatch):
    monkeypatch.setattr(f"midaslink.transport.traces.{limit}", 3)
    with pytest.raises(ConfigError, match="more than the limit of 3 "):
        parse_trace(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no samples"),
        ("0\n1\n2\n", "line 3"),
        ("47788\n790\n", "too few different numbers"),
        ("0\n1\noops\n", "line 3"),
        ("0,0\n1,0\n2,1\n", "line 3"),
        ("time,lost\n1,0\n2,maybe\n", "line 3.*'maybe'"),
        ("time,lost\n1,0\n2\n", "line 3"),
        ("seq\n1\n2.5\n", "line 3"),
        ("seq\n30000\n1\n", "line 3.*starts the sequence again"),
        ("seq\n1\n99999999999999\n", "limit of"),
        (replies(1) + "what\n" + replies(2), "line 2"),
        (HEADER + summary(9, 9), "without -q"),
        pytest.param("lost\n0\n0" + "," * 70_000, "line 3.*characters a row", id="a long row"),
    ],
)
def test_anything_else_is_refused_with_its_line(text, cause):
    with pytest.raises(ConfigError, match=cause):
        parse_trace(text)


@pytest.mark.parametrize(
    ("name", "samples", "lost", "interval"),
    [
        ("cellular_ping.txt", 149, 21, 0.2),
        ("starlink_ping.txt", 1839, 19, 0.1),
        ("plc_54_is_lost.txt", 484, 377, None),
        ("plc_1214_is_lost.txt", 468, 117, None),
        ("plc_2307_is_lost.txt", 468, 31, None),
    ],
)
def test_real_recordings(name, samples, lost, interval):
    trace = read_trace(measured(f"as-recorded/{name}"))
    assert (trace.pattern.length, trace.lost) == (samples, lost)
    assert trace.interval == (interval and pytest.approx(interval, rel=0.03))


@pytest.mark.parametrize(
    "data",
    [
        b"0\n7\n7\n1200",
        "0\r\n7\r\n7\r\n1200\r\n".encode("utf-16"),
        b"\xef\xbb\xbf 0 \r\r7\r7 # twice\r1200\r",
        b'Drive 2, caf\xe9\ntime (ms);\n"0";\n7.0;\n7 ms;\n1.2e3;\n;\n',
    ],
)
def test_rate_and_delay_traces_are_read_however_they_were_saved(data, tmp_path):
    (file := tmp_path / "trace").write_bytes(data)
    assert list(read_slots(file)) == [0, 7, 7, 1200]
    assert list(read_delays(file)) == [0, 0.007, 0.007, 1.2]


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_slots, "", "has no times"),
        (read_slots, "0\n0\n", "needs a time above zero"),
        (read_slots, "5\n\n4\n", "line 3, '4', is before the 5"),
        (read_slots, "1.5\n", "line 1.*not a whole number"),
        (read_slots, "1700000000000\n", "line 1.*from the trace's start"),
        (read_delays, "delay\n", "has no delays"),
        (read_delays, "5\n-1\n", "line 2.*below zero"),
        (read_delays, "5\n4e6\n", "line 2.*limit of an hour"),
        (read_delays, "12,5\n", "line 1.*has a comma"),
        (read_delays, "0.01 12\n", "line 1.*single column"),
        (read_delays, "5\nlater\n", "line 2.*not a number"),
        (read_delays, "delay (s)\n0.012\n", "line 1.*another unit"),
        (read_delays, "12us\n5\n", "line 1"),
        (read_delays, "delay\n#VALUE!\n5\n", "line 2"),
        (read_delays, "delay\nabout 12\n5\n", "line 2"),
        (read_delays, "NaN\n5\n", "line 1"),
        (read_delays, "1" * 999, "line 1.*too long"),
    ],
)
def test_a_bad_rate_or_delay_trace_names_its_line_and_cause(read, text, cause, tmp_path):
    (file := tmp_path / "trace").write_text(text)
    with pytest.raises(ConfigError, match=f"trace {file}: .*{cause}"):
        read(file)


def test_a_recorded_delay_trace():
    assert len(read_delays(measured("starlink_delay.txt"))) >= 11_999


def test_each_ping_has_half_its_round_trip_as_its_delay():
    log = HEADER + "".join(
        f"64 bytes from a: icmp_seq={number} ttl=9 time={time} ms\n"
        for number, time in [(2, 40), (5, 20), (4, 900), (6, 60)]
    )
    assert list(parse_trace(log).delays) == [0.02, 0.02, 0.02, 0.45, 0.01, 0.03]
