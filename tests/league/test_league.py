"""The league's quick rows: one seed, and short runs where the link allows it.

The limits are wider than the targets. One burst weighs more in a short run, and so does the
protection that a session starts with. `make league` holds the targets themselves.
"""

import pytest

from league import added, follower, lottery, rows
from league.match import Session, play

SEED = 1

QUICK = {  # seconds, most missed, most overhead
    "clean": (20, 0.0002, 0.25),
    "far": (20, 0.004, 1.00),
    "near": (20, 0.002, 0.20),
    "far-video": (20, 0.006, 1.25),
    "random": (20, 0.002, 0.45),
    "voice": (60, 0.004, 1.55),
    "game": (60, 0.012, 1.60),
    "stalls": (15, 0.001, 0.12),
    "swing": (30, 0.64, 0.10),  # the whole dip, in half the time
    "download": (15, 0.004, 0.20),
    "small-mtu": (10, 0.001, 0.35),
    "lte": (60, 0.11, 0.12),
    "lte-far": (60, 0.13, 0.18),
    "starlink": (30, 0.04, 0.25),
    "two-roaming": (20, 0.07, 0.25),
    "three-narrow": (20, 0.04, 0.35),
    "three-far": (20, 0.006, 0.95),
    "good-and-bad": (30, 0.0002, 0.15),  # the bad path dies, and returns
    "two-lte": (45, 0.035, 0.35),  # both fades, and the time at which they meet
    "three-lte": (20, 0.002, 0.30),
    "four-mixed": (25, 0.006, 0.40),
}


@pytest.mark.parametrize("name", QUICK)
def test_a_deadline_alone_on_a_row(name):
    seconds, most_missed, most_overhead = QUICK[name]
    score = play(Session, rows.all_rows()[name].link, seconds, SEED)
    assert score.missed_share <= most_missed
    assert score.overhead <= most_overhead


@pytest.mark.parametrize("number", range(36))
def test_on_a_random_link_it_misses_no_more_than_no_code(number):
    verdict = lottery.examine(number, seconds=6)
    assert not verdict.worse, lottery.draw(number)


@pytest.mark.parametrize("number", range(21))
def test_a_session_misses_no_more_for_having_another_path(number):
    verdict = added.examine(number, seconds=4)
    assert not verdict.worse, added.draw(number)


def test_a_source_that_follows_the_usable_rate_misses_less_and_delivers_nearly_as_much():
    """The run goes on after the dip, so a rate that is slow to rise again shows."""
    link = rows.all_rows()["swing"].link
    steady, following = (play(Session, link, 40, SEED, follow=each) for each in (False, True))
    assert following.missed_share <= follower.MOST_MISSED * steady.missed_share
    assert following.bytes_on_time >= follower.LEAST_BYTES * steady.bytes_on_time
