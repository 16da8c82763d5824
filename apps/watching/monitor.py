"""`--metrics`: serves a collector over HTTP, with the health checks and a page if there is one."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

from midaslink.fec import ConfigError
from midaslink.transport import Collector
from midaslink.transport.aio.interfaces import named
from midaslink.transport.aio.once import Once
from midaslink.transport.aio.waiting import MAX_COMPLAINTS, RETRY_EVERY, UnavailableError
from midaslink.transport.inputs.address import Address, parse_address
from midaslink.transport.metrics.collector import expect_sessions

from ..process.health import health
from ..process.listening import BoundedServer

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

    complaints = Once(MAX_COMPLAINTS)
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
