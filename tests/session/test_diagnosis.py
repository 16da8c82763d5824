"""How the causes of misses travel, and those that lie on the two machines."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.apps.diagnosis.remedies import Situation, remedies
from midaslink.transport.aio import pauses
from midaslink.transport.metrics.catalogue import counts
from midaslink.transport.session.stats.causes import Cause, Finding, Findings
from midaslink.transport.session.stats.counters import Totals
from midaslink.transport.session.stats.spells import Spell
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.wire.channels import MAX_CHANNELS
from midaslink.transport.session.wire.diagnosis import Diagnosis
from midaslink.transport.session.wire.packets import Flags
from midaslink.transport.session.wire.report import Report

from support.golden import golden
from support.one_way import Air
from support.virtual import MIDAS, Network, message

WORST = Diagnosis(
    Findings({cause: Finding(2**40 + cause, 0.25 * cause) for cause in Cause}, 0.2),
    {
        cause: [Spell(-n - 0.5, -n, 0.125) for n in range(6)]
        for cause in (Cause.NARROW, Cause.SENDER)
    },
)


def some(causes):
    return {name: count for name, count in causes.items() if count}


def test_the_longest_diagnosis_is_pinned_and_fits_the_smallest_packet():
    report = Report(Flags.EXTENDED, 1, 0, Totals(), b"", (0,) * (MAX_CHANNELS - 1), WORST)
    assert Report.unpack(body := report.pack()) == report
    assert len(body) <= 576 - 100
    assert body.hex() == golden("diagnosis-v1", body.hex())


@given(st.binary(max_size=300))
def test_any_bytes_are_a_diagnosis_that_can_be_told_again(data):
    told = Diagnosis.unpack(data)
    assert Diagnosis.unpack(told.pack())[1] == told.spells


@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize("delivery", ["ordered", "immediate", "playout"])
def test_both_ends_close_with_the_same_cause_for_every_miss(carrier, delivery):
    net = Network(None, carrier=carrier, delivery=delivery).connect()
    net.impair("delay 20ms outage 400ms every 1s")
    net.stream(290)  # it ends just after the second outage
    theirs = net.check()
    assert theirs.missed > 50
    assert some(theirs.causes) == some(net.client.stats.peer_causes) == {"outage": theirs.missed}
    for end, direction in ((net.server, "from"), (net.client, "to")):
        assert ("miss_causes", ("c", direction, "outage"), theirs.missed) in counts(end.stream, "c")


def stop_for_two_seconds(net):
    """A hundred messages a second wait in the client's socket, and are then read."""
    net.stream(50)
    net.run(2)
    for age in range(200, 0, -1):
        stream = net.client.stream
        stream.send([message(stream.counters.sent)], net.client.now, age=age / 100)
    net.flush(net.client)
    net.stream(50)
    return net.check()


@pytest.mark.parametrize("code", [None, "elastic:burst=30ms", MIDAS])
def test_input_that_is_too_old_is_dropped_counted_and_blamed_on_the_sender(code):
    net = Network(code).connect()
    theirs = stop_for_two_seconds(net)
    too_old = net.client.stats.dropped["too_old"]
    assert too_old == pytest.approx(200 - 100 * net.terms.deadline, abs=1.5)
    assert theirs.lost == too_old
    assert some(theirs.causes) == {"local": theirs.missed}
    assert set(net.client.stream.peer_findings.by_cause) == {Cause.SENDER}
    assert max(each.delay for each in net.server.messages) > 0.8 * net.terms.deadline


def test_the_deadline_that_is_advised_for_a_pause_rides_it_out():
    net = Network(None).connect()
    missed = stop_for_two_seconds(net).missed
    [remedy] = remedies(net.client.stream.peer_findings, Situation(net.terms, 0.04, 0.6, False))
    assert (remedy.cause, remedy.missed) == ("local", missed)
    assert "sending machine" in remedy.advice
    assert stop_for_two_seconds(Network(None, deadline=remedy.deadline).connect()).missed == 0


@pytest.mark.parametrize(("paused", "cause"), [(True, Cause.RECEIVER), (False, Cause.STALL)])
def test_a_pause_of_the_receiver_is_not_taken_for_a_stall(paused, cause):
    net = Network(None).connect()
    net.impair("delay 20ms stall 500ms every 1s")
    net.stream(160)
    if paused:
        net.server.stream.paused(Spell(net.now - 0.6, net.now - 0.1, 0.5), False)
    net.stream(50)
    missed = net.check().missed
    assert net.server.stream.counters.findings().by_cause[cause].missed == missed > 30


@pytest.mark.parametrize("line", ["outage 200ms 250ms every 1s", "loss 20%"])
def test_the_code_that_is_advised_for_one_way_saves_most_misses(line):
    def run(code):
        air = Air(code)
        hearer = air.join(f"delay 20ms {line}")
        air.play(1000)
        air.close()
        return hearer.streams[0]

    before = run(None)
    given = Situation(before.terms, 0, before.stats().missed / 1000, True)
    remedy = next(remedies(before.counters.findings(), given))
    assert remedy.cause == line.split()[0]
    assert run(remedy.code).stats().missed <= 0.15 * before.stats().missed


def test_a_long_pause_outlasts_the_short_waits_after_it(monkeypatch):
    monkeypatch.setattr(pauses, "recent", ())
    for seconds, now in ((2, 200), (0.5, 200.01), (0.004, 200.02)):
        pauses.note(seconds, False, now)
    assert [each.spell.figure for each in pauses.recent] == [2, 0.004]
    pauses.note(0.003, False, 202)
    assert [each.spell.figure for each in pauses.recent] == [0.003]


def test_the_queue_that_first_shows_a_narrow_link_is_no_stall():
    net = Network(None, netem="delay 20ms rate 1mbit limit 50").connect()
    net.stream(900, 0.0035, size=1316)
    theirs = net.check(size=1316)
    assert some(theirs.causes) == {"narrow": theirs.missed}


def test_a_probes_messages_are_counted_and_reach_no_program():
    net = Network(None, client_options=Options(greeting=b"P\1"), netem="delay 20ms loss 40%")
    net.connect().run(3, until=lambda: net.client.stream.greetings.confirmed)
    net.impair("delay 20ms")
    net.stream(20)
    net.close()
    assert (net.server.stats.direct, net.server.messages) == (20, [])
