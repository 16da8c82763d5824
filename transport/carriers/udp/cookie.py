"""Proof that a client receives packets at its address, at no cost in state to the server."""

import hmac
from secrets import token_bytes

from ...inputs.address import Path
from .wire import COOKIE_SIZE

LIFETIME = 20
"""Seconds."""


class Cookies:
    def __init__(self, now: float) -> None:
        self._secret, self._epoch = token_bytes(32), now

    def issue(self, subject: bytes, path: Path, now: float) -> bytes:
        return self._bake(int(now - self._epoch).to_bytes(4), subject, path)

    def valid(self, cookie: bytes, subject: bytes, path: Path, now: float) -> bool:
        fresh = 0 <= now - self._epoch - int.from_bytes(cookie[:4]) < LIFETIME
        return fresh and hmac.compare_digest(cookie, self._bake(cookie[:4], subject, path))

    def _bake(self, issued: bytes, subject: bytes, path: Path) -> bytes:
        message = issued + f"{path.address} ".encode() + subject
        return (issued + hmac.digest(self._secret, message, "sha256"))[:COOKIE_SIZE]
