"""Lets C stand in for Python on the packet path.

What is marked `@compiled` has a twin of the same name in a C extension. The Python is the
definition, and runs where the extension is not built or MIDASLINK_KERNEL is numpy. Tests give both
the same calls, and compare their answers.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import TypeVar

from . import PATH

_Twin = TypeVar("_Twin", bound=Callable[..., object])


class Twins:
    def __init__(self, extension: str) -> None:
        self.in_python: dict[str, Callable[..., object]] = {}
        self.extension: ModuleType | None = None
        if PATH != "numpy":
            with suppress(ImportError):
                self.extension = import_module(extension)

    def __call__(self, twin: _Twin) -> _Twin:
        """The extension may lack it, as it does Linux's socket calls on other systems."""
        self.in_python[twin.__name__] = twin
        chosen: _Twin = getattr(self.extension, twin.__name__, twin)
        return chosen


compiled = Twins("midaslink.fec.kernel._native")
