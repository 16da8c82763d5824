"""Who else can open a secret's file, and what its user can do about that.

The mode alone does not tell. With an access list its group bits are only a mask, which is why
systemd's credentials show as 0440, and a group may have no other member.
"""

import os
import stat
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from shlex import quote

_ROOT = 0
_OPEN, _SEARCH = 0o6, 0o1
_USER, _OWN_GROUP, _GROUP = 0x02, 0x04, 0x08  # tags in Linux's access lists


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
