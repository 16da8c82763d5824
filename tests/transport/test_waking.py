"""What a session remembers so as to wake less and look less: none of it may be stale."""

import asyncio
from math import inf
from time import monotonic

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.aio.driver import IMMINENT, Alarm
from midaslink.transport.connection.path.ack_tracker import AckTracker, Arrivals
from midaslink.transport.connection.path.delay import PathClock
from midaslink.transport.connection.path.path import Path
from midaslink.transport.connection.receiving import reorder_buffer
from midaslink.transport.connection.statistics.counters import Counters
from midaslink.transport.connection.wire.packets import MEDIA, PROBE, RESENT

from support.live import until
from support.pair import DEAD, Pair

ROUGH = "delay 20ms 4ms loss 3% outage 200ms every 700ms", "delay 35ms rate 2mbit loss 1%"


class Watched(Pair):
    """After each flush, what is remembered is held against what would be worked out afresh."""

    checks = 0

    def flush(self, side):
        super().flush(side)
        if (connection := side.connection) and not connection.outcome:
            self.checks += 1
            assert connection.next_timeout() <= connection._timers_at()
            for path in connection._paths.values() if connection.bonded else ():
                liveness, unanswered = path.liveness, path.sent.unacked
                due = liveness._answer_due(unanswered[0]) if unanswered else inf
                assert liveness.gone or liveness.silent_from == pytest.approx(due, abs=1e-4, rel=0)


@pytest.mark.parametrize("delivery", ["ordered", "immediate", "playout"])
@pytest.mark.parametrize("lines", [ROUGH[:1], ROUGH], ids=["one path", "bonded"])
def test_no_chore_and_no_silence_is_overlooked(lines, delivery):
    pair = Watched.over(*lines, delivery=delivery).connect()
    pair.flow(1.5)
    pair.check(size=1000)
    assert pair.checks > 400


def test_a_path_that_forgets_its_oldest_packets_awaits_the_next():
    pair = Watched.over("delay 20ms", "delay 30ms").connect()
    pair.flow(0.2)
    path = pair.client.connection.first_path
    before = path.liveness.silent_from
    while path.sent.unacked:
        path.forget_oldest()
    assert before < path.liveness.silent_from == inf


@pytest.mark.parametrize("interval", [0.008, 0.25])
def test_a_path_without_news_gets_its_copies_and_probes_as_if_always_reviewed(
    interval, monkeypatch
):
    def copies_and_probes():
        pair = Pair.over("delay 20ms", "delay 30ms").connect()
        pair.flow(0.5, interval)
        for line in DEAD, "delay 20ms":
            pair.impair_path(0, line)
            pair.flow(0.01, 0.005)
            pair.run(0.2)
            pair.flow(0.5, interval)
        assert not pair.missed(0.02)
        return [[at for at, each in pair.log if each[0] == kind] for kind in (RESENT, PROBE)]

    copies, probes = copies_and_probes()
    always = property(lambda _: True, lambda *_: None)
    monkeypatch.setattr(Path, "has_news", always, raising=False)
    eager_copies, eager_probes = copies_and_probes()
    assert copies == pytest.approx(eager_copies, abs=1e-4, rel=0)
    assert copies
    assert len(probes) == pytest.approx(len(eager_probes), abs=2)


@pytest.mark.parametrize(("bonded", "early"), [(True, True), (False, False)])
def test_only_a_bonded_path_acknowledges_early_and_only_near_its_time(bonded, early):
    tracker = AckTracker(Arrivals(), PathClock(), 0.15, bonded)
    tracker.on_packets((MEDIA, 0, [bytes(1200)]), None, 0, 0.0)
    due = tracker.wake_at
    assert tracker.poll(0.6 * due) == []
    assert bool(tracker.poll(0.7 * due)) == early
    assert bool(tracker.poll(due)) != early


async def test_an_alarm_is_put_off_only_if_it_is_about_to_ring():
    rings, start = [], monotonic()
    alarm = Alarm(lambda: rings.append(monotonic()))
    alarm.set(start + 100)
    far_off = alarm._handle
    alarm.set(start + 200)
    assert alarm._handle is far_off
    alarm.set(start)
    alarm.set(start + IMMINENT)
    await until(lambda: rings)
    await asyncio.sleep(0.002)
    [rang_at] = rings
    assert rang_at >= start + IMMINENT - 0.001


async def test_an_alarm_takes_never_and_at_once_for_times():
    rings = []
    alarm = Alarm(lambda: rings.append(True))
    alarm.set(monotonic())
    alarm.set(inf)
    await asyncio.sleep(0.005)
    assert not rings
    alarm.set(-inf)
    await until(lambda: rings)


@given(st.lists(st.sampled_from(["take", "take all", "shed"]) | st.integers(1, 12)))
def test_an_inbox_of_groups_is_a_bounded_queue_of_messages(steps):
    counters, queue, sequence, dropped = Counters(), [], 0, 0
    box = reorder_buffer.Inbox(counters)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reorder_buffer, "MAX_UNREAD", 10)
        for step in steps:
            if isinstance(step, int):
                new = [
                    reorder_buffer.Message(str(each).encode(), each, step % 2 == 0, step)
                    for each in range(sequence, sequence + step)
                ]
                box.put(sequence, [each.data for each in new], step % 2 == 0, step)
                dropped += len((queue + new)[:-10])
                queue, sequence = (queue + new)[-10:], sequence + step
            elif step == "take all":
                assert box.take_all() == [each.data for each in queue]
                queue = []
            elif step == "shed" and queue:
                assert box.shed(1, 0) == 1
                del queue[0]
            elif queue:
                assert box.take() == queue.pop(0)
            assert len(box) == len(queue)
            assert box.size == sum(len(each.data) + reorder_buffer._UNREAD_SIZE for each in queue)
    assert counters.dropped["inbox"] == dropped
