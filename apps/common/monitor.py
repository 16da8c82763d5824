"""`--metrics`: serves a collector over HTTP, and with it a page if there is one."""

import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread

from midaslink.fec import ConfigError
from midaslink.transport import Collector
from midaslink.transport.address import Address, parse_address

log = logging.getLogger("midaslink")


@contextmanager
def monitoring(where: str | None, page: bytes | None = None) -> Iterator[Collector | None]:
    if where is None:
        yield None
        return
    from http.server import ThreadingHTTPServer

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

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET

        def handle_error(self, *_: object) -> None:
            log.debug("a scrape failed", exc_info=True)

    Handler.registry.register(collector)
    try:
        server = Server(address, Handler)
    except OSError as error:
        raise ConfigError(f"cannot serve metrics on {address}: {error.strerror}") from None
    with server:
        Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        url = f"http://{Address(address.host or '0.0.0.0', server.server_port)}/"
        log.info("live page at %s" if page else "metrics at %smetrics", url)
        try:
            yield collector
        finally:
            server.shutdown()
