"""All that the tests of a session know of its insides.

Each entry ties the tests to one design. Before adding one, look for the same fact in `Stats`, in
the metrics, in the messages that are delivered or in the packets on the wire.
"""

from collections import Counter
from itertools import count

from aioquic.quic.connection import QuicConnection
from aioquic.tls import Epoch

from midaslink.fec.spec import peer_code
from midaslink.transport.carriers import one_way
from midaslink.transport.carriers.quic import internals, protection
from midaslink.transport.carriers.udp import ends, packets
from midaslink.transport.connection import connection, memory
from midaslink.transport.connection.parameters import Parameters
from midaslink.transport.connection.receiving import reorder_buffer
from midaslink.transport.connection.statistics.causes import Interval
from midaslink.transport.connection.statistics.counters import Counters
from midaslink.transport.connection.wire.packets import Flags
from midaslink.transport.endpoint import client as dialing
from midaslink.transport.endpoint import handshake
from midaslink.transport.endpoint import server as joining

LIMITS = {
    "unread_messages": (reorder_buffer, "MAX_UNREAD"),
    "reordered_messages": (reorder_buffer, "MAX_HELD"),
    "session_memory": (memory, "BASE"),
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
        self._end, self._connection = end, end.connection

    @property
    def path_mtu(self):
        """As far as it is known, over IPv4 and plain UDP."""
        return self._path.mtu.room + 45

    @property
    def unfragmented_size(self):
        """The longest message that is one packet."""
        return self._connection.unfragmented_size

    @property
    def awaits_acknowledgements(self):
        return bool(self._path.sent.unacked)

    @property
    def owes_packets(self):
        return self._connection._sender.done_at() >= self._end.now

    @property
    def owes_greeting(self):
        return bool(self._connection._greetings.owed)

    @property
    def eliminations(self):
        """The decoder's algebra so far, for each of its lanes."""
        return [
            lane.window.eliminations for lane in self._connection._receiver._decoder._lanes.values()
        ]

    @property
    def carried_paths(self):
        """At a server: the path of each carrier, the oldest first."""
        return [each.path.number for each in self._end.endpoint.carriers if each.path]

    @property
    def memory_held(self):
        """Now, and not as of the last audit."""
        return sum(each.size for each in self._connection._memory.holders)

    @property
    def memory_audited(self):
        return self._connection._memory.held

    @property
    def memory_needed(self):
        """What its traffic adds to its limit."""
        return self._connection._memory.need

    @property
    def memory_limit(self):
        return self._connection._memory.limit

    @property
    def quic(self):
        endpoint = self._end.endpoint
        serving = isinstance(endpoint, joining.ServerEndpoint)
        return QuicInsides(
            (endpoint.carriers[0] if serving else endpoint._dialers[0].carrier)._quic
        )

    def send_packet(self, kind, body):
        """Any body, truly numbered and sealed."""
        self._connection.send_control(self._path, kind, body, self._end.now)
        self._end.net.flush(self._end)

    def send_from(self, *, message=None, packet=None):
        """Go on from these numbers, such as just before a wrap."""
        if message is not None:
            self._end.endpoint.counters.sent = self._connection._sender._sent_on[0] = message
        if packet is not None:
            self._path.sent.next_number = packet

    def expect_from(self, *, message, packet=None):
        """The peer's part of `send_from`."""
        self._connection._receiver.start_at([message])
        if packet is not None:
            self._path.acks._next = packet
            self._path.arrivals.newest = packet - 1

    def expect_reordering(self, seconds):
        """As if packets had lately been overtaken by so much."""
        self._path.arrivals.reordering = seconds

    def skip_packets(self, number):
        """As if it had sent so many into an outage."""
        self._path.sent.pop_below(1 << 60)
        self._path.sent.next_number += number
        if self._end.net.carrier == "quic":
            self.quic.skip_packets(number)

    def note_pause(self, start, stop):
        """As the event loop does when this machine has read nothing for a while."""
        self._connection.paused(Interval(start, stop, stop - start), False)

    @property
    def _path(self):
        return self._connection.first_path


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

    def skip_packets(self, number):
        self._quic._packet_number += number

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
        return len(self._pair.listener._carriers)

    @property
    def client_is_full(self):
        """Whether it would take no further path."""
        return self._pair.client.endpoint.is_full

    def forget_join_tokens(self):
        """So that a new path meets a server that knows nothing of its session."""
        self._pair.listener._sessions._bonded = {}

    def fill_the_server(self):
        """Opens sessions until its memory admits no more. They last while the result is kept."""
        pair, others = self._pair, []
        while pair.server_options.pool.admits(pair.params.code):
            others.append(
                connection.Connection(pair.params, pair.server_options, 1300, Counters(), pair.now)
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
        self._set(connection, "ABILITIES", Flags(0))

    def counted_secrets(self, session_id=0x11223344):
        """For pinning packets. Without a `session_id`, those are counted too."""
        numbers = count(1)
        for module in (ends, dialing, joining, one_way):
            self._set(module, "token_bytes", lambda size: bytes([next(numbers)]) * size)
        for module in (ends, one_way):
            self._set(module, "randbits", lambda bits: session_id or next(numbers))

    def offers(self, change):
        """Clients send `change(offer)`. A join token is the end of an offer."""
        honest = handshake.pack_offer
        self._set(handshake, "pack_offer", lambda *arguments: change(honest(*arguments)))

    def offered_code(self, spec):
        honest = Parameters.pack
        self._set(
            Parameters, "pack", lambda params: honest(params)[:13] + bytes([len(spec)]) + spec
        )

    def server_checks_no_key(self, parameters):
        self._set(handshake, "read_offer", lambda *_: handshake.Offer(parameters))

    def record_nonces(self):
        """Gives a list that gets the key and the nonce of each packet that UDP seals."""
        used, real = [], packets.ChaCha20Poly1305

        class Spy:
            def __init__(self, key):
                self._key, self.decrypt = key, real(key).decrypt

            def encrypt(self, nonce, body, header):
                used.append((self._key, nonce))
                return real(self._key).encrypt(nonce, body, header)

        self._set(packets, "ChaCha20Poly1305", Spy)
        return used

    def count_key_updates(self):
        """Gives a counter with an entry for each end of QUIC that has updated its key."""
        counted, update = Counter(), protection.Protection._update_sending_key

        def counting(end):
            counted[end] += 1
            update(end)

        self._set(protection.Protection, "_update_sending_key", counting)
        return counted
