"""A viewer and its link as if they had a machine of their own, for a real server on this one.

The session is real, and so are its packets. But its clock runs by the kernel's time stamps on the
server's packets, so waiting for a core here does not count as the viewer's delay. That holds while
this process is less than a round trip behind. Linux only.
"""

import socket
import struct
from contextlib import suppress
from time import monotonic, time

from midaslink.apps.trials.virtual import TIMER_LAG
from midaslink.transport.aio.driver import Alarm
from midaslink.transport.aio.sockets import opening
from midaslink.transport.carriers.udp.ends import UdpClient
from midaslink.transport.connection.parameters import Options, Parameters
from midaslink.transport.endpoint.client import ClientEndpoint
from midaslink.transport.endpoint.dialer import PathPlan
from midaslink.transport.tunnel.ingress import TAG_SIZE
from midaslink.transport.tunnel.routes import Route, pack_manifest

_SO_TIMESTAMPNS = 35


class DistantViewer:
    def __init__(self, server, key, deadline, ways, play):
        """`play` is given datagrams, and when they came out."""
        self._server, (self._up, self._down), self._play = server, ways, play
        options = Options(key=key, greeting=pack_manifest([Route("", listens=False)]))
        self._endpoint = ClientEndpoint(
            UdpClient, Parameters.choose(deadline=deadline), options, 30
        )
        self._now, self._wall_less_monotonic = monotonic(), time() - monotonic()
        self._peer = self._endpoint.add(PathPlan("link", server), self._now)
        self._socket, self._alarm = opening.facing(server), Alarm(self._run)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._run()

    def stop(self):
        self._alarm.cancel()

    def close(self):
        self.stop()
        self._socket.close()

    def _run(self):
        """All that the server has sent is known, so the viewer may run a link's delay ahead."""
        now, delay = monotonic(), self._down.netem.delay
        with suppress(BlockingIOError):
            while True:
                packet, [(_, _, stamp)], _, _ = self._socket.recvmsg(2048, 64)
                seconds, nanoseconds = struct.unpack("@ll", stamp)
                self._down.push(
                    packet, None, seconds + nanoseconds / 1e9 - self._wall_less_monotonic
                )
        while (event := min(self._down.wake_at, self._endpoint.wake_at + TIMER_LAG)) < now + delay:
            self._step(max(event, self._now))
        for packet, _ in self._up.pop(monotonic()):
            self._socket.sendto(packet, self._server)
        self._alarm.set(min(self._up.wake_at, now + delay / 2))

    def _step(self, now):
        self._now, endpoint = now, self._endpoint
        if packets := [packet for packet, _ in self._down.pop(now)]:
            endpoint.receive(packets, self._peer, now)
        for packets, _ in endpoint.poll(now):
            for packet in packets:
                self._up.push(packet, None, now)
        if endpoint.connection and (messages := endpoint.connection.recv_all()):
            self._play([each[TAG_SIZE:] for each in messages], now)
