"""UDP sockets. Others use a `Port`. What differs between systems has a file for each."""

import sys

if sys.platform == "linux":
    from . import linux as system
else:
    from . import portable as system

__all__ = ["system"]
