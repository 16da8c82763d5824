"""The envelope that stands in front of each message, inside the code.

Ends that have greeted each other keep up to 16 sequences of messages apart, and a message then
waits only for those of its own *channel*. The channel takes the top bits of the envelope's sequence
field, so it costs no bytes.
"""

from struct import Struct
from typing import NamedTuple

from ...native import compiled
from .packets import stamp

LONGEST_PAUSE = 255
ENVELOPE = Struct(">IIB")
"""The message's sequence, its stamp, and how long after the message before it was sent, in 255ths
of the deadline, or 255 if that one is not worth waiting for. A frame without one is a filler."""

Group = tuple[int, int, int, bool, list[bytes]]
"""The first one's envelope, whether they needed a repair, and the messages."""

_CHANNEL_BITS = 4
MAX_CHANNELS, CHANNEL_SHIFT = 1 << _CHANNEL_BITS, 32 - _CHANNEL_BITS
SEQUENCE_MASK = (1 << CHANNEL_SHIFT) - 1
_HALF = 1 << CHANNEL_SHIFT - 1


class Channel(NamedTuple):
    number: int = 0
    priority: int = 0
    """Where messages must wait, the highest leaves first. It does not travel."""

    @property
    def bits(self) -> int:
        return self.number << CHANNEL_SHIFT


MAIN = Channel()


def sequence_of(field: int, near: int) -> int:
    """The one that lies closest to `near`, without the channel's bits."""
    return near + ((field - near + _HALF) & SEQUENCE_MASK) - _HALF


def pause_for(seconds: float, deadline: float) -> int:
    share = seconds / deadline
    return LONGEST_PAUSE if share > 1 else int(LONGEST_PAUSE * share) if share > 0 else 0


@compiled
def enveloped(
    messages: list[bytes], first: int, mask: int, bits: int, born: float, pause: int, /
) -> list[bytes]:
    """Their sequences count from `first`. They are cut to the `mask`, and the `bits` are set."""
    return [
        ENVELOPE.pack(bits | sequence & mask, stamp(born), pause * (sequence == first)) + data
        for sequence, data in enumerate(messages, first)
    ]


@compiled
def sent_together(frames: list[tuple[bytes, bool]], /) -> list[Group]:
    """Consecutive messages with one stamp and one outcome."""
    groups: list[Group] = []
    follower = None
    for frame, repaired in frames:
        if len(frame) >= ENVELOPE.size:
            low, sent_at, pause = ENVELOPE.unpack_from(frame)
            if (low, sent_at, pause, repaired) != follower:
                groups.append((low, sent_at, pause, repaired, []))
            groups[-1][-1].append(frame[ENVELOPE.size :])
            follower = low + 1, sent_at, 0, repaired
    return groups
