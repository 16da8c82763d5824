"""The C on the packet path against its Python twins. The fuzzer runs the same scripts."""

import gc
import re
import subprocess
import sys
from os import environ
from pathlib import Path
from random import Random

import numpy as np
import pytest
from cryptography.exceptions import InvalidTag

from midaslink.fec import MalformedPacketError
from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.elastic.decoder import ElasticDecoder
from midaslink.fec.elastic.records import REACH, REPAIR_HEADER, REPAIRS_FROM
from midaslink.transport.connection.wire.packets import BadPacketError

from fuzz.twins import SCRIPTS, answer_of, compare, in_c, in_python, mistreat
from fuzz.twins.dice import Dice
from support.tools import ROOT

pytestmark = pytest.mark.skipif(
    environ.get("MIDASLINK_KERNEL") == "numpy", reason="the C is switched off"
)
LASTING = None, True, False, b"", InvalidTag, BadPacketError, MalformedPacketError
"""A reference to these that is lost takes no memory, so their counts are watched."""

each_side = pytest.mark.parametrize("side", [in_c, in_python])
each_script = pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.__name__)


def inputs(script, count, size=600):
    rng = Random(script.__name__)
    return [rng.randbytes(size) for _ in range(count)]


def marked_names():
    """From the source, since a module that nobody has imported has registered nothing."""
    for file in (file for layer in ("fec", "transport") for file in (ROOT / layer).rglob("*.py")):
        for marked in file.read_text().split("\n@compiled\n")[1:]:
            yield re.search(r"(?:class|def) (\w+)", marked)[1]


@pytest.mark.skipif(sys.platform != "linux", reason="the socket calls are Linux's")
def test_all_that_is_marked_has_a_twin_in_c():
    names = sorted(marked_names())
    assert names == sorted(vars(in_python()))
    assert [name for name in names if getattr(in_c(), name) is getattr(in_python(), name)] == []


def test_every_twin_is_in_a_script():
    class Noting(set):
        def __getattr__(self, name):
            self.add(name)
            return getattr(in_c(), name)

    used = Noting()
    for script in SCRIPTS:
        list(script(used, answer_of, Dice(inputs(script, 1, 200)[0])))
    assert used == set(marked_names())


@each_script
def test_twins_answer_alike(script):
    assert sum(compare(script, data) for data in inputs(script, 30)) > 1000


@each_script
def test_calls_leak_nothing_whether_they_are_sound_or_wrong(script):
    def held():
        for data in inputs(script, 6):
            list(script(in_c(), answer_of, Dice(data)))
            mistreat(script, data)
        gc.collect()
        sys._clear_type_cache()
        return sys.getallocatedblocks(), *map(sys.getrefcount, LASTING)

    counts = np.zeros((4, 1 + len(LASTING)), int)
    gc.freeze()  # else each collection goes through all that other tests have loaded
    try:
        for row in counts:
            row[:] = held()
    finally:
        gc.unfreeze()
    # A leak shows in every round. A cache that fills shows in some.
    assert abs(np.diff(counts, axis=0)).min(axis=0).tolist() == [0] * counts.shape[1]


@each_side
def test_an_encoder_refuses_what_it_would_get_wrong(side):
    code = ElasticCode(0.1, "auto")
    with pytest.raises(TypeError):
        side().ElasticEncoder(code, 200, first=5)
    for size in (24, 65_536):
        with pytest.raises(ValueError, match="out of range"):
            side().ElasticEncoder(code, size)


@each_side
def test_a_crowd_of_messages_whose_repairs_are_due_at_once_finds_lanes(side):
    coder, decoder = side().ElasticEncoder(ElasticCode(0.1, 0.03), 1355), ElasticDecoder()
    coder.span = 0
    messages = [Random(number).randbytes(1000 + number % 2) for number in range(300)]
    packets = coder.send(messages, 1.0)[10:] + coder.poll(1.0)
    decoded = [message for packet in packets for message, _ in decoder.decode(packet)]
    assert sorted(decoded) == sorted(messages)


def test_encoders_agree_where_a_surge_takes_a_lane_to_the_reach_of_a_repair():
    def packets(make):
        coder = make.ElasticEncoder(ElasticCode(0.1, 0.001), 200)
        steps = [(step * 0.0006, 1) for step in range(95)] + [(0.06, 33)]
        steps += [(0.062 + step * 0.002, 60) for step in range(5)]
        sent = [each for now, count in steps for each in coder.send([bytes(150)] * count, now)]
        return sent + coder.poll(1.0)

    ours = packets(in_c())
    assert ours == packets(in_python())
    repairs = [REPAIR_HEADER.unpack_from(each) for each in ours if each >= REPAIRS_FROM]
    assert max(v_count for *_, v_count in repairs) == REACH


def test_whole_sessions_send_the_same_packets_without_the_c():
    def transcript(kernel):
        settings = environ | {"MIDASLINK_KERNEL": kernel, "PYTHONPATH": str(ROOT / "tests")}
        command = [sys.executable, "-P", Path(__file__).with_name("transcript.py")]
        return subprocess.check_output(command, env=settings, text=True).splitlines()

    (with_c, *ours), (without, *theirs) = transcript(""), transcript("numpy")
    assert (with_c, without) == ("C: True", "C: False")
    assert len(ours) > 2000
    for line, twin in zip(ours, theirs, strict=True):
        assert line == twin
