"""How the causes of misses travel, and those that lie on the two machines."""

import pytest

from support.pair import OneWay, Pair
from support.samples import MIDAS, message


def some(causes):
    return {name: count for name, count in causes.items() if count}


@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize("delivery", ["ordered", "immediate", "playout"])
def test_both_ends_close_with_the_same_cause_for_every_miss(carrier, delivery):
    pair = Pair(None, carrier=carrier, delivery=delivery).connect()
    pair.impair("delay 20ms outage 400ms every 1s")
    pair.play(290)  # it ends just after the second outage
    theirs = pair.check()
    assert theirs.missed > 50
    assert some(theirs.causes) == some(pair.client.stats.peer_causes) == {"outage": theirs.missed}
    for end, direction in ((pair.server, "from"), (pair.client, "to")):
        assert end.metric("midaslink_miss_causes_total", direction, "outage") == theirs.missed


def stop_for_two_seconds(pair):
    """A hundred messages a second wait in the client's socket, and are then read."""
    pair.play(50)
    pair.run(2)
    for age in range(200, 0, -1):
        pair.client.submit(message(pair.client.sent), age=age / 100)
    pair.flush(pair.client)
    pair.play(50)
    return pair.check()


@pytest.mark.parametrize("code", [None, "elastic:burst=30ms", MIDAS])
def test_input_that_is_too_old_is_dropped_counted_and_blamed_on_the_sender(code):
    pair = Pair(code).connect()
    theirs = stop_for_two_seconds(pair)
    too_old = pair.client.stats.dropped["too_old"]
    assert too_old == pytest.approx(200 - 100 * pair.parameters.deadline, abs=1.5)
    assert theirs.lost == too_old
    assert some(theirs.causes) == {"local": theirs.missed}
    assert set(pair.client.findings(of_peer=True)) == {"sender"}
    assert max(each.delay for each in pair.server.messages) > 0.8 * pair.parameters.deadline


def test_the_deadline_that_is_advised_for_a_pause_rides_it_out():
    pair = Pair(None).connect()
    missed = stop_for_two_seconds(pair).missed
    [remedy] = pair.client.remedies(0.04, 0.6, of_peer=True)
    assert (remedy.cause, remedy.missed) == ("local", missed)
    assert "sending machine" in remedy.advice
    assert stop_for_two_seconds(Pair(None, deadline=remedy.deadline).connect()).missed == 0


@pytest.mark.parametrize(("paused", "cause"), [(True, "receiver"), (False, "stall")])
def test_a_pause_of_the_receiver_is_not_taken_for_a_stall(paused, cause):
    pair = Pair(None).connect()
    pair.impair("delay 20ms stall 500ms every 1s")
    pair.play(160)
    if paused:
        pair.server.inside.note_pause(pair.now - 0.6, pair.now - 0.1)
    pair.play(50)
    missed = pair.check().missed
    assert pair.server.findings()[cause] == missed > 30


@pytest.mark.parametrize("line", ["outage 200ms 250ms every 1s", "loss 20%"])
def test_the_code_that_is_advised_for_one_way_saves_most_misses(line):
    def run(code):
        one_way = OneWay(code)
        receiver = one_way.join(f"delay 20ms {line}")
        one_way.play(1000)
        one_way.close()
        return receiver.sessions[0]

    before = run(None)
    remedy = before.remedies(0, before.stats.missed / 1000, one_way=True)[0]
    assert remedy.cause == line.split()[0]
    assert run(remedy.code).stats.missed <= 0.15 * before.stats.missed


def test_the_queue_that_first_shows_a_narrow_link_is_no_stall():
    pair = Pair(None, netem="delay 20ms rate 1mbit limit 50").connect()
    pair.play(900, 0.0035, size=1316)
    theirs = pair.check(size=1316)
    assert some(theirs.causes) == {"narrow": theirs.missed}


def test_a_probes_messages_are_counted_and_reach_no_program():
    pair = Pair(None, client_options={"greeting": b"P\1"}, netem="delay 20ms loss 40%")
    pair.connect().run(3, until=lambda: not pair.client.inside.owes_greeting)
    pair.impair("delay 20ms")
    pair.play(20)
    pair.close()
    assert (pair.server.stats.direct, pair.server.messages) == (20, [])
