"""Gives the same calls to the C and to its Python twins, for the tests and for the fuzzer.

A script takes `make`, which has the twins of one side by name; `call`, through which it calls them;
and the dice. It yields all that can be seen of them: answers, errors, fields and what they call.
"""

from contextlib import closing, suppress
from math import inf, nan
from random import Random
from types import SimpleNamespace

from midaslink.fec import MalformedPacketError
from midaslink.fec.kernel import twins as of_the_codes
from midaslink.transport import native as of_the_transport
from midaslink.transport.connection.wire.packets import BadPacketError
from midaslink.transport.tunnel import ingress  # noqa: F401 (it registers a twin)

from . import coding, formats, seen, sockets
from .dice import Dice

SCRIPTS = [
    *(coding.encoder, coding.receiving_lane),
    *(formats.acks, formats.envelopes, formats.lists, formats.sealer),
    seen.seen,
    sockets.batches,
]

REGISTRIES = of_the_codes.compiled, of_the_transport.compiled

_WRONG_TYPES = None, "x", b"", bytes(200), (), [], [None], {}, 0.5, nan, inf, -inf
_WRONG_NUMBERS = -1, 0, 1 << 31, 1 << 61, -1 << 61, 1 << 64, 1e300


def in_python():
    return SimpleNamespace(**REGISTRIES[0].in_python, **REGISTRIES[1].in_python)


def in_c():
    """As the product chooses: a twin that this system's C lacks is the Python one."""
    return SimpleNamespace(
        **{
            name: getattr(registry.extension, name, twin)
            for registry in REGISTRIES
            for name, twin in registry.in_python.items()
        }
    )


def answer_of(function, *arguments):
    """What a peer or a socket can cause is an answer too. Any other error is a fault."""
    try:
        return function(*arguments)
    except (BadPacketError, MalformedPacketError) as error:
        return type(error), error.args
    except OSError as error:
        return OSError, error.errno


def compare(script, data):
    """Returns how many things were seen to be alike."""
    step = 0
    with (
        closing(script(in_c(), answer_of, Dice(data))) as c,
        closing(script(in_python(), answer_of, Dice(data))) as python,
    ):
        for step, (ours, theirs) in enumerate(zip(c, python, strict=True), 1):
            assert ours == theirs, f"{script.__name__}, step {step}: {ours!r} != {theirs!r}"
    return step


def mistreat(script, data):
    """Repeat some of the calls with a wrong argument. The C may raise, but it must not crash."""
    rng = Random(data)
    # A wrong number could be the port of a stranger.
    wrong = _WRONG_TYPES if script is sockets.batches else _WRONG_TYPES + _WRONG_NUMBERS

    def spoiled(value):
        if not (isinstance(value, (list, tuple)) and value and rng.randrange(4)):
            return rng.choice(wrong)
        items, at = list(value), rng.randrange(len(value))
        items[at : at + 1] = [spoiled(items[at])] if rng.randrange(8) else []
        return items if isinstance(value, list) else tuple(items)

    def call(function, *arguments):
        if arguments and rng.randrange(2):
            with suppress(*_REFUSALS):
                function(*spoiled(arguments))
        return answer_of(function, *arguments)

    with suppress(*_REFUSALS):  # a wrong call that was accepted may lead the script astray
        for _ in script(in_c(), call, Dice(data)):
            pass


_REFUSALS = (
    *(TypeError, ValueError, LookupError, AttributeError, OverflowError, OSError, AssertionError),
    *(BadPacketError, MalformedPacketError),
)
