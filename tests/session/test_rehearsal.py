"""Rehearsals: a whole session on the virtual network, as the planner runs it."""

from functools import partial
from itertools import count

import pytest

from midaslink.fec import ConfigError

from support.pair import rehearse

unprotected = partial(rehearse, code="none", deadline=0.1)
OUTAGE = "delay 20ms outage 50ms every 975ms"


def test_outages_count_from_the_first_message():
    assert unprotected(OUTAGE, 100, 0.01, 150).missed == [98, 99, 100, 101, 102]


def test_messages_that_leave_together_are_lost_together_and_the_count_ends_a_schedule():
    frames = ((frame / 10, 4) for frame in count())
    assert unprotected(OUTAGE, 100, 0.01, 43, schedule=frames).missed == [40, 41, 42]


def test_a_delay_that_no_handshake_crosses_is_refused():
    with pytest.raises(ConfigError, match="delay of 5s"):
        unprotected("delay 5s", 100, 0.01, 10)
