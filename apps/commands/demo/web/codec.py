"""A small video codec that fails as real ones do. picture.js is its decoder.

A frame is cut into slices, each of which fits a datagram and can be drawn alone. A slice is its
first pixel's place in 4 bytes, and then runs: a value and a length, in a byte each. A value is the
step through the palette from the pixel's last colour, so a lost slice spoils the frames after it.
From WHOLE up it is the colour itself. Each frame has a band of such rows, which sweeps damage away.
"""

import numpy as np

from .scene import FPS, HEIGHT, PALETTE, WIDTH, Picture

WHOLE = 128
LONGEST_RUN = 255
RUNS_A_SLICE = 500
"""About 1,000 bytes, which leaves room in a packet for either carrier's headers."""

REFRESH = FPS
"""Frames in which every row is sent whole once. Live encoders also take about a second."""


def encode(picture: Picture, previous: Picture | None, frame: int) -> list[bytes]:
    values = picture + WHOLE
    if previous is not None:
        turn = frame % REFRESH
        top, bottom = (HEIGHT * each // REFRESH for each in (turn, turn + 1))
        for rows in slice(top), slice(bottom, None):
            values[rows] = (picture[rows] + len(PALETTE) - previous[rows]) % len(PALETTE)
    flat = values.ravel()
    begins = np.ones(WIDTH * HEIGHT, bool)
    begins[1:] = flat[1:] != flat[:-1]
    begins[::LONGEST_RUN] = True
    starts = np.flatnonzero(begins)
    runs = np.column_stack([flat[starts], np.diff(starts, append=flat.size)]).astype(np.uint8)
    slices = -(-len(runs) // RUNS_A_SLICE)
    each = -(-len(runs) // slices)
    return [
        int(starts[first]).to_bytes(4) + runs[first : first + each].tobytes()
        for first in range(0, len(runs), each)
    ]
