"""Drives the ends of a session in virtual time. The tests in tests/session know nothing else.

    pair = Pair(None, deadline=0.1).connect()
    pair.impair("delay 20ms loss 5%")
    pair.play(500)
    assert pair.check().missed == 0

| File | Job |
|---|---|
| two_way | `Pair`: a client and a server, over one path or several. Most tests need only this. |
| end | `End`: what an application can do and see at either end. All the rigs hand these out. |
| one_way | `OneWay`: a sender, and any number of receivers. |
| crowd | `Crowd`: many clients of one server, which share its memory. |
| servers | `Servers`: a client whose server has several addresses. |
| wire | Reads and forges packets. |
| insides | Every look at, or change to, what no application could reach. Keep it short. |
"""

from .crowd import Crowd
from .end import End, address
from .insides import Patches
from .one_way import OneWay
from .servers import Servers
from .two_way import CLIENT, DEAD, INTERVAL, MODES, SIZE, Pair, departures, rehearse

__all__ = [
    "CLIENT",
    "DEAD",
    "INTERVAL",
    "MODES",
    "SIZE",
    "Crowd",
    "End",
    "OneWay",
    "Pair",
    "Patches",
    "Servers",
    "address",
    "departures",
    "rehearse",
]
