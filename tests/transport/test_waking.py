"""What a session remembers so as to wake less and look less: none of it may be stale."""

import asyncio
from math import inf
from time import monotonic

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.aio.driver import IMMINENT, Alarm
from midaslink.transport.connection.path.ack_tracker import AckTracker
from midaslink.transport.connection.path.arrivals import Arrivals
from midaslink.transport.connection.path.path import Path
from midaslink.transport.connection.statistics.counters import Counters
from midaslink.transport.connection.wire.packets import PROBE, RESENT
from midaslink.transport.session.receiving import inbox

from support.live import until
from support.pair import DEAD, Pair

ROUGH = "delay 20ms 4ms loss 3% outage 200ms every 700ms", "delay 35ms rate 2mbit loss 1%"


class Watched(Pair):
    """After each flush, what is remembered is held against what would be worked out afresh."""

    checks = 0

    def flush(self, side):
        super().flush(side)
        if (stream := side.stream) and not stream.outcome:
            self.checks += 1
            assert stream.wake_at <= stream._chores_at()
            for path in stream.sender.paths.values() if stream.bonded else ():
                presence, unanswered = path.presence, path.ledger.open
                due = presence._answer_due(unanswered[0]) if unanswered else inf
                assert presence.gone or presence.silent_from == pytest.approx(due, abs=1e-4, rel=0)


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
    path = pair.client.stream.sender.paths[0]
    before = path.presence.silent_from
    while path.ledger.open:
        path.forget_oldest()
    assert before < path.presence.silent_from == inf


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
    acknowledger = AckTracker(Arrivals(), 0.15, bonded=bonded)
    acknowledger.note(0, 1, 1200, 0.0)
    due = acknowledger.wake_at
    assert acknowledger.poll(0.6 * due) is None
    assert bool(acknowledger.poll(0.7 * due)) == early
    assert bool(acknowledger.poll(due)) != early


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


@given(st.lists(st.sampled_from(["take", "take all", "shed"]) | st.integers(1, 12)))
def test_an_inbox_of_groups_is_a_bounded_queue_of_messages(steps):
    counters, queue, sequence, dropped = Counters(), [], 0, 0
    box = inbox.Inbox(counters)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inbox, "MAX_MESSAGES", 10)
        for step in steps:
            if isinstance(step, int):
                new = [
                    inbox.Message(str(each).encode(), each, step % 2 == 0, step)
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
            assert box.size == sum(len(each.data) + inbox._ENTRY_SIZE for each in queue)
    assert counters.dropped["inbox"] == dropped
