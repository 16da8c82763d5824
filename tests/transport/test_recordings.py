"""The recording's format: it is pinned, bounded, and survives a kill and any damage."""

import zlib
from math import inf
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midaslink.apps.sessions import recorder
from midaslink.apps.sessions.recorder import Ring
from midaslink.fec import ConfigError
from midaslink.transport.connection.statistics.counters import PacketLog
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.replay import recorded_link
from midaslink.transport.recording import blocks
from midaslink.transport.recording.blocks import FIRST_LINE, Label, blocks_of, pack_block
from midaslink.transport.recording.reading import Choice, excerpt_of, read_recording
from midaslink.transport.recording.tap import Tap

from support.golden import FOLDER, golden
from support.pair import OneWay, Pair

LABEL = Label(1.8e9, "192.0.2.1:9000", "none", 0.1, 1, "wwan0", "out", 0, 0, 0, 0, 0.04, 0)

records = st.lists(
    st.tuples(
        st.floats(0, 20),
        st.integers(1, 70_000),
        st.integers(0, 1 << 26),
        st.floats(-5, 5) | st.sampled_from([inf, -inf]),
    ),
    min_size=1,
    max_size=80,
)


def second(at, **changes):
    """The arguments of `Ring.write` for a calm one."""
    return LABEL._replace(at=at, **changes), [(at + n / 50, 1, 1200, 0.0) for n in range(50)], 0


def written(file, *seconds):
    ring = Ring(file)
    for each in seconds:
        ring.write(*each)
    ring.close()
    return file


def record(net, end, file, seconds, size=600):
    ring, tap = Ring(file), Tap(end.connection, "192.0.2.1:9000", 1.8e9, end.now)
    for _ in range(seconds):
        net.play(100, size=size)
        for take in tap.take(end.now):
            ring.write(*take)
    ring.close()
    return file


@given(records)
def test_records_come_back_to_ten_microseconds(rows):
    [block] = blocks_of(FIRST_LINE + pack_block(7, LABEL, rows, 0))
    assert (block.serial, block.label.fates) == (7, len(rows))
    np.testing.assert_allclose(block.records(), rows, rtol=0, atol=1e-5)


@settings(max_examples=60, deadline=None)
@given(records, records)
def test_any_records_give_a_link_that_works_or_a_refusal(out, back):
    data = pack_block(0, LABEL, out, 0) + pack_block(1, LABEL._replace(direction="in"), back, 0)
    try:
        link = recorded_link(excerpt_of(blocks_of(FIRST_LINE + data), Choice()))
    except ConfigError as error:
        assert "too few" in str(error)  # noqa: PT017
        return
    for netem in (link, link.way_back()):
        way = Impairment(netem)
        passed = sum(way.push(bytes(1200), None, n / 10) for n in range(300))
        assert len(way.pop(1e9)) == passed


def test_version_1_is_still_read():
    excerpt = read_recording(FOLDER / "recording-v1.rec", Choice())
    read = {
        "notes": excerpt.notes,
        "label": excerpt.there.labels[-1]._asdict(),
        "there": [
            f"{t:.5f} {n:.0f} {size:.0f} {delay:.5f}" for t, n, size, delay in excerpt.there.records
        ],
        "back": len(excerpt.back.records),
    }
    assert read == golden("recording-v1", read)


@pytest.mark.parametrize("end", ["client", "server"])
def test_either_end_records_what_the_link_did_and_no_payload(end, tmp_path):
    line = "delay 20ms rate 2mbit loss 3% outage 300ms every 2s"
    net = Pair("none", netem="delay 20ms", interval=0.01).connect()
    net.impair(line)
    file = record(net, getattr(net, end), tmp_path / "link.rec", 8)
    link = parse_netem(f"replay {file}")
    assert link.delay == pytest.approx(0.02, abs=0.003)
    long = [stop - start for start, stop in link.timed_loss.spans if stop - start > 0.1]
    assert long == pytest.approx([0.3] * 3, abs=0.03)
    assert np.mean(link.loss_trace.shares) == pytest.approx(0.03, abs=0.015)
    assert file.stat().st_size < 800 * 12
    unpacked = b"".join(zlib.decompress(each.packed) for each in blocks_of(file.read_bytes()))
    assert net.server.messages[0].data[:16] not in unpacked + file.read_bytes()


