"""The programs in the race. Every socket is on loopback, or in a namespace with no more."""

import shutil
import subprocess
import sys
from pathlib import Path

import namespace
from rig import HOST, Contender, source_addresses

MIDASLINK = [sys.executable, "-m", "midaslink.apps"]

RELEASES = Path(__file__).parents[2] / "build" / "releases"

SRT_MARGIN = 0.02
"""SRT delivers a little after its latency, so that is set this much under the budget."""

RIST_MARGIN = 0.01

SRTLA_MARGIN = 0.04

SRTLA_STARTUP = 6.0
"""It registers its paths a step each second, and only then can SRT connect."""

PLAIN = Contender("plain UDP", None, lambda ports: [ports.relay])
COPIES = Contender("copies", None, lambda ports: ports.relays)


def milliseconds(seconds):
    return round(seconds * 1e3)


def keygen(file, *options):
    subprocess.run([*MIDASLINK, "keygen", file, *options], check=True, capture_output=True)
    return file


def midaslink(*options, carrier="udp", serving=(), release=None):
    """This checkout's tunnel, or that of a `release` which `make releases` has built."""
    installed_there = ["env", f"PYTHONPATH={RELEASES / release}"] if release else []

    def commands(ports, course):
        tunnel = [*installed_there, *MIDASLINK, "tunnel"]
        server = f"server {carrier}://{HOST}:{ports.server} --forward {HOST}:{ports.sink}"
        client = f"client {carrier}://{HOST}:{ports.relay} --listen {HOST}:{ports.entrance}"
        client += "".join(f" --path {carrier}://{HOST}:{port}" for port in ports.relays[1:])
        deadline = f"--deadline={milliseconds(course.budget)}ms"
        return [
            [*tunnel, *server.split(), *serving],
            [*tunnel, *client.split(), deadline, *options],
        ]

    return Contender(" ".join([release or "midaslink", *options]), commands)


def _srt_ends(ports, listens_on, calls, options):
    tool = ["srt-live-transmit", "-q", "-loglevel:fatal", "-chunk:1316"]
    listener = f"srt://{HOST}:{listens_on}?mode=listener&{options}"
    entrance = f"udp://{HOST}:{ports.entrance}?adapter={HOST}&rcvbuf=4000000"
    return [
        [*tool, listener, f"udp://{HOST}:{ports.sink}"],
        [*tool, entrance, f"srt://{HOST}:{calls}?{options}"],
    ]


def srt(fec=None, margin=SRT_MARGIN):
    def commands(ports, course):
        options = f"latency={milliseconds(course.budget - margin)}"
        options += f"&packetfilter=fec,{fec}" if fec else ""
        return _srt_ends(ports, ports.server, ports.relay, options)

    return Contender(f"SRT with FEC {fec}" if fec else "SRT", commands)


def srtla(margin=SRTLA_MARGIN, reordering=20):
    """SRT, spread over the paths. It asks again once `reordering` later packets have come."""

    def commands(ports, course):
        if not namespace.is_private():
            raise RuntimeError("SRTLA listens on every address; call namespace.enter() first")
        listens_on, calls = ports.inner
        options = f"latency={milliseconds(course.budget - margin)}&lossmaxttl={reordering}"
        listener, caller = _srt_ends(ports, listens_on, calls, options)
        sources = f"<(printf '%s\\n' {' '.join(source_addresses(len(ports.relays)))})"
        return [
            listener,
            f"srtla_rec {ports.server} {HOST} {listens_on}".split(),
            ["bash", "-c", f"exec srtla_send {calls} {HOST} {ports.switchboard} {sources}"],
            caller,
        ]

    return Contender(f"SRTLA lossmaxttl={reordering}", commands, startup=SRTLA_STARTUP)


def rist(margin=RIST_MARGIN, lowest_rtt=None, weight=None):
    """`lowest_rtt` bounds how soon it asks again. The default is the link's own.

    Paths of `weight` 0 each carry every packet. Those of any other share the packets.
    """
    weighted = "" if weight is None else f"weight={weight}"

    def commands(ports, course):
        rtt = milliseconds(lowest_rtt or 2 * course.delay)
        options = f"buffer={milliseconds(course.budget - margin)}&rtt-min={rtt}&reorder-buffer=2"
        paths = (f"rist://{HOST}:{port}?{options}&{weighted}".rstrip("&") for port in ports.relays)
        receiver = f"-i rist://@{HOST}:{ports.server}?{options} -o udp://{HOST}:{ports.sink}"
        sender = f"-i udp://@{HOST}:{ports.entrance} -o {','.join(paths)}"
        return [
            ["ristreceiver", "-v", "-1", *receiver.split()],
            ["ristsender", "-v", "-1", *sender.split()],
        ]

    return Contender(f"RIST {weighted}".strip(), commands)


def udpspeeder(fec, timeout, spread=0, *, cut_to=None):
    """It sends each datagram whole and at once, unless it must `cut_to` so many bytes."""
    mode = f"--mode 0 --mtu {cut_to}" if cut_to else "--mode 1 --mtu 1400"
    options = f"-f {fec} --timeout {timeout} -i {spread}"

    def commands(ports, course):
        common = f"{options} {mode} --sock-buf 4096 --log-level 1"
        return [
            f"speederv2 -s -l {HOST}:{ports.server} -r {HOST}:{ports.sink} {common}".split(),
            f"speederv2 -c -l {HOST}:{ports.entrance} -r {HOST}:{ports.relay} {common}".split(),
        ]

    return Contender(f"UDPspeeder {options}" + f" {mode}" * bool(cut_to), commands)


def installed(tool):
    if not (found := shutil.which(tool)):
        print(f"{tool} is not on PATH, so it is left out", file=sys.stderr)
    return bool(found)


def built(release):
    if not (found := (RELEASES / release).exists()):
        print(f"{release} is left out; `make releases` builds it", file=sys.stderr)
    return found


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
