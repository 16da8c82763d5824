"""What a tunnel tells its user, once each, however often its sessions come and go."""

import logging

from midaslink.fec import FrameTooLargeError
from midaslink.fec.elastic.records import FRAGMENT

from ..aio.once import Once
from .cutter import PACKET
from .tags import TAG_SIZE

MAX_REMEMBERED = 4096
"""Past so many, they may be told again."""

_WIREGUARD = 32  # what it adds to an IP packet, inside its datagram

log = logging.getLogger("midaslink")


class Notices:
    def __init__(self) -> None:
        self._once = Once(MAX_REMEMBERED)

    def about_peer(self, host: str, problem: str) -> None:
        self._once.warn(f"the end at {host} {problem}")

    def too_large(self, error: FrameTooLargeError) -> None:
        remedy = str(error).rpartition("; ")[2]  # the sizes before it include the tag
        self._once.warn(f"dropping datagrams over {error.limit - TAG_SIZE} bytes; {remedy}")

    def cut_up(self, length: int, fitting: int) -> None:
        """A datagram of this length takes several packets, and one of `fitting` would not."""
        if not self._once.is_new(("cut", fitting)):
            return
        parts = "two" if length <= 2 * (fitting - FRAGMENT.size) else "pieces"
        log.warning(
            f"datagrams of {length} bytes are each cut in {parts}, which costs more; "
            f"up to {fitting} fit one packet (ffmpeg: "
            f"pkt_size={fitting // PACKET * PACKET}, WireGuard: MTU = {fitting - _WIREGUARD})",
        )

    def priority_is_idle(self) -> None:
        self._once.warn(
            "fixed protection holds nothing back, so a priority has little effect; give this end "
            "the link's rate, as in --max-rate 4mbit",
        )

    def input_too_fast(self) -> None:
        self._once.warn(
            "standard input came faster than the link took it, so some was dropped; lower the "
            "bit rate, or, if it comes from a file, give ffmpeg -re",
        )

    def pipe_busy(self, host: str) -> None:
        self.about_peer(host, "is left out while another writes to standard output")
