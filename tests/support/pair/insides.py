"""All that the tests of a session know of its insides.

Each entry ties the tests to one design. Before adding one, look for the same fact in `Stats`, in
the metrics, in the messages that are delivered or in the packets on the wire.
"""

from collections import Counter
from itertools import count

from aioquic.quic.connection import QuicConnection
from aioquic.tls import Epoch

from midaslink.fec.spec import peer_code
from midaslink.transport.bonding import client as dialing
from midaslink.transport.bonding import server as joining
from midaslink.transport.carriers.one_way import transmitter
from midaslink.transport.carriers.quic import internals, protection
from midaslink.transport.carriers.udp import accepted, client, cookie, seal
from midaslink.transport.session import handshake, stream
from midaslink.transport.session.memory import account
from midaslink.transport.session.receiving import delivery, inbox
from midaslink.transport.session.stats.counters import Counters
from midaslink.transport.session.stats.spells import Spell
from midaslink.transport.session.terms.terms import Terms
from midaslink.transport.session.wire.packets import Flags

LIMITS = {
    "unread_messages": (inbox, "MAX_MESSAGES"),
    "reordered_messages": (delivery, "MAX_HELD"),
    "session_memory": (account, "BASE"),
    "client_paths": (dialing, "MAX_PATHS"),
    "quic_packets_a_key": (protection, "UPDATE_AFTER"),
    "quic_forgeries": (protection, "INTEGRITY_LIMIT"),
    "quic_unacknowledged": (internals, "MAX_UNACKNOWLEDGED"),
}

QUIC_KEY_RESERVE = protection.CONFIDENTIALITY_LIMIT - protection.UPDATE_AFTER
"""Packets that a key may still seal once its update is due."""


def unverified_code(spec):
    """For a code so large that verifying it would take long."""
    return peer_code(spec, 0)


class EndInsides:
    """`End.inside`. Where it is about a path, it is about the first."""

    def __init__(self, end):
        self._end, self._stream = end, end.stream

    @property
    def path_mtu(self):
        """As far as it is known, over IPv4 and plain UDP."""
        return self._path.size.room + 45

    @property
    def uncut_size(self):
        """The longest message that is one packet."""
        return self._stream.sender.uncut_size

    @property
    def awaits_acknowledgements(self):
        return bool(self._path.ledger.open)

    @property
    def owes_packets(self):
        return self._stream.sender.done_at() >= self._end.now

    @property
    def owes_greeting(self):
        return bool(self._stream.greetings.owed)

    @property
    def eliminations(self):
        """The decoder's algebra so far, for each of its lanes."""
        return [lane.window.eliminations for lane in self._stream.receiver._decoder._lanes.values()]

    @property
    def carried_paths(self):
        """At a server: the path of each of the carrier's connections, the oldest first."""
        return [leg.strand.path_number for leg in self._end.connection.legs if leg.strand]

    @property
    def memory_held(self):
        """Now, and not as of the last audit."""
        return sum(each.size for each in self._stream.memory.holders)

    @property
    def memory_audited(self):
        return self._stream.memory.held

    @property
    def memory_needed(self):
        """What its traffic adds to its limit."""
        return self._stream.memory.need

    @property
    def memory_limit(self):
        return self._stream.memory.limit

    @property
    def quic(self):
        return QuicInsides(self._end.connection.legs[0]._link.quic)

    def send_packet(self, kind, body):
        """Any body, truly numbered and sealed."""
        self._stream.sender.tell(self._path, kind, body, self._end.now)
        self._end.net.flush(self._end)

    def send_from(self, *, message=None, packet=None):
        """Go on from these numbers, such as just before a wrap."""
        if message is not None:
            self._stream.counters.sent = message
        if packet is not None:
            self._path.ledger.next_number = packet

    def expect_from(self, *, message, packet=None):
        """The peer's part of `send_from`."""
        receiver = self._stream.receiver
        receiver.delivery.start_at([message])
        if packet is not None:
            receiver.inlets[0].acknowledger._next = packet
            receiver.inlets[0].arrivals.newest = packet - 1

    def expect_reordering(self, seconds):
        """As if packets had lately been overtaken by so much."""
        self._stream.receiver.inlets[0].arrivals.reordering = seconds

    def skip_packets(self, packets):
        """As if it had sent so many into an outage."""
        self._path.ledger.settle(1 << 60)
        self._path.ledger.next_number += packets
        if self._end.net.carrier == "quic":
            self.quic.skip_packets(packets)

    def note_pause(self, start, stop):
        """As the event loop does when this machine has read nothing for a while."""
        self._stream.paused(Spell(start, stop, stop - start), False)

    @property
    def _path(self):
        return self._stream.sender.paths[0]


