"""The shared key: its file, who else can open that, and the proofs that an end holds the key."""

import hmac
import logging
import os
import re
import stat
import struct
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from secrets import token_bytes
from shlex import quote

from midaslink.fec import ConfigError

from ..text import decode, read_text

KEY_SIZE = PROOF_SIZE = 32

Key = bytes | bytearray | str | os.PathLike[str]
"""32 random bytes, the contents of a key file, or the path of one."""

_PREFIX = "midaslink-key-v"
_LINE = re.compile(rf"{_PREFIX}1:([\w-]{{43}})", re.ASCII)

_ROOT = 0
_OPEN, _SEARCH = 0o6, 0o1
_USER, _OWN_GROUP, _GROUP = 0x02, 0x04, 0x08  # tags in Linux's access lists

log = logging.getLogger("midaslink")


def new_key_text() -> str:
    return f"{_PREFIX}1:{urlsafe_b64encode(token_bytes(KEY_SIZE)).decode().rstrip('=')}\n"


def load_key(key: Key | None) -> bytes | None:
    """Raises ConfigError, which never quotes the key."""
    if isinstance(key, bytes | bytearray):
        return bytes(key) if len(key) == KEY_SIZE else _parse(decode(bytes(key)), "the key")
    if isinstance(key, str):
        return _parse(
            key, "the key", "give a key file as a pathlib.Path (`midaslink keygen` makes one)"
        )
    if key is None:
        return None
    if not isinstance(key, os.PathLike):
        raise ConfigError(f"a key is bytes, text or a pathlib.Path, not {type(key).__name__}")
    text = read_text(key, "key file", 4096)
    if problem := exposure(os.fspath(key)):
        log.warning("%s", problem)
    return _parse(text, os.fspath(key))


def _parse(text: str, source: str, remedy: str = "make one with `midaslink keygen`") -> bytes:
    lines = [line for raw in text.splitlines() if (line := raw.partition("#")[0].strip())]
    if len(lines) == 1 and (match := _LINE.fullmatch(lines[0])):
        return urlsafe_b64decode(match[1] + "=")
    if any(line.startswith(f"{_PREFIX}1:") for line in lines):
        raise ConfigError(f"{source} is cut short or has more than the key; copy it again, whole")
    if any(line.startswith(_PREFIX) for line in lines):
        raise ConfigError(f"{source} is from a later midaslink; upgrade this one")
    raise ConfigError(f"{source} is not a midaslink key; {remedy}")


def prove(key: bytes | None, purpose: bytes, context: bytes) -> bytes:
    """HMAC-SHA256, or zeros without a key."""
    message = b"midaslink 1 " + purpose + b"\0" + context
    return hmac.digest(key, message, "sha256") if key else bytes(PROOF_SIZE)


def proves(proof: bytes, key: bytes | None, purpose: bytes, context: bytes) -> bool:
    return hmac.compare_digest(proof, prove(key, purpose, context))


def exposure(path: str) -> str | None:
    """A sentence with the remedy, if any user can open it but its owner, this one and root."""
    if os.name != "posix" or not stat.S_ISREG((status := os.stat(path)).st_mode):
        return None
    if not _admits_strangers(Path(path), _OPEN):
        return None
    problem, name, us = "other users can open the key file", quote(path), os.geteuid()
    read_only = os.statvfs(path).f_flag & os.ST_RDONLY
    if not read_only and us in (status.st_uid, _ROOT):
        return f"{problem}; run: chmod 600 {name}"
    if not all(_admits_strangers(folder, _SEARCH) for folder in Path(path).resolve().parents):
        return None  # whoever put it there has locked the folder instead
    if read_only:
        return f"{problem} {name}, which is mounted read-only; mount it with owner {us}, mode 0400"
    return f"{problem}; run as root: chown {us} {name} && chmod 600 {name}"


def _admits_strangers(path: Path, rights: int) -> bool:
    status = path.stat()
    if status.st_mode & rights:
        return True
    admitted = _admitted(path, status.st_gid, status.st_mode >> 3 & rights)
    return any(user not in (_ROOT, status.st_uid, os.geteuid()) for user in admitted)


def _admitted(path: Path, group: int, rights: int) -> Iterator[int]:
    """The users who have any of these rights by the file's group, or by its access list."""
    entries = [(_OWN_GROUP, rights, group)]
    with suppress(OSError, AttributeError):  # it has no list, or the system has none
        entries = list(struct.iter_unpack("<HHI", os.getxattr(path, "system.posix_acl_access")[4:]))
    for tag, granted, number in entries:
        if granted & rights and tag == _USER:
            yield number
        elif granted & rights and tag in (_OWN_GROUP, _GROUP):
            yield from _members(number if tag == _GROUP else group)


def _members(group: int) -> Iterator[int]:
    import grp  # Windows has neither
    import pwd

    names = []
    with suppress(KeyError):
        names = grp.getgrgid(group).gr_mem
    for name in names:
        with suppress(KeyError):
            yield pwd.getpwnam(name).pw_uid
    if group != _ROOT:  # some systems give it to accounts such as `halt`, which nobody logs in to
        yield from (each.pw_uid for each in pwd.getpwall() if each.pw_gid == group)
