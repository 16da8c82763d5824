"""How to run midaslink again from the same shell."""

import os
import shlex
import shutil
import sys


def own_command() -> str:
    if os.path.basename(sys.argv[0]) == "__main__.py":
        return f"{_as_typed(sys.executable)} -m midaslink.apps"
    return _as_typed(sys.argv[0])


def _as_typed(program: str) -> str:
    """Links are not followed: a virtual environment's Python is one to another Python."""
    name = os.path.basename(program)
    found = shutil.which(name)
    if found and os.path.abspath(found) == os.path.abspath(program):
        return name
    near = os.path.relpath(program)
    near = near if os.sep in near else os.path.join(os.curdir, near)
    return shlex.quote(program if near.startswith(os.pardir) else near)
