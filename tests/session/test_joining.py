"""How paths join and leave a bonded session, and what cannot add or move one."""

import logging

import pytest

from midaslink.transport import ConnectError, RefusedError, SessionLostError

from support.golden import golden
from support.pair import DEAD, SIZE, Pair, address
from support.pair.wire import MEDIA, RETRY
from support.samples import KEY

GOOD = "delay 20ms"
ELSEWHERE = address("198.51.100.7", 5555)

both_carriers = pytest.mark.parametrize("carrier", ["udp", "quic"])


@pytest.mark.slow
@both_carriers
def test_the_session_starts_on_the_one_path_that_works_and_the_others_join_later(carrier):
    pair = Pair.over(DEAD, DEAD, GOOD, carrier=carrier, key=KEY).connect()
    pair.flow(12)  # longer than one try at connecting
    pair.impair_path(0, GOOD)
    pair.flow(4)
    pair.impair_path(2, DEAD)
    pair.flow(1)
    assert pair.client.states == ["active", "connecting", "down"]
    assert pair.missed(0.02) == []


@both_carriers
def test_when_no_path_works_the_error_names_them(carrier):
    with pytest.raises(ConnectError, match=r"none of the paths works \(link1, link2\): no answer"):
        Pair.over(DEAD, DEAD, carrier=carrier).connect()


@both_carriers
def test_a_wrong_key_is_refused_for_good(carrier):
    with pytest.raises(RefusedError, match="it needs a key"):
        Pair.over(GOOD, GOOD, carrier=carrier, server_options={"key": KEY}).connect()


@pytest.mark.slow
@both_carriers
def test_eight_paths_are_one_session_and_the_server_refuses_a_ninth(carrier, patch, caplog):
    pair = Pair.over(*[GOOD] * 8, carrier=carrier).connect()  # the server allows four sessions
    assert pair.server.states == ["idle"] * 8
    assert pair.inside.client_is_full
    patch.limits(client_paths=9)
    pair.add_path(GOOD)
    pair.flow(12)
    assert caplog.text.count("a session has at most 8 paths") == 1
    assert len(pair.server.stats.paths) == 8
    assert pair.missed(0.02) == []


@both_carriers
def test_a_path_is_unplugged_and_plugged_in_again(carrier):
    pair = Pair.over("delay 10ms", GOOD, carrier=carrier, key=KEY).connect()
    for place in (0, 1, 0):
        pair.flow(1)
        pair.remove_path(place)
        pair.flow(0.5)
        assert pair.client.states[place] == "down"
        pair.restore_path(place)
    pair.flow(1)
    assert pair.missed(0.01) == []
    assert len(pair.server.stats.paths) == pair.inside.server_paths == 2


@both_carriers
@pytest.mark.parametrize("moving", [0, 1], ids=["in use", "idle"])
def test_a_path_changes_its_address(carrier, moving):
    pair = Pair.over("delay 10ms", GOOD, carrier=carrier, key=KEY).connect()
    pair.flow(1)
    pair.move_client(ELSEWHERE, moving)
    pair.flow(2)
    pair.impair_path(1 - moving, DEAD)
    pair.flow(1)
    assert pair.server.stats.paths[moving].name == str(ELSEWHERE.address)
    assert pair.missed(0.01) == []


@both_carriers
def test_the_server_forgets_a_dead_path_and_the_client_dials_it_again(carrier):
    patient = {"idle_timeout": 3}
    pair = Pair.over(GOOD, GOOD, carrier=carrier, server_options=patient).connect()
    pair.impair_path(1, DEAD)
    pair.run(5)
    sent = pair.tally(1, back=True).packets
    pair.run(3)
    assert pair.tally(1, back=True).packets == sent
    pair.impair_path(1, GOOD)
    pair.run(4)
    pair.impair_path(0, DEAD)
    pair.flow(1)
    assert pair.missed(0.02) == []


@both_carriers
def test_a_path_that_the_server_has_forgotten_takes_over_from_one_that_has_just_died(carrier):
    pair = Pair.over(GOOD, GOOD, carrier=carrier, server_options={"idle_timeout": 6}).connect()
    pair.impair_path(1, DEAD)
    pair.run(8)
    pair.impair_path(0, DEAD)
    pair.run(2)
    pair.impair_path(1, GOOD)
    pair.run(2)
    pair.flow(1)
    assert pair.missed(0.02) == []


