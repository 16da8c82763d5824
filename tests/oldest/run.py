"""`make oldest`: runs every command on the oldest versions that pyproject.toml allows.

Each lower bound is installed exactly, so one that cannot be met fails too.
"""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import tomllib
import urllib.request
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "build/oldest"
SOURCES = "pyproject.toml", "setup.py", "README.md", "LICENSE", "fec", "transport", "apps"
PATIENCE = 240
"""Seconds for each command, on a machine that runs the tests meanwhile."""

ALONE = (
    "--help",
    "keygen",
    "keygen --certificate",
    "demo --duration 300ms --web",
    "plan ping.txt --rate 100kbit",
    "code midas-mds:N=2,B=3,T=5 --cross-check",
    "simulate --code ms:B=2,T=4 --code elastic --netem 'loss 2%' --packets 500",
    "experiment small.toml",
    "reproduce --quick --only gilbert-elliott-T12",
)
FILES = {
    "small.toml": "duration = '200ms'\ncodes = ['none']\nchannels = ['loss 1%']\n",
    "ping.txt": "".join(
        f"[{1700000000 + n / 50:.6f}] 64 bytes from 192.0.2.1: icmp_seq={n} ttl=63 time=50.0 ms\n"
        for n in range(1, 200)
        if n % 40
    ),
}

ENVIRONMENT = {"FORCE_COLOR": "1", "TERM": "xterm", "PYTHONDONTWRITEBYTECODE": ""}
"""So that live tables are drawn, and so that each command does not compile every library anew."""

ran = set()


def oldest(requirement):
    """`click>=8.2,<9` as `click==8.2`. A marker stays."""
    pinned, bounds = re.subn(r">=([\w.]+)[^;]*", r"==\1", requirement, count=1)
    if not bounds:
        sys.exit(f"{requirement} in pyproject.toml needs a lower bound")
    return pinned


def install():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project, tools = settings["project"], settings["build-system"]["requires"]
    wanted = [*tools, *project["dependencies"], *project["optional-dependencies"]["lab"]]
    shutil.rmtree(FOLDER, ignore_errors=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", FOLDER], check=True)
    (source := FOLDER / "source").mkdir()  # a build in place would disturb tests that are running
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("*.so"))
        else:
            shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--python", FOLDER / "bin/python", "install"]
    pip += ["--quiet", "--no-compile", "--disable-pip-version-check"]
    subprocess.run([*pip, *map(oldest, wanted)], check=True)
    subprocess.run([*pip, "--no-deps", "--no-build-isolation", source], check=True)


@contextmanager
def started(line, stop=signal.SIGINT, status=0):
    """Gives a function that waits for a pattern in its output. Afterwards it must end well."""
    words, seen = shlex.split(line), []
    ran.add(words[0])
    process = subprocess.Popen(
        [FOLDER / "bin/midaslink", *words],
        cwd=FOLDER,
        env=os.environ | ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )

    def wait_for(pattern):
        for each in process.stdout:
            seen.append(each)
            if match := re.search(pattern, each):
                return match
        sys.exit(f"midaslink {line} never said {pattern!r}:\n{''.join(seen)}")

    watchdog = threading.Timer(PATIENCE, process.kill)
    watchdog.start()
    try:
        yield wait_for
        if stop:
            process.send_signal(stop)
        output = "".join(seen) + process.stdout.read()
        if process.wait() != status or "Traceback" in output:
            sys.exit(f"midaslink {line} ended with status {process.returncode}:\n{output}")
    finally:
        watchdog.cancel()
        process.kill()


def run(line, status=0):
    with started(line, None, status):
        pass


def chain():
    """Over QUIC, with a via and metrics, which between them load the other dependencies."""
    with started("recv quic://127.0.0.1:0 --metrics 127.0.0.1:0") as recv:
        metrics, pin = recv(r"metrics at (\S+/metrics)")[1], recv(r"--pin sha256:\w+")[0]
        with started(f"netem --listen 127.0.0.1:0 --forward {listening(recv)} loss 1%") as netem:
            listening_at = listening(netem)
            run(f"send quic://{listening_at} {pin} --via lo --count 120")
            run(f"probe quic://{listening_at} {pin} --duration 2s --rate 200kbit --record link.rec")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(metrics, timeout=PATIENCE) as page:
            assert b"midaslink_messages_total" in page.read()


def tunnel():
    key, source = "--key-file midaslink.key", "--listen 127.0.0.1:0"
    with started(f"tunnel server udp://127.0.0.1:0 {key} --forward -") as server:
        url = f"udp://{listening(server)}"
        with started(f"tunnel client {url} {key} {source}") as client:
            client("connected to")


def listening(wait_for):
    return wait_for(r"listening on (?:\w+://)?([\d.]+:\d+)")[1]


def main():
    from midaslink.apps.main import COMMANDS

    install()
    for name, text in FILES.items():
        (FOLDER / name).write_text(text)
    for line in ALONE:
        run(line)
    run("send udp://127.0.0.1:9 --deadline soon", status=2)
    chain()
    run("demo --duration 300ms --code none --netem 'replay link.rec'")
    tunnel()
    if left_out := COMMANDS.keys() - ran:
        sys.exit(f"{__file__} must also run: {', '.join(left_out)}")
    print("every command runs on the oldest allowed versions")


if __name__ == "__main__":
    main()
