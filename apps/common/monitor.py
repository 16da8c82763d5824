"""`--metrics`: serves a collector over HTTP, and with it a page if there is one."""

import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from socketserver import BaseRequestHandler, ThreadingTCPServer
from threading import Semaphore, Thread
from typing import Any

from midaslink.fec import ConfigError
from midaslink.transport import Collector
from midaslink.transport.inputs.address import Address, parse_address

MAX_SCRAPES = 16
"""Connections at once, each with a thread. Further ones are closed unanswered."""

log = logging.getLogger("midaslink")


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 2 * MAX_SCRAPES

    def __init__(self, address: Address, handler: type[BaseRequestHandler]) -> None:
        self._both_versions = not address.host and socket.has_dualstack_ipv6()
        if self._both_versions or ":" in address.host:
            self.address_family = socket.AF_INET6
        self._places = Semaphore(MAX_SCRAPES)
        super().__init__(address, handler)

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
        log.debug("a scrape failed", exc_info=True)


@contextmanager
def monitoring(where: str | None, page: bytes | None = None) -> Iterator[Collector | None]:
    if where is None:
        yield None
        return
    from prometheus_client import CollectorRegistry, MetricsHandler

    address, collector = parse_address(where), Collector()

    class Handler(MetricsHandler):
        registry = CollectorRegistry()
        timeout = 10

        def do_GET(self) -> None:
            if not page or self.path != "/":
                return super().do_GET()
            self.send_response(200)
            self.send_header("Content-Type", "text/html; charset=utf-8")
            self.end_headers()
            self.wfile.write(page)
            return None

    Handler.registry.register(collector)
    try:
        server = _Server(address, Handler)
    except OSError as error:
        raise ConfigError(f"cannot serve metrics on {address}: {error.strerror}") from None
    with server:
        Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        url = f"http://{Address(*server.socket.getsockname()[:2])}/"
        log.info("live page at %s" if page else "metrics at %smetrics", url)
        try:
            yield collector
        finally:
            server.shutdown()
