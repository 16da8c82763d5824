"""Playout as a program outside the session sees it: on the true clock, with timers that lag."""

import subprocess
import sys
from itertools import pairwise, takewhile
from pathlib import Path

import pytest

from midaslink.transport.netem import traffic
from midaslink.transport.session import stream
from midaslink.transport.session.receiving import playout
from midaslink.transport.session.receiving.delivery import Delivery
from midaslink.transport.session.receiving.inbox import Inbox
from midaslink.transport.session.stats.counters import Counters
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import Terms
from midaslink.transport.session.wire.packets import Flags

from support.virtual import MIDAS, Network

SIZE, INTERVAL = 1316, 0.004
LAG = 0.001
UNSEEN = 0.002
"""What a video frame spends in the local sockets of a real tunnel, which the virtual one lacks."""

TOLERANCE = 0.002
SHAPES = pytest.mark.parametrize("fps", [None, 30], ids=["even", "video"])
CHOOSERS = pytest.mark.parametrize("chooser", ["client", "server"])


class Show(Network):
    """A stream to a server that plays out, at the word of the `chooser`."""

    def __init__(self, code=None, *, chooser="client", netem="delay 50ms", **more):
        if chooser == "client":
            more["delivery"] = "playout"
        else:
            more["server_options"] = Options(delivery="playout")
        super().__init__(code, netem=netem, reverse=netem, lag=LAG, **more)
        self.sent_at = []
        self.connect()

    def flow(self, seconds, fps=None, interval=INTERVAL, size=SIZE):
        zero, departures = self.now, traffic.shaped(interval, fps, seed=1)
        for time, together in takewhile(lambda each: each[0] < seconds, departures):
            self.run_to(zero + time)
            self.sent_at += [self.now] * together
            self.client.send(*[bytes(size)] * together)
        self.run_to(zero + seconds)

    def delays(self, lowest=0.05):
        self.run(1)
        came = zip(self.server.sequences, self.server.times, strict=True)
        return [at - self.sent_at[number] - lowest for number, at in came]

    @property
    def lost(self):
        return len(self.sent_at) - len(self.server.messages)


def spacing_error(delays):
    return max(abs(b - a) for a, b in pairwise(delays))


@SHAPES
@CHOOSERS
@pytest.mark.parametrize("deadline", [0.05, 0.1, 0.3])
def test_a_late_timer_and_the_local_sockets_fit_inside_the_deadline(deadline, chooser, fps):
    net = Show(chooser=chooser, deadline=deadline)
    net.impair(f"delay 50ms outage 10ms {deadline * 500}ms every 400ms 600ms")
    net.flow(3, fps)
    delays = net.delays()
    assert net.server.stats.recovered > 0 == net.lost
    assert deadline - 0.009 < min(delays) <= max(delays) + UNSEEN <= deadline
    assert spacing_error(delays) <= TOLERANCE


@SHAPES
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_on_a_jittery_path_repairs_come_before_the_playout_time(seed, fps):
    net = Show(netem="delay 80ms")
    net.impair(f"delay 85ms 5ms outage 10ms 40ms every 400ms 600ms seed {seed}")
    net.flow(4, fps)
    delays = net.delays(0.08)
    assert net.server.stats.recovered > 0 == net.lost
    assert max(delays) + UNSEEN <= 0.1
    assert spacing_error(delays) <= TOLERANCE


@SHAPES
@CHOOSERS
@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize("burst", [30, 70, 92, 94])
def test_a_fixed_burst_keeps_its_guarantee(burst, carrier, chooser, fps):
    net = Show(chooser=chooser, carrier=carrier, burst=burst / 1e3)
    net.impair(f"delay 50ms outage {burst}ms every 300ms 400ms")
    net.flow(2, fps, size=1000)
    delays = net.delays()
    assert net.server.stats.recovered > 0 == net.lost
    assert max(delays) + (UNSEEN if chooser == "client" and burst < 90 else 0) <= 0.1
    assert spacing_error(delays) <= LAG + 1e-5  # so no repair was waited for


