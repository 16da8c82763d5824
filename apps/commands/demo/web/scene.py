"""The moving picture: a train at dusk, drawn in flat colours so that it compresses well."""

import numpy as np
from numpy.typing import NDArray

Picture = NDArray[np.uint8]
"""For each pixel, its place in PALETTE."""

WIDTH, HEIGHT, FPS = 384, 216, 25

_SKY = "1d1b4b 2c2466 46307f 6b3a8f 97468f c4568a e96f7f fb9270 ffb96b"
_THINGS = "fff3c4 7a4585 4b2f6e 2a2150 15132e 20a4a0 fdf6e3 e63946 ffd23f f9c6c0"
PALETTE = [f"#{colour}" for colour in f"{_SKY} {_THINGS}".split()]
_BANDS = len(_SKY.split())
SUN, FAR, NEAR, GROUND, BLACK, TEAL, WHITE, RED, YELLOW, CLOUD = range(_BANDS, len(PALETTE))

_HORIZON, _RAILS = 140, 176
_ROWS, _COLUMNS = np.ogrid[:HEIGHT, :WIDTH]


def draw(frame: int) -> Picture:
    """From back to front. What is nearer passes faster, as seen from beside the train."""
    picture = np.empty((HEIGHT, WIDTH), np.uint8)
    picture[:] = np.minimum(_ROWS * _BANDS // _HORIZON, _BANDS - 1)
    _oval(picture, 290, 92, 30, 30, SUN)
    for place, (y, width) in enumerate(((22, 34), (48, 46), (72, 28))):
        x = (170 * place - frame * (2 + place % 2)) % (WIDTH + 140) - 70
        _oval(picture, x, y, width, 5, CLOUD)
        _oval(picture, x + 8, y - 5, width // 2, 6, CLOUD)
    _hills(picture, 2 * frame, 118, 16, 41, FAR)
    _balloon(picture, frame)
    _hills(picture, 4 * frame, 150, 10, 33, NEAR)
    _viaduct(picture, 7 * frame)
    _train(picture, frame)
    return picture


def _oval(picture: Picture, x: int, y: int, across: int, up: int, colour: int) -> None:
    rows = slice(max(y - up, 0), y + up + 1)
    inside = ((_COLUMNS - x) / across) ** 2 < 1 - ((_ROWS[rows] - y) / up) ** 2
    picture[rows][inside] = colour


def _box(picture: Picture, x: int, y: int, width: int, height: int, colour: int) -> None:
    picture[y : y + height, max(x, 0) : max(x + width, 0)] = colour


def _hills(picture: Picture, passed: int, level: int, rise: int, span: int, colour: int) -> None:
    along = (_COLUMNS + passed) / span
    ridge = level + rise * (np.sin(along) + 0.45 * np.sin(2.3 * along + 1))
    picture[ridge.astype(np.int16) < _ROWS] = colour


def _balloon(picture: Picture, frame: int) -> None:
    x, y = round(150 + 110 * np.sin(frame / 32)), round(52 + 20 * np.sin(frame / 19))
    for across, colour in (21, RED), (14, WHITE), (6, RED):
        _oval(picture, x, y, across, 24, colour)
    for rope in -5, 4:
        _box(picture, x + rope, y + 22, 1, 9, BLACK)
    _box(picture, x - 5, y + 30, 10, 7, YELLOW)


def _viaduct(picture: Picture, passed: int) -> None:
    from_middle = (_COLUMNS + passed) % 96 - 48
    below = _ROWS[_RAILS:]
    arch = from_middle**2 + (below - HEIGHT - 6) ** 2 < 38**2
    picture[_RAILS:] = np.where(arch, FAR, BLACK)


def _train(picture: Picture, frame: int) -> None:
    rear, roof = round(60 + 45 * np.sin(frame / 23)), _RAILS - 24
    _oval(picture, rear + 211, roof + 10, 22, 11, TEAL)
    for car in range(3):
        x = rear + 72 * car
        _box(picture, x, roof, 68, 21, TEAL)
        _box(picture, x, roof + 15, 68, 2, WHITE)
        for window in range(3):
            _box(picture, x + 6 + 20 * window, roof + 4, 15, 8, YELLOW)
