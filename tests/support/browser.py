"""Drives headless Chromium by its DevTools protocol, over a pair of pipes."""

import json
import os
import select
import subprocess
from base64 import b64decode
from contextlib import contextmanager
from itertools import count

from .tools import chromium, eventually

PATIENCE = 60
KEYS = {"Tab": 9, "Enter": 13, "ArrowLeft": 37, "ArrowRight": 39}


class Tab:
    def __init__(self, commands, answers):
        self._commands, self._answers = commands, answers
        self._unread, self._numbers, self._session = b"", count(1), {}
        self.events = []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        self.call("Runtime.enable")
        self.call("Log.enable")

    def call(self, method, **params):
        request = {"id": next(self._numbers), "method": method, "params": params} | self._session
        os.write(self._commands, json.dumps(request).encode() + b"\0")
        while (answer := self._next()).get("id") != request["id"]:
            self.events.append(answer)
        assert "error" not in answer, answer
        return answer["result"]

    @property
    def errors(self):
        """Exceptions, failed requests, and whatever the page's policy refused."""
        kinds = "Runtime.exceptionThrown", "Log.entryAdded"
        reports = [event["params"] for event in self.events if event["method"] in kinds]
        return [each for each in reports if each.get("entry", {}).get("level", "error") == "error"]

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def until(self, expression):
        return eventually(lambda: self.value(expression))

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def press(self, key):
        text = {"text": "\r"} if key == "Enter" else {}
        event = {"key": key, "windowsVirtualKeyCode": KEYS[key]}
        self.call("Input.dispatchKeyEvent", type="keyDown", **event, **text)
        self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def click(self, text):
        """With the mouse, on the control that says so."""
        box = self.until(
            "[...document.querySelectorAll('label, button')]"
            f".find((each) => each.textContent === {text!r})?.getBoundingClientRect().toJSON()"
        )
        place = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        for kind in "mousePressed", "mouseReleased":
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def screenshot(self, file):
        file.write_bytes(b64decode(self.call("Page.captureScreenshot")["data"]))

    def _next(self):
        while b"\0" not in self._unread:
            assert select.select([self._answers], [], [], PATIENCE)[0], "Chromium does not answer"
            more = os.read(self._answers, 1 << 20)
            assert more, "Chromium has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)


@contextmanager
def browser(folder):
    """Chromium reads commands from descriptor 3 and answers on 4, which a shell arranges."""
    command = [*chromium(folder), "--remote-debugging-pipe"]
    shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
    with subprocess.Popen(
        [*shell, *command], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        try:
            yield Tab(process.stdin.fileno(), process.stdout.fileno())
        finally:
            process.terminate()
