"""Every path that this CPU has, against galois and against each other."""

import subprocess
import sys
from itertools import product
from random import Random

import galois
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midaslink.fec import kernel, parse_code
from midaslink.fec.kernel import fallback, framing
from midaslink.fec.kernel.plan import PacketPlan

FIELD = galois.GF(2**8, irreducible_poly=0x11B, compile="jit-lookup")


@pytest.fixture(params=kernel.PATHS)
def engine(request):
    if request.param == "numpy":
        yield fallback
        return
    from midaslink.fec.kernel import _native

    _native.use(request.param)
    yield _native
    _native.use(kernel.PATH if kernel.PATH != "numpy" else kernel.PATHS[0])


def test_the_c_kernel_is_built():
    assert "portable" in kernel.PATHS


def coded(symbols):
    width = max(map(len, symbols))
    return FIELD([list(len(s).to_bytes(2) + s.ljust(width, b"\0")) for s in symbols])


def filled(engine, symbols, skip=()):
    window = engine.Window(len(symbols), len(symbols))
    for index, symbol in enumerate(symbols):
        if index not in skip:
            window.put(index, 1, len(symbol), symbol)
    return window


@pytest.mark.parametrize("rows", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("size", [0, 1, 30, 31, 62, 94, 100, 127, 200, 1316])
def test_combine_equals_galois(engine, rows, size):
    rng = Random(rows * 10_000 + size)
    symbols = [rng.randbytes(size), *(rng.randbytes(rng.randint(0, size)) for _ in range(38))]
    matrix = rng.randbytes(rows * 39)
    expected = FIELD(np.frombuffer(matrix, np.uint8).reshape(rows, 39)) @ coded(symbols)
    block = engine.Block(list(range(39)), matrix)
    assert filled(engine, symbols).combine(block, 0) == expected.tobytes()


@pytest.mark.parametrize(
    ("even", "evens", "odd", "odds"), [(3, 2, 0, 4), (-1, 3, 5, 0), (0, 0, 2, 1)]
)
def test_an_interleaved_block_is_the_block_of_its_offsets(engine, even, evens, odd, odds):
    rng = Random(1)
    window, matrix = (
        filled(engine, [rng.randbytes(9) for _ in range(16)]),
        rng.randbytes(evens + odds),
    )
    offsets = [2 * (even + n) for n in range(evens)] + [2 * (odd + n) + 1 for n in range(odds)]
    block = engine.Block.interleaved(even, evens, odd, odds, matrix)
    assert window.combine(block, 0) == window.combine(engine.Block(offsets, matrix), 0)


def test_every_product_equals_galois(engine):
    symbol = bytes(range(256))
    expected = FIELD(np.arange(256)[:, None]) @ coded([symbol])
    assert filled(engine, [symbol]).combine(engine.Block([0], symbol), 0) == expected.tobytes()


@pytest.mark.parametrize("seed", range(12))
def test_a_symbol_is_released_exactly_when_galois_says_it_is_determined(engine, seed):
    rng = Random(seed)
    symbols = [rng.randbytes(rng.randint(0, 70)) for _ in range(14)]
    missing = sorted(rng.sample(range(14), 9))
    sender, receiver = filled(engine, symbols), filled(engine, symbols, skip=missing)
    rows, released = [], []
    for _ in range(40):
        row = bytes(rng.randrange(1, 256) if rng.random() < 0.25 else 0 for _ in range(14))
        block = engine.Block(list(range(14)), row)
        released += receiver.solve(block, 0, sender.combine(block, 0))
        rows.append([row[index] for index in missing])
        reduced = np.array(FIELD(rows).row_reduce())
        assert sorted(released) == [missing[r.argmax()] for r in reduced if (r != 0).sum() == 1]
    assert sorted(released) == missing
    assert receiver.get(0, 14) == b"".join(symbols)


def test_a_forgotten_unknown_takes_nothing_else_with_it(engine):
    symbols = [bytes([index]) * 5 for index in range(1, 5)]
    sender, receiver = filled(engine, symbols), engine.Window(4, 4)
    for row in ([1, 2, 3], [5, 7, 11]):
        block = engine.Block([0, 1, 2], bytes(row))
        assert receiver.solve(block, 0, sender.combine(block, 0)) == []
    receiver.put(4, 1, 1, b"x")  # takes the cell of symbol 0
    assert sorted(receiver.put(1, 1, 5, symbols[1])) == [1, 2]
    assert receiver.get(2, 1) == symbols[2]


@pytest.mark.parametrize("seed", range(25))
def test_the_paths_agree_in_a_cramped_window(engine, seed):
    rng = Random(seed)
    symbols = [rng.randbytes(rng.randint(0, 3 + index // 3)) for index in range(300)]
    sender = filled(fallback, symbols)
    ours, twin = engine.Window(16, 7), fallback.Window(16, 7)
    solved = 0
    for now in range(10, 290):
        base = now - rng.randint(0, 10)
        if rng.random() < 0.5:
            arguments = base, 1, len(symbols[base]), symbols[base]
            results = ours.put(*arguments), twin.put(*arguments)
        else:
            shape = sorted(rng.sample(range(8), 4)), rng.randbytes(4 * rng.randint(1, 2))
            repairs = sender.combine(fallback.Block(*shape), base)
            results = (
                ours.solve(engine.Block(*shape), base, repairs),
                twin.solve(fallback.Block(*shape), base, repairs),
            )
        assert sorted(results[0]) == sorted(results[1])
        assert all(ours.get(index, 1) == symbols[index] for index in results[0])
        solved += len(results[0])
    assert solved > 20


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([31, 32, 33, 64, 65, 100]), st.integers(2, 12))
def test_the_paths_agree_on_sparse_equations_over_many_unknowns(seed, unknowns, terms):
    """C searches 32 columns at a time. Some equations are corrupt, and the system overflows."""
    rng, count = Random(seed), unknowns + 3
    symbols = [rng.randbytes(rng.randint(0, 40)) for _ in range(count)]
    sender = filled(kernel, symbols)
    ours, twin = kernel.Window(count, unknowns), fallback.Window(count, unknowns)
    for _ in range(3 * count // 2):
        offsets, rows = rng.sample(range(count), rng.randint(1, terms)), rng.choice([1, 1, 1, 4])
        shape = offsets, bytes(rng.choices([0, 1, 0x80, 0xFF], k=rows * len(offsets)))
        repairs = sender.combine(kernel.Block(*shape), 0)
        if rng.random() < 0.01:
            repairs = rng.randbytes(len(repairs))
        solved = ours.solve(kernel.Block(*shape), 0, repairs)
        assert sorted(solved) == sorted(twin.solve(fallback.Block(*shape), 0, repairs))
    assert [ours.get(n, 1) for n in range(count)] == [twin.get(n, 1) for n in range(count)]


@pytest.mark.parametrize(
    "misuse",
    [
        lambda e, w: e.Block([], b"x"),
        lambda e, w: e.Block([0, 1], b"abc"),
        lambda e, w: e.Block.interleaved(0, 2, 0, 1, b"ab"),
        lambda e, w: w.put(-1, 1, 1, b"x"),
        lambda e, w: w.put(0, 2, 1, b"abc"),
        lambda e, w: w.put(0, 1, 65536, b""),
        lambda e, w: w.combine(e.Block([3], b"x"), 0),
        lambda e, w: w.solve(e.Block([0], b"xy"), 0, b"abcde"),
        lambda e, w: w.solve(e.Block([0], b"x"), 0, b"a"),
    ],
)
def test_bad_sizes_are_refused(engine, misuse):
    with pytest.raises(ValueError, match=r"matrix|range|symbol|repairs"):
        misuse(engine, engine.Window(8, 8))


def test_a_window_grows_up_to_its_limit_and_no_further(engine):
    window = filled(engine, [b"x"] * 64)
    window.limit = (narrow := window.size) + 64 * 1100
    window.put(64, 1, 1000, bytes(1000))
    assert narrow + 64 * 960 < window.size <= window.limit
    assert window.get(63, 1) == b"x"
    with pytest.raises(MemoryError):
        window.put(65, 1, 2000, bytes(2000))
    assert window.size <= window.limit


def path_under(value):
    code = "from midaslink.fec import kernel as k; print(k.PATH, k.Window.__module__)"
    environment = {"MIDASLINK_KERNEL": value}
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)


@pytest.mark.parametrize("path", kernel.PATHS)
def test_the_environment_forces_a_path(path):
    done = path_under(path)
    name, module = done.stdout.decode().split()
    assert (name, module.endswith("fallback"), done.stderr) == (path, path == "numpy", b"")


def test_a_path_that_the_cpu_lacks_is_named():
    assert b"MIDASLINK_KERNEL=mmx is not available" in path_under("mmx").stderr


@pytest.mark.parametrize("spec", ["midas:N=2,B=9,T=12", "reshaped:M=4,B=5,T=3,N=2", "none:M=2"])
@pytest.mark.parametrize("seed", range(3))
def test_the_paths_frame_alike_under_loss_reordering_and_damage(engine, spec, seed):
    code, rng = parse_code(spec), Random(seed)
    layout, frames = code.layout, [rng.randbytes(rng.randint(0, 200)) for _ in range(60)]

    def pair(kind):
        shape = layout.k, code.fingerprint
        plans = tuple(plan._replace(block=block_of(plan, fallback)) for plan in layout.packets)
        twin = getattr(framing, kind)(fallback.Window(512, 256), plans, *shape)
        plans = tuple(plan._replace(block=block_of(plan, engine)) for plan in layout.packets)
        framer = getattr(engine, kind, getattr(framing, kind))
        return framer(engine.Window(512, 256), plans, *shape), twin

    ours, twin = pair("Packer")
    slots = [ours.pack(frame) for frame in frames]
    assert slots == [twin.pack(frame) for frame in frames]
    packets = [each for slot in slots for each in slot for _ in range(rng.choice([0, 1, 1, 1, 2]))]
    order = sorted(range(len(packets)), key=lambda place: place + rng.expovariate(0.3))

    ours, twin = pair("Unpacker")
    repaired = 0
    for packet in map(packets.__getitem__, order):
        assert ours.unpack(packet[:-1]) is twin.unpack(packet[:-1]) is None
        released = ours.unpack(packet)
        assert released == twin.unpack(packet)
        for index, data in released:
            assert (data, ours.repaired(index)) == (frames[index], twin.repaired(index))
            repaired += ours.repaired(index)
    assert bool(repaired) == (spec != "none:M=2")


@given(
    st.sampled_from([2, 4, 16]),
    st.lists(st.tuples(st.integers(0, 9), st.binary(max_size=12)), max_size=12),
    st.lists(st.integers(0, 39), max_size=3),
)
def test_the_paths_agree_on_packets_that_hold_a_whole_frame(cells, arrivals, stored):
    """C gives such a frame from its packet, unless the window has other ideas or no room for it."""
    plans = (PacketPlan(0, 4, 0, None, 0, 0, None),)
    windows = kernel.Window(cells, 1), fallback.Window(cells, 1)
    ours, twin = kernel.Unpacker(windows[0], plans, 4, 7), framing.Unpacker(windows[1], plans, 4, 7)
    for window, symbol in product(windows, stored):
        window.put(symbol, 1, 5, b"first")
    for number, frame in arrivals:
        header = framing.HEADER.pack(number, 3, 0, framing.check(7, number, 3, len(frame), 0))
        assert ours.unpack(header + frame) == twin.unpack(header + frame) is not None


def block_of(plan, engine):
    return plan.terms and engine.Block(plan.terms[0].tolist(), plan.terms[1].tobytes())
