"""`demo --web`: its page in a browser, its server, and its video."""

import json
import re
import socket
from base64 import b64decode
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midaslink.apps.commands.demo.web import codec, scene
from midaslink.apps.commands.demo.web.controller import KEPT, Controller, FrameBuffer
from midaslink.apps.commands.demo.web.links import CuttablePath, PathStatus, on_offer
from midaslink.apps.commands.demo.web.server import MAX_BODY, MAX_CONNECTIONS, serving
from midaslink.transport.netem.settings import Netem

from support.browser import browser
from support.commands import started
from support.tools import eventually, fetch

LINKS = on_offer(Netem(seed=1), None)
BARE, MIDASLINK = 0, 1
COLOURS = np.array([list(bytes.fromhex(f"{each[1:]}ff")) for each in scene.PALETTE], np.uint8)


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with browser(tmp_path_factory.mktemp("browser")) as tab:
        yield tab


def visit(tab, demo):
    url = demo.wait_for(r"live page at (http://127\.0\.0\.1:\d+/)")[1]
    tab.call("Page.navigate", url="about:blank")
    tab.events.clear()
    tab.call("Page.navigate", url=url)
    return url


def within(side, selector):
    return f"document.querySelectorAll('figure')[{side}]?.querySelector('{selector}')"


def pixels(tab, side):
    context = f"{within(side, '.picture')}.getContext('2d')"
    data = f"{context}.getImageData(0, 0, {scene.WIDTH}, {scene.HEIGHT}).data"
    return b64decode(tab.value(f"btoa(Array.from({data}, (n) => String.fromCharCode(n)).join(''))"))


def is_flawless(tab, side, url):
    """Whether the canvas is exactly one of the latest frames that were drawn for sending."""
    shown, seen = pixels(tab, side), json.loads(fetch(f"{url}frames?seen=0"))["frames"][-1]
    numbers = range(seen["number"], max(seen["number"] - 2 * scene.FPS, -1), -1)
    return any(COLOURS[scene.draw(number)].tobytes() == shown for number in numbers)


def text(tab, selector):
    return tab.value(f"document.querySelector({selector!r})?.textContent") or ""


def test_a_visitor_sees_both_pictures_and_steers_the_link(tab):
    with started("demo", "--web", "--netem", "loss 10%") as demo:
        tab.resize(1200, 800)
        url = visit(tab, demo)
        tab.until(f"parseFloat({within(BARE, '.missed')}?.textContent) > 0")
        eventually(lambda: is_flawless(tab, MIDASLINK, url))
        eventually(lambda: not is_flawless(tab, BARE, url))
        assert text(tab, ".overhead") == "3%"
        assert re.search('outcome="direct"} [1-9]', fetch(f"{url}metrics"))

        for key in "Tab", "ArrowLeft", "Tab", "ArrowLeft":  # the last link, and a shorter deadline
            tab.press(key)
        eventually(lambda: "Modem 2" in text(tab, "#paths"))
        for key in "Tab", "Enter":
            tab.press(key)
        eventually(lambda: "Modem 1 is cut" in text(tab, "#paths"))
        tab.until(f"!{within(BARE, '.frozen')}.hidden")
        frozen, moving = pixels(tab, BARE), pixels(tab, MIDASLINK)
        eventually(lambda: pixels(tab, MIDASLINK) != moving)
        assert pixels(tab, BARE) == frozen

        tab.click("Cut modem 2")
        eventually(lambda: "Modem 2 is cut" in text(tab, "#paths"))
        tab.until(f"!{within(MIDASLINK, '.frozen')}.hidden")
        assert "cannot repair" in text(tab, "#expect")
        tab.click("Restore modem 1")
        eventually(lambda: pixels(tab, BARE) != frozen)

        tab.resize(320, 800)
        boxes = "[...document.querySelectorAll('html, figure')]"
        assert tab.value(f"{boxes}.map((box) => box.scrollWidth - box.clientWidth)") == [0] * 3
        assert tab.errors == []
        bare, protected = demo.finish()["results"]
    assert (bare["code"], protected["deadline"]) == ("none", 0.2)
    assert protected["missed"] < bare["missed"] < bare["sent"] == protected["sent"]
    eventually(lambda: "has ended" in text(tab, "#trouble"))


def test_a_race_of_codes_has_a_page_of_charts(tab):
    with started("demo", "--web", "--code", "none", "--code", "ms:B=11,T=12") as demo:
        visit(tab, demo)
        tab.until("document.querySelectorAll('polyline').length === 4 * 2")
        page = tab.value("document.body.innerHTML").partition("<script")[0]
        assert len(demo.finish()["results"]) == 2
    assert "ms:B=11,T=12</td>" in page
    assert "NaN" not in page
    assert re.findall(r">(\d+) s<", page)[0] == "0"


