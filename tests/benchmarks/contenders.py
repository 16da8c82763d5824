"""The programs in the race. Every socket is on loopback."""

import shutil
import sys

from rig import HOST, Contender

SRT_MARGIN = 0.02
"""SRT delivers a little after its latency, so that is set this much under the budget."""

RIST_MARGIN = 0.01

PLAIN = Contender("plain UDP", None)


def milliseconds(seconds):
    return round(seconds * 1e3)


def midaslink(*options, carrier="udp", serving=()):
    def commands(ports, course):
        tunnel = [sys.executable, "-m", "midaslink.apps", "tunnel"]
        server = f"server {carrier}://{HOST}:{ports.server} --forward {HOST}:{ports.sink}"
        client = f"client {carrier}://{HOST}:{ports.relay} --listen {HOST}:{ports.entrance}"
        deadline = f"--deadline={milliseconds(course.budget)}ms"
        return [
            [*tunnel, *server.split(), *serving],
            [*tunnel, *client.split(), deadline, *options],
        ]

    return Contender(" ".join(["midaslink", *options]), commands)


def srt(fec=None, margin=SRT_MARGIN):
    def commands(ports, course):
        options = f"latency={milliseconds(course.budget - margin)}"
        options += f"&packetfilter=fec,{fec}" if fec else ""
        tool = ["srt-live-transmit", "-q", "-chunk:1316"]
        listener = f"srt://{HOST}:{ports.server}?mode=listener&{options}"
        entrance = f"udp://{HOST}:{ports.entrance}?adapter={HOST}&rcvbuf=4000000"
        return [
            [*tool, listener, f"udp://{HOST}:{ports.sink}"],
            [*tool, entrance, f"srt://{HOST}:{ports.relay}?{options}"],
        ]

    return Contender(f"SRT with FEC {fec}" if fec else "SRT", commands)


def rist(margin=RIST_MARGIN, lowest_rtt=None):
    """`lowest_rtt` bounds how soon it asks again. The default is the link's own."""

    def commands(ports, course):
        rtt = milliseconds(lowest_rtt or 2 * course.delay)
        options = f"buffer={milliseconds(course.budget - margin)}&rtt-min={rtt}&reorder-buffer=2"
        receiver = f"-i rist://@{HOST}:{ports.server}?{options} -o udp://{HOST}:{ports.sink}"
        sender = f"-i udp://@{HOST}:{ports.entrance} -o rist://{HOST}:{ports.relay}?{options}"
        return [
            ["ristreceiver", "-v", "-1", *receiver.split()],
            ["ristsender", "-v", "-1", *sender.split()],
        ]

    return Contender("RIST", commands)


def udpspeeder(fec, timeout, spread=0, *, cut_to=None):
    """It sends each datagram whole and at once, unless it must `cut_to` so many bytes."""
    mode = f"--mode 0 --mtu {cut_to}" if cut_to else "--mode 1 --mtu 1400"
    options = f"-f {fec} --timeout {timeout} -i {spread}"

    def commands(ports, course):
        common = f"{options} {mode} --sock-buf 4096"
        return [
            f"speederv2 -s -l {HOST}:{ports.server} -r {HOST}:{ports.sink} {common}".split(),
            f"speederv2 -c -l {HOST}:{ports.entrance} -r {HOST}:{ports.relay} {common}".split(),
        ]

    return Contender(f"UDPspeeder {options}" + f" {mode}" * bool(cut_to), commands)


def installed(tool):
    if not (found := shutil.which(tool)):
        print(f"{tool} is not on PATH, so it is left out", file=sys.stderr)
    return bool(found)


def peers():
    """For each peer that is installed, the settings to try. Says which are missing."""
    filters = [
        "cols:2,rows:1",
        "cols:10,rows:-2",
        "cols:15,rows:2",
        "cols:6,rows:4,layout:staircase",
    ]
    blocks = [("8:7", 20, 75), ("12:10", 32, 60), ("20:17", 52, 40), ("4:3", 10, 85)]
    tools = {
        "ristsender": [[rist()]],
        "srt-live-transmit": [[srt()], [srt(f"{each},arq:always") for each in filters]],
        "speederv2": [[udpspeeder(*each) for each in blocks]],
    }
    for tool, entries in tools.items():
        if installed(tool):
            yield from entries
