"""A TCP server beside the event loop, with a thread for each of a few connections."""

import logging
import socket
from socketserver import BaseRequestHandler, ThreadingTCPServer
from threading import Semaphore
from typing import Any

from midaslink.transport.aio.lookups import addresses_of
from midaslink.transport.aio.sockets import cannot_bind
from midaslink.transport.inputs.address import Address

log = logging.getLogger("midaslink")


class BoundedServer(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(
        self, address: Address, handler: type[BaseRequestHandler], most: int, purpose: str
    ) -> None:
        """Past the `most` at once, connections are closed unanswered. Raises ConfigError."""
        place = addresses_of(address)[0]
        self._both_versions = not address.host and ":" in place[0]
        if ":" in place[0]:
            self.address_family = socket.AF_INET6
        self._places, self.request_queue_size = Semaphore(most), 2 * most
        try:
            super().__init__(place, handler)
        except OSError as error:
            raise cannot_bind(purpose, place, error) from None

    def server_bind(self) -> None:
        if self._both_versions:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        super().server_bind()

    def verify_request(self, *_: object) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, *_: object) -> None:
        log.debug("a request failed", exc_info=True)
