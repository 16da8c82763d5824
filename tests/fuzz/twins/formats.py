"""Scripts for what packs, seals and sorts packets."""

from collections import Counter
from functools import cache

from midaslink.transport.carriers.udp.packets import seals
from midaslink.transport.connection.wire.acks import LOST, MAX_SPANS, UNTIMED
from midaslink.transport.connection.wire.packets import ACK, MEDIA, RESENT

from .dice import WRAP

_TIMES = 5.0, 0.0, -777.123456, WRAP / 1e6, 1e9 / 3
_LONGEST_AGE = 0xFFFE * 50e-6


def acks(make, call, dice):
    for _ in dice.turns():
        now, end = dice.pick(*_TIMES), dice.near(900, 0, WRAP, 3 * WRAP)
        ages = 0, -1, 0.0123, _LONGEST_AGE - 1e-4, _LONGEST_AGE - 1e-5, _LONGEST_AGE + 1e-4
        arrivals = LOST, LOST, UNTIMED, *(now - age for age in ages)
        spans = [(dice.near(2, 2, 2, 0xFFFF), dice.pick(*arrivals)) for _ in range(dice.below(5))]
        if dice.rarely():
            spans = [(1, now)] * dice.near(MAX_SPANS - 2) + spans
        yield call(make.without_times, spans)
        yield (body := call(make.pack_ack, end, spans, now))
        body = dice.pick(body, body, body + bytes(4), dice.damaged(body))
        oldest, unsent = end - dice.near(0, 5, 1 << 20), dice.near(end, end + 9, end + WRAP // 2)
        yield call(make.unpack_ack, body, oldest, unsent, now)


def envelopes(make, call, dice):
    for _ in dice.turns():
        first, frames = dice.near(0, WRAP - 2, 1 << 29), []
        mask, bits = dice.pick((WRAP - 1, 0), ((1 << 29) - 1, 5 << 29))
        born = dice.pick(*_TIMES)
        for _ in range(dice.below(4)):
            messages = [dice.noise(dice.pick(0, 1, 50)) for _ in range(dice.below(4))]
            born, pause = born + dice.rarely() / 1e3, dice.pick(0, 0, 7, 255)
            yield (more := call(make.enveloped, messages, first, mask, bits, born, pause))
            first += len(messages) + dice.rarely()
            frames += [(dice.damaged(it) if dice.rarely() else it, dice.rarely()) for it in more]
        yield call(make.sent_together, frames)


def lists(make, call, dice):
    starts = b"", b"a", b"ab", b"ac", b"abcd", b"abcde", b"abcdf"
    for turn in dice.turns():
        packets = [dice.pick(*starts) + dice.noise(dice.pick(0, 0, 9)) for _ in range(turn % 9)]
        for function in (make.by_tag, make.by_kind_and_session, make.longest, make.size_of):
            yield call(function, packets)
        yield call(make.size_of, packets, dice.pick(0, 45, -9))


@cache
def _seals(key):
    return seals(key, b"nonces")


def sealer(make, call, dice):
    ours, theirs = _seals(dice.pick(None, bytes(32)))
    session, rejected = dice.pick(7, WRAP - 1), Counter()
    sender = call(make.Sealer, session, ours, theirs, Counter())
    receiver = call(make.Sealer, session, theirs, ours, rejected)
    number, now = dice.pick(0, WRAP - 9, 5 * WRAP - 9), dice.pick(*_TIMES)
    for turn in dice.turns():
        newest, packets = number - 1, []
        for _ in range(turn % 4):
            bodies = [dice.noise(dice.pick(0, 1, 40, 6000)) for _ in range(dice.below(4))]
            run = dice.pick(MEDIA, MEDIA, MEDIA, RESENT, ACK), number, bodies
            now += dice.rarely() / 1e3
            yield (more := call(sender.close, [run], now))
            packets += more
            number += len(bodies) + dice.rarely()
        if packets and dice.below(2):
            stray = dice.pick(*packets)
            packets.insert(dice.below(len(packets)), dice.pick(stray, dice.damaged(stray)))
        if dice.rarely(4):
            newest = dice.near(0, number, number + WRAP // 2, max(number - WRAP // 2, 0)) - 1
        yield call(receiver.open, packets, newest), rejected
