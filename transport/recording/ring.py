"""Writes a recording. The file is a ring, so it keeps the latest and never outgrows its limit."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from midaslink.fec import ConfigError

from ..inputs.text import FilePath
from ..session.stats.tape import Fate
from . import blocks
from .blocks import FIRST_LINE, MAX_FATES, Label, blocks_of, pack_block


class Ring:
    def __init__(self, path: FilePath) -> None:
        """It goes on in a recording that is there, and spares other files. Raises ConfigError."""
        try:
            if os.path.exists(path) and not os.path.isfile(path):
                raise ConfigError("it is not a plain file")
            self._file = open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0)  # noqa: SIM115
        except (OSError, ConfigError) as error:
            raise _refusal(path, error) from None
        try:
            self._lock()
            self._serial, self._at = self._find_the_end()
        except (OSError, ConfigError) as error:
            self._file.close()
            raise _refusal(path, error) from None

    def write(self, label: Label, fates: Sequence[Fate], began: float) -> None:
        """As `pack_block`. When it returns, a kill loses none of them. Raises OSError."""
        for start in range(0, len(fates), MAX_FATES):
            block = pack_block(self._serial, label, fates[start : start + MAX_FATES], began)
            if self._at + len(block) > blocks.MAX_FILE:
                self._file.truncate(self._at)
                self._at = len(FIRST_LINE)
            self._file.seek(self._at)
            if self._file.write(block) != len(block):
                raise OSError(None, "the disk is full")
            self._serial, self._at = self._serial + 1, self._at + len(block)

    def close(self) -> None:
        with suppress(OSError):
            os.fsync(self._file.fileno())
        self._file.close()

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ConfigError("another program is recording to it") from None

    def _find_the_end(self) -> tuple[int, int]:
        """The next block's serial and place."""
        if not (data := self._file.read(blocks.MAX_FILE)):
            self._file.write(data := FIRST_LINE)
        found = blocks_of(data)
        return (found[-1].serial + 1, found[-1].end) if found else (0, len(FIRST_LINE))


def _refusal(path: FilePath, error: Exception) -> ConfigError:
    cause = getattr(error, "strerror", error)
    return ConfigError(f"cannot record to {path}: {cause}; give another name, such as link.rec")
