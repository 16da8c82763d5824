"""Serves the page, its frames, its controls and the metrics."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from importlib.resources import files
from ipaddress import ip_address
from threading import Thread

from prometheus_client import CollectorRegistry, MetricsHandler

from midaslink.apps.process.monitor import BoundedServer
from midaslink.transport.aio.sockets.interfaces import named
from midaslink.transport.endpoint.address import Address, as_address, parse_address
from midaslink.transport.metrics.collector import expect_sessions

from .controller import Controller

MAX_CONNECTIONS = 32
"""Each has a thread and at most one answer in memory. Further ones are closed unanswered."""

MAX_BODY = 256
SILENCE = 10
"""Seconds after which a connection that neither speaks nor reads is closed."""

POLL_TIMEOUT = 0.5
"""Seconds for which a request waits for a new frame."""

ASSETS = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/picture.js": ("picture.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}

log = logging.getLogger("midaslink")


class _Server(BoundedServer):
    def __init__(self, address: Address, controller: Controller) -> None:
        """Raises ConfigError."""
        self.controller, self._name = controller, address.host.lower()
        self.assets = {
            path: (files(__package__).joinpath(name).read_text("utf-8"), kind)
            for path, (name, kind) in ASSETS.items()
        }
        self.registry = CollectorRegistry()
        self.registry.register(controller.metrics)
        super().__init__(address, _Handler, MAX_CONNECTIONS, "serve the page")

    def is_called(self, host: str) -> bool:
        """Whether a Host header means this server. Any other name may be a stranger's."""
        name = re.sub(r":\d+$", "", host).lower()
        if address := as_address(name):
            is_private = ip_address(self.socket.getsockname()[0]).is_loopback
            return ip_address(address).is_loopback or not is_private
        return bool(name) and name in ("localhost", self._name)


class _Handler(MetricsHandler):
    server: _Server
    protocol_version = "HTTP/1.1"
    timeout = SILENCE
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        controller, path = self.server.controller, self.path.partition("?")[0]
        if path == "/metrics":  # for Prometheus, which may know this machine by any name
            self.registry, self.close_connection = self.server.registry, True
            super().do_GET()
        elif not self._is_ours():
            self._refuse_stranger()
        elif path in ASSETS:
            self._answer(*self.server.assets[path])
        elif path == "/menu":
            self._answer(json.dumps(controller.menu()))
        elif asked := re.fullmatch(r"/frames\?seen=([0-9]{1,12})", self.path):
            seen, frames = controller.frame_buffer.after(int(asked[1]), POLL_TIMEOUT)
            state = json.dumps(controller.state())
            self._answer(f'{{"seen": {seen}, "state": {state}, "frames": [{",".join(frames)}]}}')
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        if not self._is_ours():
            self._refuse_stranger()
        elif self.path != "/choice":
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such control")
        elif self.headers.get_content_type() != "application/json":
            self._refuse(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "send application/json")
        elif not re.fullmatch("[0-9]{1,9}", length) or int(length) > MAX_BODY:
            self._refuse(HTTPStatus.BAD_REQUEST, f"give a Content-Length of at most {MAX_BODY}")
        else:
            self._change(self.rfile.read(int(length)))

    def _change(self, body: bytes) -> None:
        try:
            self.server.controller.change(json.loads(body))
        except ValueError as error:  # which a ConfigError is too
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        else:
            self._answer(json.dumps(self.server.controller.state()))

    def _is_ours(self) -> bool:
        host = self.headers.get("Host", "")
        own = f"http://{host}"
        return self.server.is_called(host) and self.headers.get("Origin", own) == own

    def _refuse_stranger(self) -> None:
        self._refuse(HTTPStatus.FORBIDDEN, "open the page at the address that the demo printed")

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self.close_connection = True  # a body may be left unread
        self._answer(reason, "text/plain", status)

    def _answer(
        self, text: str, kind: str = "application/json", status: HTTPStatus = HTTPStatus.OK
    ) -> None:
        body = text.encode()
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def serving(where: str, controller: Controller) -> Iterator[Address]:
    expect_sessions(controller.metrics)
    with _Server(parse_address(where), controller) as server:
        address = named(Address.of(server.socket.getsockname()))
        Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        log.info("live page at http://%s/ (Ctrl-C ends the demo)", address)
        try:
            yield address
        finally:
            server.shutdown()
