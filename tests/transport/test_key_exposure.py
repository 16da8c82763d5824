"""The warning about a key file that others can open."""

import grp
import os
import pwd
import struct
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

from midaslink.apps.commands.keygen import write_secret
from midaslink.transport.endpoint.keys import load_key, new_key_text

from support.namespaces import needs_root

pytestmark = needs_root

SERVICE, STRANGER, LONELY, CROWD = 61001, 61002, 61003, 61004


@pytest.fixture
def key(monkeypatch):
    """Root's, in a folder that anyone can enter. The program runs as SERVICE."""
    monkeypatch.setattr(os, "geteuid", lambda: SERVICE)
    users = [
        SimpleNamespace(pw_uid=SERVICE, pw_gid=LONELY),
        SimpleNamespace(pw_uid=STRANGER, pw_gid=STRANGER),
    ]
    monkeypatch.setattr(pwd, "getpwall", lambda: users)
    monkeypatch.setattr(pwd, "getpwnam", {"stranger": users[1]}.__getitem__)
    monkeypatch.setattr(grp, "getgrgid", {CROWD: SimpleNamespace(gr_mem=["stranger"])}.__getitem__)
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chmod(folder, 0o755)
        write_secret(path := Path(folder, "my key"), new_key_text())
        yield path


def warning(path, caplog):
    caplog.clear()
    load_key(path)
    return "".join(caplog.messages)


def grant(path, user):
    """As systemd does for a credential, and `setfacl -m u:USER:r`."""
    entries = (1, 4, -1), (2, 4, user), (4, 0, -1), (0x10, 4, -1), (0x20, 0, -1)
    packed = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)
    try:
        os.setxattr(path, "system.posix_acl_access", packed)
    except OSError:
        pytest.skip("the file system has no access lists")


@pytest.mark.parametrize(("user", "exposed"), [(SERVICE, False), (STRANGER, True)])
def test_an_access_list_is_read_and_not_its_mask(key, caplog, user, exposed):
    os.chown(key, 0, CROWD)
    grant(key, user)
    assert key.stat().st_mode & 0o777 == 0o440
    assert bool(warning(key, caplog)) == exposed


@pytest.mark.parametrize(
    ("group", "mode", "exposed"),
    [
        (0, 0o440, False),
        (LONELY, 0o440, False),
        (CROWD, 0o440, True),
        (STRANGER, 0o440, True),
        (CROWD, 0o620, True),
        (CROWD, 0o711, False),
        (LONELY, 0o444, True),
    ],
)
def test_a_group_counts_if_someone_else_is_in_it(key, caplog, group, mode, exposed):
    os.chown(key, 0, group)
    key.chmod(mode)
    assert bool(warning(key, caplog)) == exposed


@pytest.mark.parametrize(("owner", "start"), [(SERVICE, "run: chmod"), (0, "run as root: chown")])
def test_the_remedy_ends_the_warning_and_leaves_the_key_readable(key, caplog, owner, start):
    os.chown(key, owner, 0)
    key.chmod(0o644)
    said = warning(key, caplog)
    assert start in said
    subprocess.run(said.partition(": ")[2], shell=True, check=True)
    assert not warning(key, caplog)
    assert (key.stat().st_uid, key.stat().st_mode & 0o777) == (SERVICE, 0o600)


def test_on_a_read_only_mount_no_chmod_is_advised_and_a_locked_folder_is_enough(
    key, caplog, monkeypatch
):
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_RDONLY))
    key.chmod(0o444)
    assert warning(key, caplog).endswith(f"read-only; mount it with owner {SERVICE}, mode 0400")
    key.parent.chmod(0o550)
    assert not warning(key, caplog)
