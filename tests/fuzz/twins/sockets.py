"""A script for the reader and the writer, between its own sockets on loopback.

The twins may cut a batch into other calls and readings, so it yields what arrives from whom.
"""

import errno
from contextlib import ExitStack
from select import select
from unittest.mock import patch

from midaslink.transport.aio.sockets import opening, port, system
from midaslink.transport.endpoint.address import Peer

from support.udp import has_ipv6

_LARGEST = 65_507
_PATIENCE = 2  # seconds, for a packet that was sent


def _ends(make, sock, peer, helped):
    offers = system.offers if helped else lambda *_: False
    with (
        patch.multiple(port, Reader=make.Reader, Writer=make.Writer),
        patch.object(system, "offers", offers),
    ):
        return port.reader_for(sock, peer), port.writer_for(sock)


def _batch(dice):
    """Small enough for any receive buffer. One size in a while is too large to send."""
    if dice.rarely():
        return [b"a", dice.noise(dice.pick(_LARGEST, 70_000, 32_499)), b"b"]
    packets = []
    for _ in range(1 + dice.below(3)):
        size = dice.pick(1316, 1316, 1200, 0, 1, 20)
        packets += [dice.noise(size)] * dice.pick(1, 2, 3, 20, 70 if size < 99 else 4)
    return packets


def _write(call, writer, packets, path):
    """As a port does. Returns those that left."""
    rest = []
    call(writer.send, (), lambda more, _: rest.extend(more), packets, path)
    left = packets[: len(packets) - len(rest)]
    while rest:
        count = call(writer.write, rest, path)
        if count == (OSError, errno.EMSGSIZE) and len(rest[0]) > _LARGEST:
            del rest[0]
        else:
            left, rest = left + rest[:count], rest[count:]
    return left


def _read(call, sock, reader, most, count):
    """Each packet with its path."""
    heard = []
    while select([sock], [], [], _PATIENCE * (len(heard) < count))[0]:
        heard += [(packet, path) for packets, path, _ in reader.read(most) for packet in packets]
        call(reader.read, 0)
    return heard


def batches(make, call, dice):
    ways = [("127.0.0.1", "127.0.0.1"), ("0.0.0.0", "127.0.0.1")]
    ways += [("::1", "::1"), ("::", "::1"), ("::", "127.0.0.1")] * has_ipv6()
    (bound, host), helped = dice.pick(*ways), not dice.rarely(4)
    with ExitStack() as stack:
        sink = stack.enter_context(opening.listening_on((bound, 0)))
        target = Peer((host, sink.getsockname()[1]))
        sources = [stack.enter_context(opening.facing(target.remote)) for _ in range(2)]
        peer = Peer(sources[0].getsockname()) if bound == host and dice.rarely(4) else None
        reader, answerer = _ends(make, sink, peer, helped)
        ends = [_ends(make, each, None, not dice.rarely(4)) for each in sources]
        for turn in dice.turns():
            source, (listener, writer), batch = sources[turn % 2], ends[turn % 2], _batch(dice)
            yield (sent := _write(call, writer, batch, target))
            wanted = [] if peer and turn % 2 else sent
            heard = _read(call, sink, reader, dice.pick(512, 1, 17), len(wanted))
            yield [(packet, path.remote[0], path.local) for packet, path in heard]
            yield [path.remote[1] == source.getsockname()[1] for _, path in heard]
            if heard and dice.below(2):
                yield (sent := _write(call, answerer, batch, heard[0][1]))
                answers = _read(call, source, listener, 512, len(sent))
                yield [(packet, path.remote[:2] == target.remote) for packet, path in answers]
