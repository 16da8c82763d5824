"""Scripts for what keeps accounts of packets and times."""

from math import inf
from operator import attrgetter, contains

from midaslink.transport.connection.path.arrivals import DEPTH
from midaslink.transport.connection.path.delay import WINDOW
from midaslink.transport.connection.path.sent_packets import MAX_AGE, MAX_PACKETS
from midaslink.transport.connection.statistics.histogram import FINE_TIMES, LENGTHS
from midaslink.transport.session.paths.ledger import MAX_BYTES

from .dice import WRAP

_fields = attrgetter("first", "bodies", "kind", "size", "at", "born", "expected", "whole")


def ledger(make, call, dice):
    book, now = call(make.SentPackets, dice.pick(45, 0)), 0.0
    book.next_number = dice.pick(0, WRAP - 5)
    for turn in dice.turns():
        match turn % 8:
            case 0:
                yield call(book.number)
            case 1 | 2:
                end = dice.near(book.first_open + 1, book.first_open + 4, book.next_number)
                yield list(map(_fields, call(book.settle, end)))
            case 3 if dice.rarely(3):
                limit = book.first_open + dice.near(MAX_PACKETS - 2)
                book.next_number = max(book.next_number, limit)
            case _:
                now += dice.pick(0, 0.25, 0.25, MAX_AGE / 2)
                bodies = [dice.noise(dice.pick(0, 9, 99)) for _ in range(dice.below(5))]
                yield (size := call(book.size_of, bodies))
                if dice.rarely():
                    size = max(size, dice.near(MAX_BYTES - book.size))
                times, whole = (now, now - 1, now + 1), dice.pick(b"", b"whole")
                sent = call(make.Sent, book.next_number, bodies, turn, size, *times, whole)
                yield call(book.enter, sent)
        yield book.next_number, book.first_open, book.size, book.total
        yield list(map(_fields, book.open))


def seen(make, call, dice):
    numbers, end = make.Seen(), 0
    for _ in dice.turns():
        jumps = 0, 0, 0, 9, -9, -200, 200, DEPTH, -DEPTH, WRAP
        first, count = dice.near(end + dice.pick(*jumps)), dice.pick(1, 1, 2, 11, dice.near(DEPTH))
        if first >= end:
            yield call(numbers.add, first, count)
            end = first + count
        elif first not in numbers:
            yield call(numbers.add, first)
        around = (mark + step for mark in (first, end, end - DEPTH) for step in range(-10, 3))
        yield [call(contains, numbers, number) for number in around]


def clocks(make, call, dice):
    lowest, clock = make.WindowedMin(), make.PathClock()
    now, offset = dice.pick(0.0, -777.0, WRAP / 1e6 - 3), dice.pick(0, 12345, WRAP // 2, WRAP - 9)
    for turn in dice.turns():
        now += dice.pick(0, 0.125, WINDOW / 10, WINDOW / 10, WINDOW * dice.rarely())
        yield lowest.value, call(lowest.observe, turn / 7, now), lowest.value
        stamp = (int(now * 1e6) - offset - turn * 100) % WRAP
        yield call(clock.observe, stamp, now), clock.base
        if dice.rarely(32):
            clock.base += dice.pick(-5000, 5000, WRAP // 2)
        stamp = (int(now * 1e6) - clock.base - dice.near(0, 9000, WRAP // 2, WRAP)) % WRAP
        yield call(clock.earliest_arrival, stamp, now)


def tally(make, call, dice):
    edges = dice.pick(LENGTHS, FINE_TIMES, (0.5,), ())
    counts = call(make.Tally, edges)
    for turn in dice.turns():
        value = dice.pick(*edges[turn::7], *edges[:2], -1, 1e9) + dice.pick(0.0, 0.0, 1e-9, -1e-9)
        count = dice.pick(1, 1, 9, WRAP, WRAP**2 - 1 if dice.rarely() else 2)
        yield call(counts.add, inf if turn == 255 else value, count)
        yield counts.total, call(counts.below)
