"""Runs the commands as real processes on loopback."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

COMMAND = [sys.executable, "-m", "midaslink.apps"]


def run(*args, **environment):
    return subprocess.run(
        [*COMMAND, *map(str, args)],
        capture_output=True,
        text=True,
        timeout=120,
        env=os.environ | environment,
    )


def run_json(*args, **environment):
    done = run(*args, "--json", **environment)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


class Process(subprocess.Popen):
    def wait_for(self, pattern):
        """The first match in what it goes on to write to stderr within a minute."""
        seen, watchdog = [], threading.Timer(60, self.kill)
        watchdog.start()
        try:
            for line in self.stderr:
                if match := re.search(pattern, line):
                    return match
                seen.append(line)
        finally:
            watchdog.cancel()
        raise AssertionError(f"no {pattern!r} in {seen}")

    def listening(self):
        return self.wait_for(r"listening on (?:\w+://)?(\S+)")[1]

    def finish(self, stop=signal.SIGINT):
        """Its JSON summary, after the signal if one is given."""
        if stop:
            self.send_signal(stop)
        output, errors = self.communicate(timeout=60)
        assert self.returncode == 0, errors
        return json.loads(output)


@contextmanager
def started(*args, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with Process(
        [*COMMAND, *map(str, args), "--json"], env=os.environ | environment, **pipes
    ) as process:
        try:
            yield process
        finally:
            process.kill()
