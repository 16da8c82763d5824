"""Captures of RTP and of ping."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midaslink.fec import ConfigError
from midaslink.transport.traces import parse_bytes

from support.captures import framed, pcap, pcapng, ping, rtp, rtp_packet, udp
from support.logs import lost_in

quick = settings(max_examples=30, deadline=None, derandomize=True)
links = st.lists(st.none() | st.integers(30, 300), max_size=40).map(
    lambda link: [30] * 20 + link + [30] * 20
)
firsts = st.integers(65_480, 65_540)
LINK = [30, 30, None, None, 35, 30, None, 30, 30]
LOST = [each is None for each in LINK]


def read(stream, name=None):
    return parse_bytes(pcap(sorted(stream), 101), stream=name)


def with_copies(stream):
    return stream + [(time + 0.001, packet) for time, packet in stream[::3]]


def delays_of_arrivals(trace):
    return [1e3 * each for each, lost in zip(trace.delays, lost_in(trace), strict=True) if not lost]


@quick
@given(links, firsts)
def test_rtp_may_wrap_repeat_and_swap(link, first):
    trace = read(with_copies(rtp(link, first)))
    assert (lost_in(trace), trace.interval) == ([each is None for each in link], 0.02)
    assert delays_of_arrivals(trace) == pytest.approx([d - 30 for d in link if d], abs=0.01)


@quick
@given(links, firsts, st.sampled_from([1, 3]))
def test_ping_may_wrap_repeat_swap_and_share_its_numbers(link, first, stride):
    trace = read(with_copies(ping(link, first=first, stride=stride)))
    assert (lost_in(trace), trace.interval) == ([each is None for each in link], 0.02)
    assert delays_of_arrivals(trace) == pytest.approx([d / 2 for d in link if d], abs=0.01)


@pytest.mark.parametrize(("link", "vlans"), [(0, 0), (1, 0), (1, 2), (101, 0), (113, 0), (276, 0)])
def test_every_link_type_in_every_container(link, vlans):
    six = rtp(LINK, source="::1", size=900)
    for stream in (rtp(LINK, size=900), six, ping(LINK), ping(LINK, "::1")):
        frames = framed(stream, link, vlans)
        files = [pcap(frames, link, snap=96), pcap(frames, link, ">", nano=True)]
        for file in (*files, pcapng(frames, link), pcapng(frames, link, ">")):
            trace = parse_bytes(file)
            assert (lost_in(trace), trace.interval) == (LOST, 0.02)


def test_the_largest_stream_is_taken_and_the_others_named(monkeypatch):
    monkeypatch.setattr("midaslink.transport.traces.capture.MAX_STREAMS", 10)
    rng = Random(1)
    noise = [(n / 1e3, udp(rng.randbytes(40))) for n in range(300)]
    rtcp = [(n / 50, udp(b"\x80\xc8\0" + bytes([n]) + bytes(24))) for n in range(99)]
    mixed = rtp([30] * 20, ssrc=0xAB, port=6000) + rtp(LINK, 9) + ping([30] * 3) + rtcp
    trace = read(mixed + [(time + 0.1, packet) for time, packet in noise])
    assert (trace.pattern.length, trace.lost) == (20, 0)
    assert trace.notes[0].endswith(
        "RTP 192.0.2.1:4000 > 192.0.2.9:5004 SSRC 0x00000007 (6 received); "
        "ping 192.0.2.1 > 192.0.2.9 id 77 (3 received)."
    )
    assert lost_in(read(mixed, ":5004")) == LOST
    assert read(mixed, "ping").rtt == pytest.approx(0.03, abs=1e-5)


def test_the_clock_tells_a_long_outage_from_a_fresh_start():
    numbers = [*range(50), *range(150_000, 150_050)]
    assert read([(n / 1e3, rtp_packet(n, n * 90)) for n in numbers]).lost == 149_950
    trace = read([(place / 1e3, rtp_packet(n, n * 90)) for place, n in enumerate(numbers)])
    assert (trace.pattern.length, trace.lost, trace.delays) == (100, 0, None)
    assert "fresh start" in trace.notes[0]


def test_datagrams_that_the_system_joined_are_no_losses():
    def packets(*runs):
        return [(n / 50, rtp_packet(n, n * 960, size=size - 12)) for n, size in runs]

    joined = packets((0, 1200), (1, 3600), (4, 1200), (6, 1900), (8, 1200), (9, 2400), (11, 300))
    assert lost_in(parse_bytes(pcap(joined, 101, snap=96))) == [n == 5 for n in range(12)]
    jumbo = packets((0, 1200), (1, 2400), (2, 2400), (3, 2400), (5, 2400), (6, 1200))
    assert lost_in(read(jumbo)) == [n == 4 for n in range(7)]


def test_a_very_late_packet_is_no_fresh_start():
    trace = read(rtp([30] * 5 + [25_000] + [30] * 1400))
    assert (trace.pattern.length, trace.lost) == (1406, 0)


def test_the_delays_of_video_are_those_of_its_frames_without_the_clocks_drift():
    stream = [
        (1.0001 * frame / 5 + part / 200 + 0.05 * (frame == 200), rtp_packet(n, frame * 18_000))
        for n in range(1500)
        for frame, part in [divmod(n, 3)]
    ]
    expected = [0] * 600 + [0.05] * 3 + [0] * 897
    assert list(read(stream).delays) == pytest.approx(expected, abs=1e-4)


def test_frames_that_are_sent_out_of_order_give_no_delays():
    assert read([(n / 30, rtp_packet(n, (n ^ 1) * 3000)) for n in range(99)]).delays is None


def test_a_request_whose_reply_may_be_on_its_way_is_no_loss():
    trace = read(ping([50, 50] + [None] * 8))
    assert (trace.pattern.length, trace.lost) == (7, 5)


def test_a_capture_of_replies_alone():
    trace = read([(time, packet) for time, packet in ping(LINK) if packet[20] == 0])
    assert (lost_in(trace), trace.delays) == (LOST, None)


@pytest.mark.parametrize("write", [pcap, pcapng])
def test_a_capture_that_is_cut_off_is_read_as_far_as_it_goes(write):
    for cut in range(1, 40):
        trace = parse_bytes(write(rtp(LINK), 101)[:-cut])
        assert lost_in(trace) == LOST[:-1]
        assert "cut off" in trace.notes[0]


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (pcap(rtp(LINK), 127), "link type 127"),
        (pcap(rtp(LINK), 101, snap=34), "at least 96 bytes"),
        (pcap(rtp(LINK), 101)[:20], "damaged at its start"),
        (pcap([(0, rtp_packet(0, 0, ssrc)) for ssrc in range(60)], 101), "without a stream"),
        (pcap([(0, rtp_packet(n, 0, n // 2)) for n in range(90)], 101), "limit of 10 streams"),
        (pcap(rtp([30] * 101), 101), "limit of 100 packets"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(file, cause, monkeypatch):
    monkeypatch.setattr("midaslink.transport.traces.capture.MAX_STREAMS", 10)
    monkeypatch.setattr("midaslink.transport.traces.capture.MAX_FRAMES", 100)
    with pytest.raises(ConfigError, match=cause):
        parse_bytes(file)
