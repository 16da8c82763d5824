"""The linear engine under every code: `Block` and `Window`, from the fastest path at hand.

`fallback.py` documents both. MIDASLINK_KERNEL forces a path: gfni, avx2, neon, portable or numpy.
"""

import os
import warnings
from typing import TYPE_CHECKING

from ..errors import ConfigError

__all__ = ["MAX_SYMBOL", "PATH", "PATHS", "PREFIX", "Block", "Window"]

PREFIX = 2
"""A symbol is coded with its length in front, so a repair is this many bytes longer."""

MAX_SYMBOL = 65535

try:
    from . import _native

    PATHS = [*_native.paths(), "numpy"]
except ImportError:
    PATHS = ["numpy"]

_forced = os.environ.get("MIDASLINK_KERNEL", "").strip().lower()
PATH = _forced or PATHS[0]

if PATH not in PATHS:
    raise ConfigError(
        f"MIDASLINK_KERNEL={_forced} is not available here; unset it or use {', '.join(PATHS)}"
    )
if PATH == "numpy" and not _forced:
    warnings.warn(
        "midaslink's C kernel is not built, so the much slower NumPy path is in use; "
        "install a C compiler and reinstall midaslink",
        RuntimeWarning,
        stacklevel=1,
    )

if TYPE_CHECKING or PATH == "numpy":
    from .fallback import Block, Window
else:
    from ._native import Block, Window

    _native.use(PATH)
