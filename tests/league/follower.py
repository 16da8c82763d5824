"""A source that keeps to the session's usable rate, as an encoder would, and its target."""

from math import inf

READ_EVERY = 0.033
"""Once a frame."""

LOWEST_RATE = 64e3
"""An encoder goes no lower, and the session needs some traffic to see the link recover."""

MOST_MISSED, LEAST_BYTES = 0.5, 0.7
"""Of the steady source's missed share, and of its bytes on time."""


def following(departures, full_rate, usable_rate):
    """Thins the departures to `usable_rate()`. Some are left with no message at all.

    The rate is read as the departure before has left, since a frame takes time to encode.
    """
    share, owed, read_at = 1.0, 0.0, -inf
    for time, together in departures:
        if time >= read_at + READ_EVERY:
            usable, read_at = usable_rate(), time
            share = 1.0 if usable is None else min(max(usable, LOWEST_RATE) / full_rate, 1.0)
        messages, owed = divmod(owed + share * together, 1)
        yield time, int(messages)


def gains_enough(follower, steady):
    return (
        follower.missed_share <= MOST_MISSED * steady.missed_share
        and follower.bytes_on_time >= LEAST_BYTES * steady.bytes_on_time
    )
