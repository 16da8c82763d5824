"""The test stream: payloads that the receiver can check alone, sent on a steady clock."""

import asyncio
from collections.abc import Iterable
from hashlib import shake_128
from time import monotonic

from midaslink.transport import Message, Session


def payload(sequence: int, size: int) -> bytes:
    return shake_128(f"{sequence} {size}".encode()).digest(size)


def is_intact(message: Message) -> bool:
    return message.data == payload(message.sequence, len(message.data))


async def send_steadily(session: Session, sizes: Iterable[int], interval: float) -> None:
    """One payload of each size, an interval apart. It catches up on a stall of up to a second."""
    due = monotonic()
    for sequence, size in enumerate(sizes):
        data = payload(sequence, size)
        await asyncio.sleep(due - monotonic())
        await session.send(data)
        due = max(due, monotonic() - 1) + interval
