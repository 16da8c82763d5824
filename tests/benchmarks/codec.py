"""The codes' speed through the Python API, beside zfec in the same run."""

import os
from time import perf_counter

import zfec

from midaslink.fec import Encoder, kernel

FRAMES, ROUNDS = 2400, 15


def best_times(*works):
    """Seconds a frame for each. They take turns, so that a busy machine slows them alike."""
    best = [float("inf")] * len(works)
    for _ in range(ROUNDS):
        for index, work in enumerate(works):
            start = perf_counter()
            work()
            best[index] = min(best[index], (perf_counter() - start) / FRAMES)
    return best


def main():
    frames = [os.urandom(1200) for _ in range(FRAMES)]
    encoder, block_code = Encoder("midas:N=2,B=9,T=12"), zfec.Encoder(12, 23)
    repairs = list(range(12, 23))

    def ours():
        for frame in frames:
            encoder.encode(frame)

    def theirs():
        for start in range(0, FRAMES, 12):
            block_code.encode(frames[start : start + 12], repairs)

    midas, peer = best_times(ours, theirs)
    print(f"kernel path: {kernel.PATH}")
    print(
        f"encode 1200-byte frames: midas:N=2,B=9,T=12 {midas * 1e6:.2f} us, "
        f"zfec(12,23) {peer * 1e6:.2f} us, ratio {peer / midas:.1f}"
    )


if __name__ == "__main__":
    main()
