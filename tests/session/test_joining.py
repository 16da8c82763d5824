"""How paths join and leave a bonded session, and what cannot add or move one."""

import logging
from itertools import count

import pytest

from midaslink.transport import ConnectError, RefusedError, SessionLostError
from midaslink.transport.bonding import client as bonding
from midaslink.transport.bonding import server as bonded_server
from midaslink.transport.carriers.udp import accepted, client, cookie, seal
from midaslink.transport.inputs.address import Path
from midaslink.transport.netem.settings import Netem
from midaslink.transport.netem.virtual import VirtualLink
from midaslink.transport.session import handshake
from midaslink.transport.session.terms.options import Options

from support.bonds import DEAD, SIZE, Bond
from support.golden import golden
from support.virtual import KEY

GOOD = "delay 20ms"
ELSEWHERE = Path(("198.51.100.7", 5555))
KEYED = {"client_options": Options(key=KEY), "server_options": Options(key=KEY)}

both_carriers = pytest.mark.parametrize("carrier", ["udp", "quic"])


def plug_in_another(net):
    net.links.append(VirtualLink(len(net.links), Netem(), Netem()))
    net.set(len(net.links) - 1, GOOD)
    net.plug_in(net.links[-1])


@both_carriers
def test_the_session_starts_on_the_one_path_that_works_and_the_others_join_later(carrier):
    net = Bond(DEAD, DEAD, GOOD, carrier=carrier, **KEYED).connect()
    net.flow(12)  # longer than one try at connecting
    net.set(0, GOOD)
    net.flow(4)
    net.set(2, DEAD)
    net.flow(1)
    assert net.states() == ["active", "connecting", "down"]
    assert net.missed(0.02) == []


@both_carriers
def test_when_no_path_works_the_error_names_them(carrier):
    with pytest.raises(ConnectError, match=r"none of the paths works \(link1, link2\): no answer"):
        Bond(DEAD, DEAD, carrier=carrier).connect()


@both_carriers
def test_a_wrong_key_is_refused_for_good(carrier):
    with pytest.raises(RefusedError, match="it needs a key"):
        Bond(GOOD, GOOD, carrier=carrier, server_options=Options(key=KEY)).connect()


@both_carriers
def test_eight_paths_are_one_session_and_the_server_refuses_a_ninth(carrier, monkeypatch, caplog):
    net = Bond(*[GOOD] * 8, carrier=carrier).connect()  # the server allows four sessions
    assert net.states(net.server) == ["idle"] * 8
    assert net.bond.is_full
    monkeypatch.setattr(bonding, "MAX_PATHS", 9)
    plug_in_another(net)
    net.flow(12)
    assert caplog.text.count("a session has at most 8 paths") == 1
    assert len(net.server.stats.paths) == 8
    assert net.missed(0.02) == []


@both_carriers
def test_a_path_is_unplugged_and_plugged_in_again(carrier):
    net = Bond("delay 10ms", GOOD, carrier=carrier, **KEYED).connect()
    for place in (0, 1, 0):
        net.flow(1)
        net.unplug(net.links[place])
        net.flow(0.5)
        assert net.states()[place] == "down"
        net.plug_in(net.links[place])
    net.flow(1)
    assert net.missed(0.01) == []
    assert len(net.server.stats.paths) == len(net.listener._legs) == 2


@both_carriers
@pytest.mark.parametrize("moving", [0, 1], ids=["in use", "idle"])
def test_a_path_changes_its_address(carrier, moving):
    net = Bond("delay 10ms", GOOD, carrier=carrier, **KEYED).connect()
    net.flow(1)
    net.links[moving].client_path = ELSEWHERE
    net.flow(2)
    net.set(1 - moving, DEAD)
    net.flow(1)
    assert net.server.stats.paths[moving].name == str(ELSEWHERE.address)
    assert net.missed(0.01) == []


@both_carriers
def test_the_server_forgets_a_dead_path_and_the_client_dials_it_again(carrier):
    patient = Options(idle_timeout=3)
    net = Bond(GOOD, GOOD, carrier=carrier, server_options=patient).connect()
    net.set(1, DEAD)
    net.run(5)
    sent = net.links[1].reverse.tally.packets
    net.run(3)
    assert net.links[1].reverse.tally.packets == sent
    net.set(1, GOOD)
    net.run(4)
    net.set(0, DEAD)
    net.flow(1)
    assert net.missed(0.02) == []


@both_carriers
def test_a_path_that_the_server_has_forgotten_takes_over_from_one_that_has_just_died(carrier):
    net = Bond(GOOD, GOOD, carrier=carrier, server_options=Options(idle_timeout=6)).connect()
    net.set(1, DEAD)
    net.run(8)
    net.set(0, DEAD)
    net.run(2)
    net.set(1, GOOD)
    net.run(2)
    net.flow(1)
    assert net.missed(0.02) == []


@pytest.mark.parametrize(("carrier", "megabytes_an_hour"), [("udp", 1.5), ("quic", 5)])
def test_a_path_that_never_joins_costs_what_the_manual_says(carrier, megabytes_an_hour):
    net = Bond(GOOD, DEAD, carrier=carrier).connect()
    net.run(60)
    before = net.bytes_on(1)
    net.run(100)
    assert 0.6 < (net.bytes_on(1) - before) * 36 / 1e6 / megabytes_an_hour <= 1


