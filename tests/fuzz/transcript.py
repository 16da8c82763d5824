"""Prints a line for each packet and message of some lossy sessions in virtual time.

It is a program, since MIDASLINK_KERNEL is read once, and since its nonces must not be random.
"""

import secrets
from random import Random
from zlib import adler32

secrets.token_bytes, secrets.randbits = Random(1).randbytes, Random(2).getrandbits

from midaslink.transport.native import compiled  # noqa: E402

from support.pair import Pair  # noqa: E402
from support.samples import KEY  # noqa: E402

BURSTS = "delay 20ms 2ms loss gemodel 3% 30% duplicate 1% corrupt 1%"


def tell(net):
    net.connect()
    rng = Random(3)
    for _ in range(250):
        net.client.send(rng.randbytes(rng.choice([40, 1000, 1000, 3000])))
        net.run(rng.choice([0.001, 0.004, 0.01]))
    stats = net.check(size=None)
    assert stats.recovered > 0
    for time, packet, *_ in (*net.log, *net.replies):
        print(repr(time), len(packet), adler32(packet))
    for time, message in zip(net.server.times, net.server.messages, strict=True):
        print(repr(time), message.sequence, adler32(message.data))


print("C:", bool(compiled.extension))
tell(Pair(None, netem=BURSTS, reverse="delay 20ms loss 3%", deadline=0.1, key=KEY))
tell(Pair("elastic:deadline=100ms,burst=30ms", netem=BURSTS))
tell(Pair.over(BURSTS, "delay 35ms loss 4% rate 5mbit"))
