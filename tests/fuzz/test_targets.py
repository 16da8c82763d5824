"""A quick, seeded pass over the fuzzers' targets."""

from random import Random

import pytest

from fuzz.targets import SEEDS, TARGETS


def mutations(rng, seeds):
    data = bytearray(rng.choice(seeds))
    for _ in range(rng.randint(0, 4)):
        at = rng.randrange(len(data))
        data[at : at + rng.randint(0, 2)] = rng.choice([b"0", b"9", b"99", b" ", rng.randbytes(1)])
    return bytes(data)


def small_records(rng):
    """Mostly small values, so that ids and lengths meet."""
    records = (
        bytes(rng.choice([0, 0, 1, 2, 3, 8, rng.randrange(256)]) for _ in range(rng.randrange(80)))
        for _ in range(rng.randrange(20))
    )
    return rng.randbytes(rng.randint(1, 2)) + b"".join(bytes([len(r)]) + r for r in records)


# test_twins.py runs the other two.
@pytest.mark.parametrize("name", [name for name in TARGETS if name not in ("twins", "misuse")])
def test_no_input_gives_an_undocumented_error(name, monkeypatch):
    monkeypatch.setenv("MIDASLINK_FUZZ_TWIN", "1")
    rng = Random(name)
    for turn in range(600):
        TARGETS[name](
            mutations(rng, SEEDS[name]) if name in SEEDS and turn % 4 else small_records(rng)
        )