class QuicInsides:
    """`End.inside.quic`."""

    def __init__(self, quic):
        self._quic = quic

    @property
    def sending_secret(self):
        return self._quic._protection.send.secret

    @property
    def unacknowledged(self):
        return len(self._quic._space.sent_packets)

    @property
    def streams_allowed(self):
        return self._quic._remote_max_streams_bidi + self._quic._remote_max_streams_uni

    @property
    def memory_held(self):
        return self._quic.size

    def skip_packets(self, packets):
        self._quic._packet_number += packets

    def send_tls_after_a_gap(self, gap):
        tls = self._quic._crypto_streams[Epoch.ONE_RTT].sender
        tls.write(bytes(gap + 10))
        tls._pending.subtract(0, gap)

    def act_as_the_first_release(self):
        """With aioquic's own keys and numbers, which is all that release has."""
        quic, keys = self._quic, protection.CryptoPair()
        keys.send, keys.recv = quic._protection.send, quic._protection.recv
        quic._cryptos[Epoch.ONE_RTT], quic.review_protection = keys, lambda: None
        quic.take = lambda *packet: QuicConnection.receive_datagram(quic, *packet)


class PairInsides:
    """`Pair.inside`."""

    def __init__(self, pair):
        self._pair = pair

    @property
    def server_sessions(self):
        return len(self._pair.listener._sessions)

    @property
    def server_paths(self):
        """Of all its sessions, with those that are still in their handshake."""
        return len(self._pair.listener._legs)

    @property
    def client_is_full(self):
        """Whether it would take no further path."""
        return self._pair.bond.is_full

    def forget_join_tokens(self):
        """So that a new path meets a server that knows nothing of its session."""
        self._pair.listener._sessions._bonded = {}

    def fill_the_server(self):
        """Opens sessions until its memory admits no more. They last while the result is kept."""
        pair, others = self._pair, []
        while pair.server_options.pool.admits(pair.terms.code):
            others.append(
                stream.Stream(pair.terms, pair.server_options, 1300, Counters(), pair.now)
            )
        return others


class Patches:
    """The fixture `patch`: changes to the product that last for one test."""

    def __init__(self, monkeypatch):
        self._set = monkeypatch.setattr

    def limits(self, **values):
        for name, value in values.items():
            self._set(*LIMITS[name], value)

    def first_release(self):
        """Each end takes the other for one of that release."""
        self._set(stream, "ABILITIES", Flags(0))

    def counted_secrets(self, session_id=0x11223344):
        """For pinning packets. Without a `session_id`, those are counted too."""
        numbers = count(1)
        for module in (accepted, client, cookie, dialing, joining, transmitter):
            self._set(module, "token_bytes", lambda size: bytes([next(numbers)]) * size)
        for module in (client, transmitter):
            self._set(module, "randbits", lambda bits: session_id or next(numbers))

    def offers(self, change):
        """Clients send `change(offer)`. A join token is the end of an offer."""
        honest = handshake.pack_offer
        self._set(handshake, "pack_offer", lambda *arguments: change(honest(*arguments)))

    def offered_code(self, spec):
        honest = Terms.pack
        self._set(Terms, "pack", lambda terms: honest(terms)[:13] + bytes([len(spec)]) + spec)

    def server_checks_no_key(self, parameters):
        self._set(handshake, "read_offer", lambda *_: handshake.Offer(parameters))

    def record_nonces(self):
        """Gives a list that gets the key and the nonce of each packet that UDP seals."""
        used, real = [], seal.ChaCha20Poly1305

        class Spy:
            def __init__(self, key):
                self._key, self.decrypt = key, real(key).decrypt

            def encrypt(self, nonce, body, header):
                used.append((self._key, nonce))
                return real(self._key).encrypt(nonce, body, header)

        self._set(seal, "ChaCha20Poly1305", Spy)
        return used

    def count_key_updates(self):
        """Gives a counter with an entry for each end of QUIC that has updated its key."""
        counted, update = Counter(), protection.Protection._update_sending_key

        def counting(end):
            counted[end] += 1
            update(end)

        self._set(protection.Protection, "_update_sending_key", counting)
        return counted
