"""`--metrics`: serves a collector over HTTP, with the health checks and a page if there is one.

The server runs beside the event loop, with a thread for each of a few connections.
"""

from __future__ import annotations

import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from socketserver import BaseRequestHandler, ThreadingTCPServer
from threading import Event, Semaphore, Thread
from typing import Any

from midaslink.fec import ConfigError
from midaslink.transport import Collector
from midaslink.transport.aio.names import addresses_of
from midaslink.transport.aio.sockets.interfaces import UnavailableError, named
from midaslink.transport.aio.sockets.opening import cannot_bind
from midaslink.transport.aio.waiting import RETRY_EVERY, Once
from midaslink.transport.endpoint.address import Address, parse_address
from midaslink.transport.metrics.collector import expect_sessions

from .running import health

MAX_SCRAPES = 16
"""Connections at once, each with a thread. Further ones are closed unanswered."""

_CHECKS = {"/healthz": health.why_stuck, "/readyz": health.why_unready}

log = logging.getLogger("midaslink")


@contextmanager
def monitoring(
    where: str | None, page: bytes | None = None, *, has_sessions: bool = True
) -> Iterator[Collector | None]:
    if where is None:
        yield None
        return
    from prometheus_client import CollectorRegistry, MetricsHandler

    address, collector = parse_address(where), Collector()
    if has_sessions:
        expect_sessions(collector)

    class Handler(MetricsHandler):
        registry = CollectorRegistry()
        timeout = 10

        def do_GET(self) -> None:
            if check := _CHECKS.get(self.path.partition("?")[0]):
                problem = check()
                self._answer(503 if problem else 200, "text/plain", f"{problem or 'ok'}\n".encode())
            elif page and self.path == "/":
                self._answer(200, "text/html", page)
            else:
                super().do_GET()

        def _answer(self, status: int, kind: str, body: bytes) -> None:
            self.send_response(status)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.end_headers()
            self.wfile.write(body)

    Handler.registry.register(collector)
    news = "live page at %s" if page else "metrics at %smetrics"

    def open_server() -> BoundedServer:
        server = BoundedServer(address, Handler, MAX_SCRAPES, "serve metrics")
        log.info(news, f"http://{named(Address.of(server.socket.getsockname()))}/")
        return server

    with _serving(open_server):
        yield collector


@contextmanager
def _serving(open_server: Callable[[], BoundedServer]) -> Iterator[None]:
    """The command does not wait for an address that is not there yet."""
    done, server = Event(), None

    def serve() -> None:
        nonlocal server
        while not server:
            if done.wait(RETRY_EVERY):
                return
            try:
                server = open_server()
            except ConfigError as error:
                complaints.warn(f"{error}; still trying")
        server.serve_forever(0.1)

    complaints = Once()
    try:
        server = open_server()
    except UnavailableError as error:
        complaints.warn(f"{error}; still trying")
    Thread(target=serve, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        if server:
            server.shutdown()
            server.server_close()


class BoundedServer(ThreadingTCPServer):
    """A TCP server with a limit on its threads."""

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
