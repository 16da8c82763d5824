"""Resolvers that tests control. Neither ever asks a name server."""

import socket
import threading
from contextlib import contextmanager

from .commands import COMMAND
from .tools import tool

_GETADDRINFO = socket.getaddrinfo


class Resolver(dict):
    """Takes the place of `socket.getaddrinfo`. It maps a name to its hosts, or to HANGS."""

    HANGS = object()

    def __init__(self):
        self.asked, self._over = [], threading.Event()

    def __call__(self, name, port, *rest, **named):
        if name.startswith("127."):  # an HTTP client asks even for that
            return _GETADDRINFO(name, port, *rest, **named, flags=socket.AI_NUMERICHOST)
        self.asked.append(name)
        if (hosts := self.get(name)) is self.HANGS:
            self._over.wait(60)
        elif hosts:
            places = [(each, port, 0, 0) if ":" in each else (each, port) for each in hosts]
            return [(0, 0, 0, "", place) for place in places]
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    @contextmanager
    def installed(self, monkeypatch):
        monkeypatch.setattr(socket, "getaddrinfo", self)
        try:
            yield self
        finally:
            self._over.set()


class Hosts:
    """A hosts file, which is all that the commands started here resolve by."""

    def __init__(self, machine, folder):
        self._machine, self._file = machine, folder / "hosts"
        (folder / "nsswitch.conf").write_text("hosts: files\n")
        self.set()

    def set(self, **names):
        lines = (f"{host} {name}.test\n" for name, hosts in names.items() for host in hosts.split())
        self._file.write_text("".join(lines))

    def start(self, *words):
        """`ip netns exec` gives each process mounts of its own."""
        mounts = (
            f"{tool('mount')} --bind {name} /etc/{name}" for name in ("hosts", "nsswitch.conf")
        )
        script = f'{" && ".join(mounts)} && exec "$@"'
        return self._machine.start("sh", "-c", script, "sh", *COMMAND, *words)
