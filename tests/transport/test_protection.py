"""Which protection a history calls for, and whether the replay tells the truth."""

from math import inf
from random import Random

import numpy as np
import pytest

from midaslink.fec.elastic import failure
from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.elastic.decoder import ElasticDecoder
from midaslink.fec.elastic.encoder import ElasticEncoder
from midaslink.fec.elastic.failure import Shape
from midaslink.transport.connection.path.loss_history import LossHistory
from midaslink.transport.connection.sending.protection import Circumstances, choose

GAP = 0.0025
STEADY = Shape(gap=GAP, packets=1, payload_rate=5e5, source_rate=5.2e5)
FAR = Circumstances(deadline=0.1, span=0.095, resend_time=inf, affordable=2)


def history(*spells):
    """Each spell is its seconds, and whether the packet of a given time is lost."""
    seen, now = LossHistory(0.1), 0
    for seconds, lost in spells:
        for step in range(round(seconds / GAP)):
            now += GAP
            seen.lost(1, now) if lost(step * GAP) else seen.arrived(1, now, 0)
            if step % 200 == 0:
                seen.conclude()
    seen.conclude()
    return seen


def clean(_):
    return False


def outages(length, every=1):
    return lambda now: every / 2 <= now % every < every / 2 + length


def by_chance(share):
    rng = Random(1)
    return lambda _: rng.random() < share


def test_an_unknown_link_is_protected_and_a_clean_one_is_not():
    assert choose(history((1, clean)), STEADY, FAR).burst > 0.066
    assert choose(history((4, clean)), STEADY, FAR).cost == 0


def test_random_loss_gets_the_second_layer_alone():
    settings = [choose(history((20, by_chance(p))), STEADY, FAR) for p in (0.01, 0.05, 0.15)]
    assert [each.burst for each in settings] == [0, 0, 0]
    assert 0.05 < settings[0].checks < settings[1].checks < 0.3 < settings[2].checks < 0.8


@pytest.mark.parametrize("length", [0.02, 0.04, 0.07])
def test_blackouts_get_a_burst_that_just_covers_them(length):
    setting = choose(history((30, outages(length))), STEADY, FAR)
    assert length <= setting.burst < 1.1 * length + 2 * GAP
    assert setting.checks == 0


def test_outages_that_no_code_repairs_get_nothing():
    assert choose(history((40, outages(0.45, every=10))), STEADY, FAR).cost == 0


def test_what_a_resend_saves_is_not_paid_for_ahead():
    near = FAR._replace(resend_time=0.022)
    assert choose(history((30, outages(0.06))), STEADY, near).cost == 0
    assert choose(history((30, outages(0.09))), STEADY, near).burst >= 0.09


def test_protection_rises_with_one_outage_and_ends_after_a_calm():
    spells = (30, clean), (1, outages(0.05))
    assert choose(history(*spells), STEADY, FAR).burst > 0.05
    assert choose(history(*spells, (11, clean)), STEADY, FAR).cost == 0


def test_it_keeps_to_what_is_affordable():
    seen = history((20, by_chance(0.15)))
    assert 0 < choose(seen, STEADY, FAR._replace(affordable=0.3)).cost <= 0.3


@pytest.mark.parametrize(("loss", "checks"), [(0.05, 0.14), (0.15, 0.33)])
def test_the_replay_agrees_with_the_real_code(loss, checks):
    coder, decoder = ElasticEncoder(ElasticCode(0.1, "auto"), 1000), ElasticDecoder()
    coder.checks, lost, count, on_time = checks, by_chance(loss), 20_000, 0
    for number in range(count):
        for packet in coder.send([number.to_bytes(4)], number * GAP):
            for data, _ in [] if lost(number) else decoder.decode(packet):
                on_time += (number - int.from_bytes(data)) * GAP <= coder.span
    setting = map(np.array, (coder.span, 0.0, checks))
    expected = loss * failure.scattered_failure(STEADY, *setting, loss)
    assert expected / 3 < 1 - on_time / count < expected * 3


def test_a_fast_stream_gets_checks_so_that_it_does_not_all_wait_behind_each_loss():
    rare = by_chance(0.002)
    seen = history((20, lambda now: outages(0.06)(now) or rare(now)))
    fast = Shape(gap=GAP, packets=12, payload_rate=6e6, source_rate=6.2e6)
    assert choose(seen, STEADY, FAR).checks == 0 < choose(seen, fast, FAR).checks < 0.05
