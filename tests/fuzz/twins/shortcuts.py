"""Scripts for the forwarder and the dispatcher, with no session behind them."""

from collections import Counter
from math import inf

from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.elastic.records import BARE, SOURCE, WHOLE
from midaslink.transport.carriers.udp.seal import seals
from midaslink.transport.session.receiving.leeway import MOST_AHEAD, Leeway
from midaslink.transport.session.sending.permits import MOST_AT_ONCE, MOST_RUNS, Permit
from midaslink.transport.session.wire.envelopes import ENVELOPE
from midaslink.transport.session.wire.packets import ACK, MEDIA, PROBE, RESENT

from .dice import WRAP

_SEAL = seals(None, b"nonces")[0]
_LONGEST = 60


class _Outside(list):
    """Notes what a shortcut asks for, in order."""

    def send(self, packets, to):
        self.append((packets, to))

    def wake(self, when):
        self.append(when)

    def news(self):
        news, self[:] = self[:], []
        return news


def dispatcher(make, call, dice):
    outside, seal = _Outside(), make.Sealer(7, _SEAL, _SEAL, Counter()).close
    coder = make.ElasticEncoder(ElasticCode(0.1, dice.pick("auto", 0.03)), 200)
    now, tag = dice.pick(5.0, WRAP / 1e6 - 0.01), dice.pick(b"\0\1", b"")
    numbers = dice.pick(0, WRAP - 3), dice.pick(0, WRAP - 3), now - dice.pick(0, 0.01, -1, inf)
    channel = dice.pick((WRAP - 1, 0), ((1 << 29) - 1, 3 << 29))
    permit = Permit(coder, now + dice.pick(0.25, 9), _LONGEST, *numbers, *channel, 0.1)
    way = call(make.Dispatcher, permit, tag, seal, outside.send, "peer", outside.wake)
    for turn in dice.turns():
        now += dice.pick(0, 1 / 1024, 1 / 64, 0.125 * dice.rarely())
        if turn == 254:
            now = max(now, permit.until)
        datagrams = [dice.noise(dice.near(0, 20, 20, _LONGEST - 2))]
        datagrams *= dice.near(MOST_AT_ONCE) if turn % 16 == 0 else turn % 4
        for _ in range(MOST_RUNS if turn == 255 else 1):
            yield call(way.take, datagrams, now), outside.news(), way.messages
        yield way.journal


def _body(dice, field, tag, now):
    """Mostly a message that could be passed on."""
    if dice.rarely(12):
        return dice.pick(b"\x80", b"\xbf", b"\xc0", b"") + dice.noise(dice.pick(0, 20))
    stamp = int(now * 1e6) - dice.pick(0, 0, 0, 40_000)
    envelope = ENVELOPE.pack(field % WRAP, stamp, dice.pick(0, 0, 0, 200))
    start = dice.pick(BARE, SOURCE.pack(0, 9), SOURCE.pack(0x7FFF, 9)) + WHOLE + envelope + tag
    body = start + dice.noise(dice.near(_LONGEST - len(start)) if dice.rarely() else dice.below(3))
    return dice.damaged(body) if dice.rarely(16) else body


def _leeway(dice):
    def earliest_arrival(stamp, now):
        return stamp / 1e6

    field = dice.pick(0, 1000, 5 << 29)
    held = {field + 2: b"held"} if dice.below(2) else {}
    limits = dice.pick(256, 256, 9), dice.pick(inf, 0.0125), _LONGEST, bool(dice.below(2))
    times = dice.pick(inf, 0.02), dice.pick(0.03, 0.03, 1, -inf), 0.1 / 255
    return Leeway({0: 0, 3: WRAP - 4}, field, held, *limits, *times, earliest_arrival)


def forwarder(make, call, dice):
    outside, sealer = _Outside(), make.Sealer(7, _SEAL, _SEAL, Counter())
    leeway, tag, now = _leeway(dice), dice.pick(b"\0\1", b"\0\1", b""), 5.0
    way = call(make.Forwarder, leeway, tag, outside.send, "program", outside.wake)
    for turn in dice.turns():
        now, path, packets = now + 0.001, dice.pick(0, 3), []
        field = leeway.field + way.messages
        for _ in range(turn % 4):
            far = MOST_AHEAD + dice.below(2)
            ahead = dice.pick(0, 0, 0, 0, 0, 1, 2, -1, dice.pick(far, -far))
            kind = dice.pick(RESENT, PROBE, ACK) if dice.rarely() else MEDIA
            number = leeway.numbers[path] + len(packets) + dice.rarely(32)
            run = kind, number, [_body(dice, field + ahead, tag, now)]
            packets += sealer.close([run], now - 0.03 * dice.rarely(16))
            field += not ahead
        if packets and dice.rarely(16):
            packets[-1] = dice.damaged(packets[-1])
        yield call(way.take, path, sealer.open, packets, now), outside.news()
        yield way.messages, way.journal, leeway.numbers, leeway.held