@pytest.fixture(scope="module")
def site():
    controller = Controller(LINKS, "udp")
    with serving("127.0.0.1:0", controller) as address:
        yield controller, address


def status(address, path, body=None, **headers):
    headers = {"Content-Type": "application/json"} | {
        name.replace("_", "-"): value for name, value in headers.items()
    }
    with closing(HTTPConnection(*address, timeout=10)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers)
        return connection.getresponse().status


@pytest.mark.parametrize(
    ("body", "headers", "refusal"),
    [
        ('{"cut": 0}', {"Origin": "http://other.example"}, 403),
        ('{"cut": 0}', {"Origin": "http://127.0.0.1:1"}, 403),
        ('{"cut": 0}', {"Origin": "null"}, 403),
        ('{"cut": 0}', {"Host": "other.example", "Origin": "http://other.example"}, 403),
        ('{"cut": 0}', {"Content_Type": "text/plain"}, 415),
        ('{"cut": 0}', {"Content_Length": "-1"}, 400),
        ('{"cut": 0}' + " " * MAX_BODY, {}, 400),
        *(
            (body, {}, 400)
            for body in (
                *('{"cut": 1}', '{"cut": false}', '{"link": "x"}', '{"link": []}', "[]", "{"),
                *('{"deadline": NaN}', '{"deadline": 9.0}', '{"cut": 0, "link": "lte"}', b"\xff"),
            )
        ),
    ],
)
def test_a_bad_or_foreign_request_changes_nothing(site, body, headers, refusal):
    controller, address = site
    before = controller.state()
    assert status(address, "/choice", body, **headers) == refusal
    assert controller.state() == before


def test_only_its_own_files_are_served_and_only_under_its_own_names(site):
    _, address = site
    hosts = "localhost:8000", "[::1]:8000", "other.example", "192.0.2.1", ""
    assert [status(address, "/", Host=host) for host in hosts] == [200, 200, 403, 403, 403]
    assert status(address, "/metrics", Host="other.example") == 200
    assert status(address, "/server.py") == status(address, "/frames?seen=x") == 404


def test_connections_are_limited_and_vanished_ones_make_room():
    with serving("127.0.0.1:0", Controller(LINKS, "udp")) as address:
        with ExitStack() as idle:
            for _ in range(MAX_CONNECTIONS):
                idle.enter_context(socket.create_connection(address))
            with pytest.raises(ConnectionError):
                status(address, "/")
        eventually(lambda: status(address, "/") == 200)


def test_a_browser_gets_what_it_has_not_seen_and_never_more_than_is_kept():
    frame_buffer = FrameBuffer()
    for number in range(100):
        frame_buffer.add(number)
    assert frame_buffer.after(98, 0) == (100, ["98", "99"])
    assert frame_buffer.after(100, 0) == (100, [])
    assert len(frame_buffer.after(0, 0)[1]) == len(frame_buffer.after(999, 0)[1]) == KEPT


def decode(slices, picture):
    for each in slices:
        runs = np.frombuffer(each[4:], np.uint8).reshape(-1, 2)
        values = np.repeat(runs[:, 0], runs[:, 1])
        part = picture.ravel()[int.from_bytes(each[:4]) :][: len(values)]
        stepped = (part + values) % len(scene.PALETTE)
        part[:] = np.where(values >= codec.WHOLE, values - codec.WHOLE, stepped)


@settings(max_examples=5)
@given(st.integers(1, 3600 * scene.FPS))
def test_the_frames_that_are_kept_mend_any_picture(first):
    previous, shown = scene.draw(first - 1), np.zeros((scene.HEIGHT, scene.WIDTH), np.uint8)
    for number in range(first, first + KEPT):
        slices = codec.encode(picture := scene.draw(number), previous, number)
        assert max(map(len, slices)) <= 1004
        decode(slices, shown)
        previous = picture
    assert (shown == previous).all()


@pytest.mark.parametrize("link", ["bursts", "satellite", "modems"])
def test_the_page_tells_of_the_outages_that_packets_meet_whenever_a_side_began(link):
    netem = LINKS[link].paths[0]
    path_status, path = PathStatus(netem), CuttablePath(netem)
    assert path.push(b"a handshake", None, 3)
    path.begin(100)
    for begin, end in islice(netem.blackouts(), 12):
        path.pop(100 + (middle := (begin + end) / 2))
        assert not path.push(b"lost", None, 100 + middle)
        assert path_status.at(middle, is_cut=False)[0] == "down"
