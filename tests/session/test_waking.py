"""When the ends wake: to acknowledge, to probe, and to let a path go."""

from itertools import pairwise

import pytest

from support.pair import DEAD, Pair
from support.pair.wire import ACK, MEDIA, PROBE

ACK_INTERVAL, PROBE_INTERVAL = 0.15 / 8, 0.15 / 12
"""Of a bonded path, under the deadline that these sessions have."""

PATIENCE = 0.4
"""Seconds for which acknowledgements may be overdue before the silence is probed anyway."""


def test_a_server_drops_a_replaced_connection_at_once_and_a_silent_one_soon_after_its_time():
    pair = Pair.over("delay 20ms", "delay 30ms", server_options={"idle_timeout": 2}).connect()
    server = pair.server.inside
    assert server.carried_paths == [0, 1]
    pair.remove_path(0)
    pair.restore_path(0)
    pair.run(1, until=lambda: server.carried_paths != [0, 1])
    assert server.carried_paths == [1, 0]
    pair.impair_path(1, DEAD)
    pair.run(1)
    assert server.carried_paths == [1, 0]
    pair.run(2.5)
    assert server.carried_paths == [0]


def test_bonded_paths_share_the_wake_ups_for_their_acknowledgements():
    pair = Pair.over("delay 20ms rate 3mbit", "delay 30ms rate 3mbit").connect()
    pair.flow(0.5, interval=0.002)
    pair.replies.clear()
    pair.flow(0.5, interval=0.002)
    acks = [(at, path) for at, packet, path in pair.replies if packet[0] == ACK]
    assert len({at for at, _ in acks}) < 0.75 * len(acks)
    for source in map(pair.client_address, (0, 1)):
        pauses = [b - a for a, b in pairwise(at for at, path in acks if path == source)]
        assert min(pauses) > ACK_INTERVAL / 2


@pytest.mark.parametrize(("interval", "impatient"), [(0.03, True), (0.004, False)])
def test_a_silence_is_probed_between_messages_only_if_those_are_too_few_to_show_its_end(
    interval, impatient
):
    pair = Pair.over("delay 20ms").connect()
    pair.flow(1, interval)
    pair.impair_path(0, DEAD)
    since = pair.now
    pair.flow(PATIENCE, interval)
    probes = [at for at, packet in pair.log if packet[0] == PROBE and at > since]
    assert (len(probes) > 3) == impatient
    assert all(b - a >= PROBE_INTERVAL for a, b in pairwise(probes))


@pytest.mark.parametrize(("interval", "along"), [(0.002, True), (0.007, False)])
def test_repairs_leave_with_the_messages_only_of_a_dense_stream(interval, along):
    pair = Pair(None, netem="delay 50ms", reverse="delay 50ms", deadline=0.1).connect()
    pair.impair("delay 50ms outage 10ms 70ms every 300ms 1200ms")
    pair.flow(2, interval)
    pair.log.clear()
    pair.flow(1, interval)
    left_at = [at for at, packet in pair.log if packet[0] == MEDIA]
    with_a_message = {round(at, 4) for at in pair.sent_at}
    alone = [at for at in left_at if round(at, 4) not in with_a_message]
    assert len(left_at) > 1.3 / interval
    assert (len(alone) < 10) == along