@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
def test_incoming_records_stay_on_our_clock_through_a_week_of_drift(drift):
    log = PacketLog(incoming=True)
    for now in range(0, 7 * 86_400, 60):
        log.add(now * (1 + drift) - 777, 1, 100, now + 0.03)
    assert log.take()[-1][0] == pytest.approx(now + 0.03, abs=0.001)


def test_a_peers_wild_count_and_an_mtu_found_halfway_spoil_nothing(tmp_path):
    seconds = (second(at, missed=2**65, mtu=1300 * (at > 2)) for at in range(6))
    assert parse_netem(f"replay {written(tmp_path / 'link.rec', *seconds)}").mtu == 1300


def test_a_small_mtu_is_replayed(tmp_path):
    net = Pair(None, netem="delay 20ms mtu 1000").connect()
    file = record(net, net.client, tmp_path / "link.rec", 6, size=1300)
    assert 980 <= parse_netem(f"replay {file}").mtu <= 1000


def test_an_outage_that_outlasts_the_sent_packets_is_replayed_whole(tmp_path):
    net = Pair("none", interval=0.01).connect()
    net.impair(*["delay 20ms outage 15s every 2s"] * 2)
    file = record(net, net.client, tmp_path / "link.rec", 19)
    way = Impairment(parse_netem(f"replay {file}"))
    passed = [way.push(b"x", None, n / 2 + 0.25) for n in range(36)]
    assert passed.count(False) == pytest.approx(30, abs=2)


def test_a_one_way_receiver_records(tmp_path):
    air = OneWay()
    hearer = air.join("delay 20ms outage 400ms every 2s")
    air.play(10)
    ring, tap = (
        Ring(tmp_path / "r"),
        Tap(hearer.sessions[0].connection, "192.0.2.2:1", 1.8e9, air.now),
    )
    air.play(400)
    for take in tap.take(air.now):
        ring.write(*take)
    ring.close()
    [(start, stop)] = parse_netem(f"replay {tmp_path / 'r'}").timed_loss.spans
    assert stop - start == pytest.approx(0.4, abs=0.03)


def test_a_full_file_keeps_the_latest_and_stays_within_its_limit(tmp_path, monkeypatch):
    for module in (blocks, recorder):
        monkeypatch.setattr(module, "MAX_FILE", 4000)
    file = tmp_path / "link.rec"
    for at in range(60):  # each is a restart
        written(file, second(at))
        kept = [each.label.at for each in blocks_of(file.read_bytes())]
        assert file.stat().st_size <= 4000
        assert kept == list(range(at + 1 - len(kept), at + 1))
        assert len(kept) >= min(at + 1, 10)


def test_a_file_cut_off_anywhere_gives_its_whole_blocks_and_can_go_on(tmp_path):
    file = written(tmp_path / "link.rec", *map(second, range(3)))
    data = file.read_bytes()
    ends = [each.end for each in blocks_of(data)]
    for length in range(len(FIRST_LINE), len(data), 7):
        file.write_bytes(data[:length])
        whole = sum(end <= length for end in ends)
        written(file, second(9))
        assert [each.label.at for each in blocks_of(file.read_bytes())] == [*range(whole), 9]


@given(st.integers(len(FIRST_LINE), 900), st.integers(1, 255))
def test_a_damaged_byte_costs_one_block(place, change):
    data = bytearray(FIRST_LINE + b"".join(pack_block(n, *second(n)) for n in range(4)))
    data[place] ^= change
    assert len(blocks_of(bytes(data))) == 3


