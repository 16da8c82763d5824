"""Codes, a key, a certificate and messages that many tests share."""

import atexit
import tempfile
from functools import cache
from random import Random

from midaslink.transport.carriers.quic.tls import Identity

MIDAS = "midas:N=2,B=9,T=12"
RESHAPED = "reshaped:M=20,B=50,T=4"
LARGE = "reshaped:M=235,T=3,B=311,N=48"
"""Its tables take 6 MiB."""
KEY = bytes(range(32))


@cache
def certificate():
    """A file that lasts, so that a restarted server keeps its pin."""
    file = tempfile.NamedTemporaryFile("w", suffix=".pem")  # noqa: SIM115
    atexit.register(file.close)
    file.write(Identity.self_signed().as_pem())
    file.flush()
    return file.name


def message(sequence, size=600):
    return Random(sequence).randbytes(size)
