"""The linear engine under every code: its four types, from the fastest path at hand.

`fallback.py` documents `Block` and `Window`, and `framing.py` documents `Packer` and `Unpacker`.
MIDASLINK_KERNEL forces a path: gfni, avx2, neon, portable or numpy.
"""

import os
import warnings
from typing import TYPE_CHECKING

from ..errors import ConfigError
from .fallback import MAX_SYMBOL, PREFIX

__all__ = ["MAX_SYMBOL", "PATH", "PATHS", "PREFIX", "Block", "Packer", "Unpacker", "Window"]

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
    from .framing import Packer, Unpacker
else:
    from ._native import Block, Packer, Unpacker, Window

    _native.use(PATH)
