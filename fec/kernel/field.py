"""GF(2^8) with the polynomial 0x11B, in NumPy."""

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]


def _products() -> Bytes:
    values = np.arange(256)
    table = np.zeros((256, 256), np.int64)
    shifted = values
    for bit in range(8):
        table ^= np.outer(shifted, values >> bit & 1)
        shifted = shifted << 1 ^ (shifted >> 7) * 0x11B
    return table.astype(np.uint8)


PRODUCT = _products()
INVERSE: Bytes = (PRODUCT == 1).argmax(axis=1).astype(np.uint8)


def dot(factors: Bytes, rows: Bytes) -> Bytes:
    """The sum of each row times its factor."""
    used = np.flatnonzero(factors)
    products = PRODUCT.take(factors[used, None].astype(np.uint16) << 8 | rows[used])
    total: Bytes = np.bitwise_xor.reduce(products, axis=0)
    return total


def outer(factors: Bytes, row: Bytes) -> Bytes:
    """One multiple of the row for each factor."""
    return PRODUCT[factors].take(row, axis=1)