@both_carriers
def test_a_restarted_server_is_noticed(carrier):
    net = Bond(GOOD, GOOD, carrier=carrier).connect()
    net.restart_server()
    net.run(3)
    assert isinstance(net.client.stream.outcome, SessionLostError)
    assert "restarted" in str(net.client.stream.outcome)


@both_carriers
def test_the_session_closes_cleanly_with_a_dead_path_and_leaves_nothing(carrier):
    net = Bond("delay 10ms", GOOD, carrier=carrier).connect()
    net.flow(1)
    net.set(0, DEAD)
    net.flow(0.02)
    assert net.check(SIZE).lost == 0
    assert not isinstance(net.client.stream.outcome, SessionLostError)
    assert not net.listener._legs
    assert not len(net.listener._sessions)


@both_carriers
def test_replayed_and_damaged_packets_add_no_path_and_move_none(carrier):
    net = Bond(GOOD, GOOD, carrier=carrier, **KEYED).connect()
    net.flow(0.3)
    net.unplug(net.links[1])
    net.plug_in(net.links[1])  # so that the record holds a handshake that is out of date
    net.flow(1)
    recorded = {link: packets[:] for link, packets in net.packets.items()}
    net.flow(0.1)  # until the originals have arrived
    names, answers = [path.name for path in net.server.stats.paths], len(net.replies)
    for link, packets in recorded.items():
        for packet in packets:
            for source in (ELSEWHERE, link.client_path):
                net.to_server([packet, packet[:-1] + bytes([packet[-1] ^ 1])], source)
    net.flow(1)
    assert [path.name for path in net.server.stats.paths] == names
    assert "down" not in net.states()
    strays = [len(packet) for _, packet, path in net.replies[answers:] if path == ELSEWHERE]
    assert max(strays) < 150  # RETRY or RESET, and never a message
    assert net.missed(0.02) == []


def test_a_ticket_needs_the_key(monkeypatch, caplog):
    net = Bond(GOOD, GOOD, **KEYED).connect()
    honest = handshake.pack_offer

    def with_a_forged_ticket(*arguments):
        offer = honest(*arguments)
        return offer[:-1] + bytes([offer[-1] ^ 1])

    monkeypatch.setattr(handshake, "pack_offer", with_a_forged_ticket)
    plug_in_another(net)
    net.run(1)
    assert "no proof of the key" in caplog.text
    assert len(net.server.stats.paths) == 2


def test_a_path_gets_no_traffic_before_it_has_answered_from_its_address():
    net = Bond(GOOD, "delay 5ms", **KEYED)
    net.set(1, "delay 5ms", DEAD)
    net.connect().flow(1, source=net.server)
    to_it = [packet for _, packet, path in net.replies if path == net.links[1].client_path]
    assert to_it
    assert {packet[0] for packet in to_it} == {2}  # RETRY


def test_no_two_packets_share_a_key_and_a_nonce(monkeypatch):
    used, real = [], seal.ChaCha20Poly1305

    class Spy:
        def __init__(self, key):
            self._key, self.decrypt = key, real(key).decrypt

        def encrypt(self, nonce, body, header):
            used.append((self._key, nonce))
            return real(self._key).encrypt(nonce, body, header)

    monkeypatch.setattr(seal, "ChaCha20Poly1305", Spy)
    net = Bond(GOOD, GOOD, GOOD, **KEYED).connect()
    net.unplug(net.links[0])
    net.plug_in(net.links[0])
    net.flow(1)
    assert len(set(used)) == len(used) > 100


def test_a_path_to_another_server_is_named_and_left_out(monkeypatch, caplog):
    net = Bond(GOOD, GOOD).connect()
    monkeypatch.setattr(net.listener._sessions, "_bonded", {})  # as another would know nothing
    plug_in_another(net)
    with caplog.at_level(logging.WARNING):
        net.flow(2)
    assert "all paths must lead to one server" in caplog.text
    assert net.missed(0.02) == []
    for place in (0, 1):
        net.set(place, DEAD)
    net.run(8)
    assert not net.client.stream.outcome  # the stranger's welcome is no sign of a restart


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_the_bonded_handshake_is_pinned(key, monkeypatch):
    numbers = count(1)
    for module in (accepted, client, cookie, bonding, bonded_server):
        monkeypatch.setattr(module, "token_bytes", lambda size: bytes([next(numbers)]) * size)
    monkeypatch.setattr(client, "randbits", lambda bits: next(numbers))
    options = {"client_options": Options(key=key), "server_options": Options(key=key)}
    plans = {1: {"backup": True, "max_rate": 2e6}}
    net = Bond(GOOD, GOOD, plans=plans, **options).connect()
    ours = {
        "client": [packet.hex() for _, packet in net.log if packet[0] < 0x10],
        "server": [packet.hex() for _, packet, _ in net.replies if packet[0] < 0x10],
    }
    assert len(net.server.stats.paths) == 2
    assert ours == golden(f"udp-v1-bonded-{'keyed' if key else 'plain'}", ours)