@CHOOSERS
def test_a_fixed_code_keeps_its_guarantee(chooser):
    net = Show(MIDAS, chooser=chooser)
    net.lose_media(range(10, 19))
    net.flow(1, interval=net.terms.interval, size=600)
    delays = net.delays()
    assert (net.server.stats.recovered, net.lost) == (9, 0)
    assert max(delays) + UNSEEN <= net.terms.deadline
    assert spacing_error(delays) <= TOLERANCE


@SHAPES
def test_an_outage_beyond_repair_leaves_the_rest_evenly_spaced(fps):
    net = Show()
    net.impair("delay 50ms outage 150ms every 400ms 600ms")
    net.flow(3, fps)
    delays = net.delays()
    assert net.lost
    assert max(delays) + UNSEEN <= 0.1
    assert spacing_error(delays) <= TOLERANCE


def test_a_client_that_knows_of_no_playout_loses_no_repair_to_it():
    terms = Options(delivery="playout").applied_to(Terms.choose())
    delivery = Delivery(terms, counters := Counters(), Inbox(counters))
    delivery.add(1, [b"second"], False, 0.003, 0.003, 0.003)
    delivery.advance(0.0995)
    delivery.add(0, [b"first"], True, 0, 0.003, 0.0995)
    assert (counters.recovered, counters.direct, counters.lost) == (1, 1, 0)


@SHAPES
@pytest.mark.parametrize("delay", [20, 45, 55, 80])
def test_spacing_holds_when_the_lowest_delay_steps(delay, fps):
    net = Show()
    net.flow(1, fps)
    net.impair(f"delay {delay}ms")
    net.flow(9, fps)
    delays = net.delays(delay / 1e3)
    assert net.lost == 0
    assert spacing_error(delays) <= TOLERANCE
    assert 0.092 < delays[-1] <= 0.1 - UNSEEN


def test_a_gap_holds_no_one_up_while_the_schedule_follows_a_slower_route():
    net = Show("none", deadline=0.1)
    net.flow(1, size=600)
    net.impair("delay 80ms loss 5%")
    net.flow(7, size=600)
    assert spacing_error(net.delays()) <= TOLERANCE


@SHAPES
@pytest.mark.parametrize("drift", [2e-4, -2e-4])
def test_spacing_holds_when_clocks_drift(drift, fps):
    net = Show(client_clock=lambda now: now * (1 + drift))
    net.flow(20, fps, interval=0.01)
    delays = net.delays()
    assert max(delays) + UNSEEN <= 0.1
    assert spacing_error(delays) <= TOLERANCE


def test_spacing_holds_where_stamps_wrap():
    net = Show(start=2**32 / 1e6 - 1.5, client_clock=lambda now: now)
    net.flow(2)
    assert spacing_error(net.delays()) <= TOLERANCE
    assert net.lost == 0


@pytest.mark.parametrize(("before", "pause"), [(80, 2 * playout.PAUSE), (400, 0)])
def test_the_schedule_starts_anew_after_a_pause_or_a_jump(before, pause):
    net = Show(netem=f"delay {before}ms")
    net.flow(1)
    net.impair("delay 50ms")
    net.run(pause)
    net.flow(0.4)
    assert net.delays()[-1] + UNSEEN <= 0.1


@pytest.mark.parametrize(("abilities", "waits"), [(Flags.ACKS, False), (Flags(0), True)])
def test_a_peer_of_the_first_release_has_until_the_deadline_to_repair(
    abilities, waits, monkeypatch
):
    monkeypatch.setattr(stream, "ABILITIES", abilities)
    delivery = Show(deadline=0.1).server.stream.receiver.delivery
    delivery.add(1, [b"second"], False, 0.001, 0.001, 0.001, 0)
    delivery.advance(0.097)
    assert (delivery.next == 0) is waits


def test_the_first_choice_of_protection_does_not_stall_for_an_import():
    script = """
import sys
from support.virtual import Network
net = Network(None).connect()
before = set(sys.modules)
net.stream(50)
print(*set(sys.modules) - before, end="")
"""
    tests = Path(__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tests, text=True) == ""
