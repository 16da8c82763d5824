"""A network of the race's own, with only loopback, for peers that listen on every address."""

import os
import shutil
import subprocess
import sys

_LEFT = "MIDASLINK_RACE_LEFT"
"""The variable that names the network namespace in which the race was started."""


def _current():
    return os.readlink("/proc/self/ns/net")


def is_private():
    return os.environ.get(_LEFT, _current()) != _current()


def enter():
    """Starts this program over in a new namespace, unless it is in one. Gives whether it is."""
    if is_private():
        return True
    if not shutil.which("unshare"):
        return False
    script = 'PATH="$PATH:/usr/sbin:/sbin" ip link set lo up && exec "$@"'
    for rights in ([], ["--map-root-user"]):  # the second forbids large socket buffers
        inside = ["unshare", "--net", *rights, "sh", "-c", script, "sh"]
        if subprocess.run([*inside, "true"], capture_output=True).returncode == 0:
            again = [*inside, sys.executable, *sys.orig_argv[1:]]
            os.execvpe("unshare", again, os.environ | {_LEFT: _current()})
    return False