@pytest.mark.parametrize(("carrier", "megabytes_an_hour"), [("udp", 1.5), ("quic", 5)])
def test_a_path_that_never_joins_costs_what_the_manual_says(carrier, megabytes_an_hour):
    pair = Pair.over(GOOD, DEAD, carrier=carrier).connect()
    pair.run(60)
    before = pair.bytes_on(1)
    pair.run(100)
    assert 0.6 < (pair.bytes_on(1) - before) * 36 / 1e6 / megabytes_an_hour <= 1


@both_carriers
def test_a_restarted_server_is_noticed(carrier):
    pair = Pair.over(GOOD, GOOD, carrier=carrier).connect()
    pair.restart_server()
    pair.run(3)
    assert isinstance(pair.client.outcome, SessionLostError)
    assert "restarted" in str(pair.client.outcome)


@both_carriers
def test_the_session_closes_cleanly_with_a_dead_path_and_leaves_nothing(carrier):
    pair = Pair.over("delay 10ms", GOOD, carrier=carrier).connect()
    pair.flow(1)
    pair.impair_path(0, DEAD)
    pair.flow(0.02)
    assert pair.check(SIZE).lost == 0
    assert not isinstance(pair.client.outcome, SessionLostError)
    assert pair.inside.server_paths == pair.inside.server_sessions == 0


@both_carriers
def test_replayed_and_damaged_packets_add_no_path_and_move_none(carrier):
    pair = Pair.over(GOOD, GOOD, carrier=carrier, key=KEY).connect()
    pair.flow(0.3)
    pair.remove_path(1)
    pair.restore_path(1)  # so that the record holds a handshake that is out of date
    pair.flow(1)
    recorded = {place: packets[:] for place, packets in pair.sent_on.items()}
    pair.flow(0.1)  # until the originals have arrived
    names, answers = [path.name for path in pair.server.stats.paths], len(pair.replies)
    for place, packets in recorded.items():
        for packet in packets:
            for source in (ELSEWHERE, pair.client_address(place)):
                pair.to_server([packet, packet[:-1] + bytes([packet[-1] ^ 1])], source)
    pair.flow(1)
    assert [path.name for path in pair.server.stats.paths] == names
    assert "down" not in pair.client.states
    strays = [len(packet) for _, packet, path in pair.replies[answers:] if path == ELSEWHERE]
    assert max(strays) < 150  # RETRY or RESET, and never a message
    assert pair.missed(0.02) == []


def test_a_join_token_needs_the_key(patch, caplog):
    pair = Pair.over(GOOD, GOOD, key=KEY).connect()
    patch.offers(lambda offer: offer[:-1] + bytes([offer[-1] ^ 1]))
    pair.add_path(GOOD)
    pair.run(1)
    assert "no proof of the key" in caplog.text
    assert len(pair.server.stats.paths) == 2


def test_a_path_gets_no_traffic_before_it_has_answered_from_its_address():
    pair = Pair.over(GOOD, "delay 5ms", key=KEY)
    pair.impair_path(1, "delay 5ms", DEAD)
    pair.connect().flow(1, source=pair.server)
    to_it = [packet for _, packet, path in pair.replies if path == pair.client_address(1)]
    assert to_it
    assert {packet[0] for packet in to_it} == {RETRY}


def test_no_two_packets_share_a_key_and_a_nonce(patch):
    used = patch.record_nonces()
    pair = Pair.over(GOOD, GOOD, GOOD, key=KEY).connect()
    pair.remove_path(0)
    pair.restore_path(0)
    pair.flow(1)
    assert len(set(used)) == len(used) > 100


def test_a_path_to_another_server_is_named_and_left_out(caplog):
    pair = Pair.over(GOOD, GOOD).connect()
    pair.inside.forget_join_tokens()
    pair.add_path(GOOD)
    with caplog.at_level(logging.WARNING):
        pair.flow(2)
    assert "all paths must lead to one server" in caplog.text
    assert pair.missed(0.02) == []
    for place in (0, 1):
        pair.impair_path(place, DEAD)
    pair.run(8)
    assert not pair.client.outcome  # the stranger's welcome is no sign of a restart


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_the_bonded_handshake_is_pinned(key, patch):
    patch.counted_secrets(session_id=None)
    path_options = {1: {"backup": True, "max_rate": 2e6}}
    pair = Pair.over(GOOD, GOOD, path_options=path_options, key=key).connect()
    ours = {
        "client": [packet.hex() for _, packet in pair.log if packet[0] < MEDIA],
        "server": [packet.hex() for _, packet, _ in pair.replies if packet[0] < MEDIA],
    }
    assert len(pair.server.stats.paths) == 2
    assert ours == golden(f"udp-v1-bonded-{'keyed' if key else 'plain'}", ours)