def test_a_session_a_path_a_direction_and_a_start_can_be_chosen(tmp_path):
    file = written(
        tmp_path / "link.rec",
        *(second(at, rtt=0.02) for at in range(2)),
        *(second(at, began=1.9e9, rtt=0.04) for at in range(9)),
        *(second(at, began=1.9e9, rtt=0.06, path=2) for at in range(3)),
        *(second(at, began=1.9e9, rtt=0.08, direction="in") for at in range(8)),
    )
    for choice, delay in {
        "": 0.02,
        "session 1": 0.01,
        "path 2": 0.03,
        "direction in": 0.04,
    }.items():
        assert parse_netem(f"replay {file} {choice}").delay == delay
    assert parse_netem(f"replay {file} from 6s").capacity.lap == pytest.approx(3, abs=0.03)
    assert parse_netem(f"delay 7ms replay {file}").delay == 0.007
    assert parse_netem(f"replay {file} rate 1mbit").capacity is None
    for choice, cause in {
        "session 3": "no session 3, only 1, 2",
        "path 4": "no path 4",
        "session 1 direction in": "no direction in, only out",
        "direction up": "out or in",
        "from 60s": "has only 8 s",
    }.items():
        with pytest.raises(ConfigError, match=cause):
            parse_netem(f"replay {file} {choice}")


def test_the_worst_part_of_a_long_recording_can_be_taken(tmp_path):
    seconds = (second(at, missed=5 * (at > 20) + 100 * (at > 200)) for at in range(300))
    file = written(tmp_path / "link.rec", *seconds)
    excerpt = read_recording(file, Choice(seconds=50, worst=True))
    assert excerpt.zero + 4 <= 200 <= excerpt.zero + 46
    assert f"Took the worst 50 s of 299 s, `from {excerpt.zero:.0f}s`." in excerpt.notes


def test_a_trace_is_replayed_too_and_a_recording_is_no_loss_trace(tmp_path):
    (trace := tmp_path / "link.csv").write_text(
        "time_s,rtt_ms\n" + "".join(f"{n / 100},40\n" for n in range(200) if n not in range(50, 56))
    )
    link = parse_netem(f"replay {trace}")
    assert link.base_delay == link.way_back().base_delay == pytest.approx(0.02)
    assert next(link.blackouts()) == next(link.way_back().blackouts()) == pytest.approx((0.5, 0.56))
    with pytest.raises(ConfigError, match="it is a recording"):
        parse_netem(f"loss trace {written(tmp_path / 'link.rec', second(0))}")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (FIRST_LINE, "holds no session"),
        (b"midaslink recording 2\n", "from a later midaslink"),
        (b"midaslink recording 1\r\n", "first line is damaged"),
        (FIRST_LINE + b"\xffMLR" * 100_000, "limit of 256 of its blocks are damaged"),
        (FIRST_LINE + pack_block(0, *second(0, peer="\x1b[2J")), "no readable label"),
        (FIRST_LINE + pack_block(0, *second(0, rtt=-1)), "no readable label"),
        (FIRST_LINE + pack_block(0, LABEL, [(0, 1, 1, 0)] * 20_000, 0), "limit of 16,384 records"),
        (FIRST_LINE + pack_block(0, LABEL, [(0, 0, 1, 0)], 0), "below its least"),
    ],
    ids=range(8),
)
def test_a_bad_recording_is_refused_with_its_cause(data, cause, tmp_path):
    (file := tmp_path / "link.rec").write_bytes(data)
    with pytest.raises(ConfigError, match=cause):
        parse_netem(f"replay {file}")


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (file := tmp_path / "link.rec").open("wb") as opened:
        opened.write(FIRST_LINE)
        opened.truncate(10 << 30)
    with pytest.raises(ConfigError, match="limit of 64 MiB"):
        parse_netem(f"replay {file}")


def test_another_file_or_another_recorder_is_left_alone(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("keep me")
    ring = Ring(tmp_path / "link.rec")
    for path, cause in {
        notes: "not a recording",
        tmp_path: "not a plain file",
        tmp_path / "link.rec": "another program",
        Path(tmp_path, "no", "such"): "No such file",
    }.items():
        with pytest.raises(ConfigError, match=cause):
            Ring(path)
    ring.close()
    assert notes.read_text() == "keep me"
