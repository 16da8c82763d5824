"""A script for the table of packet numbers that have been seen."""

from operator import contains

from midaslink.transport.connection.path.ack_tracker import DEPTH

from .dice import WRAP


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
