"""Programs that some tests need. Those tests skip without them, except in CI."""

import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def tool(name):
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return shutil.which(name, path=folders) or unavailable(f"{name} is not installed")


def fetch(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=10) as response:
        return response.read().decode()


def answer(url):
    """The status and the text, also of an error."""
    try:
        return 200, fetch(url)
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def eventually(check, seconds=60):
    """The first true result. A refused connection counts as not yet."""
    give_up = time.monotonic() + seconds
    while time.monotonic() < give_up:
        try:
            if result := check():
                return result
        except OSError:
            pass
        time.sleep(0.2)
    raise AssertionError("it did not happen in time")


def free_port():
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def chromium(folder):
    """The command for a headless one that reaches only loopback."""
    return [
        tool("chromium"),
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={folder}/profile",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]


def rendered(url, folder, size="1280,900"):
    """The page's DOM after its scripts have run in headless Chromium. It leaves screenshot.png."""
    flags = [
        f"--window-size={size}",
        f"--screenshot={folder}/screenshot.png",
        "--virtual-time-budget=3000",
        "--dump-dom",
    ]
    done = subprocess.run(
        [*chromium(folder), *flags, url], capture_output=True, text=True, timeout=90
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
