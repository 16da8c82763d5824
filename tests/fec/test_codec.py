import os
import subprocess
import sys
import tracemalloc
from hashlib import sha256
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import (
    Decoder,
    Encoder,
    FrameTooLargeError,
    MalformedPacketError,
    kernel,
    parse_code,
)

from support.golden import golden

MIDAS = "midas:N=2,B=9,T=12"
SPECS = [
    MIDAS,
    "ms:B=5,T=3,M=2",
    "smds:k=3,n=5,T=2,M=3",
    "reshaped:M=4,B=7,T=1",
    "reshaped:M=4,B=5,T=3,N=2",
    "midas-mds:N=2,B=3,T=5",
    "ms-mds:B=3,T=4",
    "erlc:k=3,n=5,T=6,delta=5",
    "optimal:N=2,B=4,T=6",
    "rs:k=4,n=7",
    "none",
]


def encode_all(spec, frames):
    encoder = Encoder(spec)
    return [packet for frame in frames for packet in encoder.encode(frame)]


def decode_all(decoder, packets):
    return [frame for packet in packets for frame in decoder.decode(packet)]


@given(st.sampled_from(SPECS), st.lists(st.binary(max_size=300), max_size=40), st.randoms())
def test_any_order_with_duplicates_gives_each_frame_once(spec, frames, rng):
    packets = encode_all(spec, frames) * 2
    rng.shuffle(packets)
    assert sorted(decode_all(Decoder(spec), packets)) == list(enumerate(frames))


@given(st.sampled_from(SPECS), st.integers(0, 1000), st.floats(0, 0.8))
def test_the_result_does_not_depend_on_the_order(spec, seed, loss):
    rng = Random(seed)
    frames = [rng.randbytes(rng.choice([0, 1, 11, 12, 13, 500])) for _ in range(30)]
    packets = [packet for packet in encode_all(spec, frames) if rng.random() > loss]
    in_order = sorted(decode_all(Decoder(spec), packets))
    assert all(frames[index] == data for index, data in in_order)
    assert sorted(decode_all(Decoder(spec), rng.sample(packets, len(packets)))) == in_order


@pytest.mark.parametrize("frame", [b"", b"\0", b"\0" * 25, b"a\0\0", b"x" * 65_507])
def test_a_lost_frame_comes_back_with_its_length(frame):
    packets = encode_all(MIDAS, [b"p" * 900, frame, *[b"q" * 40] * 12])
    del packets[1]
    assert dict(decode_all(Decoder(MIDAS), packets))[1] == frame


def test_padding_is_not_sent_and_repairs_shrink_with_the_window():
    sizes = [len(packet) for packet in encode_all(MIDAS, [b"x" * 1200, *[b"y"] * 13])]
    assert sizes == [14 + 1200 + 11 * 2, *[14 + 1 + 11 * 102] * 12, 14 + 1 + 11 * 3]


def test_buffers_are_accepted_and_text_is_not():
    packets = Encoder(MIDAS).encode(bytearray(b"abc"))
    assert Decoder(MIDAS).decode(memoryview(packets[0])) == [(0, b"abc")]
    for wrong in ("abc", 3):
        with pytest.raises(TypeError):
            Encoder(MIDAS).encode(wrong)


def test_a_frame_over_the_limit_takes_no_slot():
    encoder = Encoder("none")
    with pytest.raises(FrameTooLargeError) as refusal:
        encoder.encode(bytes(65_536))
    assert refusal.value.limit == 65_535
    assert Decoder("none").decode(encoder.encode(b"next")[0]) == [(0, b"next")]


def test_malformed_packets_raise_and_leave_the_decoder_usable():
    rng = Random(1)
    frames = [rng.randbytes(100) for _ in range(30)]
    packets, decoder, decoded = encode_all(MIDAS, frames), Decoder(MIDAS), {}
    foreign = encode_all("ms:B=11,T=12", frames)
    for number, packet in enumerate(packets):
        cut = [packet[:length] for length in range(len(packet))]
        flipped = [
            (int.from_bytes(packet[:14]) ^ 1 << bit).to_bytes(14) + packet[14:]
            for bit in range(112)
        ]
        for bad in (*cut, *flipped, packet + b"\0", foreign[number], rng.randbytes(len(packet))):
            with pytest.raises(MalformedPacketError):
                decoder.decode(bad)
        if not 5 <= number < 14:
            decoded.update(decoder.decode(packet))
    assert decoded == dict(enumerate(frames))


def test_a_decoder_may_join_late():
    frames = [bytes([index]) * 50 for index in range(80)]
    packets = encode_all(MIDAS, frames)
    decoded = dict(decode_all(Decoder(MIDAS), packets[30:60] + packets[65:]))
    assert decoded.items() <= dict(enumerate(frames)).items()
    assert decoded.keys() >= set(range(30, 68))


def test_a_clean_link_needs_no_algebra():
    for spec in (MIDAS, "reshaped:M=20,B=50,T=4", "reshaped:M=3,B=7,T=3,N=2"):
        decoder = Decoder(spec)
        assert len(decode_all(decoder, encode_all(spec, [b"x" * 500] * 40))) == 40
        assert decoder._window.eliminations == 0


def test_memory_is_bounded_under_hopeless_loss():
    rng, encoder, decoder = Random(3), Encoder(MIDAS), Decoder(MIDAS)
    sizes = []
    tracemalloc.start()
    for _ in range(4):
        for _ in range(1500):
            packet = encoder.encode(rng.randbytes(200))[0]
            if rng.random() < 0.45:
                decoder.decode(packet)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes) < 1_000_000


def sample(spec):
    frames = [bytes(range(7 * index % 50, 9 * index + 5)) for index in range(20)]
    packets = encode_all(spec, frames)
    return {"last": packets[-1].hex(), "sha256": sha256(b"".join(packets)).hexdigest()}


@pytest.mark.parametrize("path", kernel.PATHS)
def test_every_path_makes_the_golden_packets(path):
    expected = golden("fixed-codes-v1", {spec: sample(spec) for spec in SPECS})
    script = (
        f"import runpy; f = runpy.run_path({__file__!r})['sample']; print(list(map(f, {SPECS})))"
    )
    environment = os.environ | {"MIDASLINK_KERNEL": path, "PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.strip() == str(list(expected.values()))


def test_the_largest_frame_fills_its_packets():
    for spec in SPECS:
        largest = parse_code(spec).largest_frame(1200)
        assert max(map(len, encode_all(spec, [bytes(largest)] * 14))) <= 1200
        assert (
            max(map(len, encode_all(spec, [bytes(largest + parse_code(spec).layout.k)] * 14)))
            > 1200
        )
