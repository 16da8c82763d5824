"""The kernel beside ISA-L, and the codes through the Python API beside zfec."""

import os
import subprocess
import sys
from itertools import takewhile
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import zfec
from timing import best_times, row

from midaslink.fec import Decoder, Encoder, loss

MIDAS, RESHAPED = "midas:N=2,B=9,T=12", "reshaped:M=20,B=50,T=4"
HERE = Path(__file__).parent


def compare(work, peer, ours, theirs):
    row(
        work,
        f"{ours * 1e6:.2f} us",
        f"{peer}: {theirs * 1e6:.2f} us",
        f"{theirs / ours:.2f} times as fast",
    )


def kernel():
    sources = HERE.parents[1] / "fec/kernel/c"
    with TemporaryDirectory() as folder:
        build = [
            "cc",
            "-O3",
            "-fvisibility=hidden",
            f"-I{sources}",
            HERE / "kernel.c",
            *sources.glob("gf*.c"),
        ]
        if subprocess.run(
            [*build, "-lisal", "-o", f"{folder}/bench"], capture_output=True
        ).returncode:
            print("ISA-L is left out: install Debian's libisal-dev", file=sys.stderr)
            return
        for line in subprocess.check_output(f"{folder}/bench", text=True).splitlines():
            path, *shape, ours, theirs = line.split()
            compare(f"{path}, {'x'.join(shape)}", "ISA-L", float(ours) / 1e9, float(theirs) / 1e9)


def encoding(spec, size, count, k, n, frames_a_block):
    """zfec takes blocks of k packets, made of `frames_a_block` frames."""
    frames, piece = [os.urandom(size) for _ in range(count)], -(-size * frames_a_block // k)
    blocks = [[os.urandom(piece) for _ in range(k)] for _ in range(count // frames_a_block)]
    encoder, block_code, repairs = Encoder(spec), zfec.Encoder(k, n), list(range(k, n))

    def ours():
        for frame in frames:
            encoder.encode(frame)

    def theirs():
        for block in blocks:
            block_code.encode(block, repairs)

    times = (each / count for each in best_times(ours, theirs))
    compare(f"encode `{spec}`, {size:,} bytes", f"zfec({k},{n})", *times)


def decoding(count=4800):
    """Both get whole packets, and give each frame as soon as it is known."""
    frames, encoder, block_code = (
        [os.urandom(1200) for _ in range(count)],
        Encoder(MIDAS),
        zfec.Encoder(12, 23),
    )
    blocks = (block_code.encode(frames[at : at + 12]) for at in range(0, count, 12))
    shares = [n.to_bytes(4) + share for n, share in enumerate(s for block in blocks for s in block)]
    model = loss.gilbert_elliott(0.05 / 0.95 / 4, 1 / 4, 1, 0)
    lost = set(takewhile(len(shares).__gt__, model.losses(Random(1))))
    packets = [packet for frame in frames for packet in encoder.encode(frame)]
    packets, shares = (
        [p for n, p in enumerate(each) if n not in lost] for each in (packets, shares)
    )

    def ours():
        decoder, known = Decoder(MIDAS), 0
        for packet in packets:
            known += len(decoder.decode(packet))
        assert known > 0.98 * count

    def theirs():
        decoder, current, held, known = zfec.Decoder(12, 23), -1, {}, 0
        for packet in shares:
            block, place = divmod(int.from_bytes(packet[:4]), 23)
            if block != current:
                current, held = block, {}
            if len(held) < 12:
                held[place] = packet[4:]
                known += place < 12
                if len(held) == 12 and place >= 12:
                    decoder.decode(list(held.values()), list(held))
                    known += sum(each >= 12 for each in held)
        assert known > 0.98 * count

    times = (each / count for each in best_times(ours, theirs))
    compare(f"decode `{MIDAS}`, 5% loss in bursts of 4", "zfec(12,23)", *times)


def run():
    kernel()
    encoding(MIDAS, 1200, 2400, 12, 23, frames_a_block=12)
    decoding()
    encoding(RESHAPED, 15_000, 100, 64, 100, frames_a_block=5)
