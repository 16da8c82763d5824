"""Measures what Python allocates."""

import tracemalloc
from contextlib import contextmanager


@contextmanager
def allocations():
    tracemalloc.start()
    try:
        yield lambda: tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
