"""SRT's statistics CSV. It is no trace, so the refusal passes on what it does tell."""

import re
from array import array
from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from midaslink.fec import ConfigError

from .samples import median_of
from .table import MAX_ROW, cells_of
from .trace import Line

_ENDS = (("pktRecv", "pktRcvRetrans", "pktRcvLoss"), ("pktSent", "pktRetrans", "pktSndLoss"))
_COLUMNS = ("msRTT", *_ENDS[0], *_ENDS[1])
_NUMBER = re.compile(r"[0-9]{1,15}(?:[.,][0-9]{1,15})?")


def is_srt_statistics(lines: list[Line]) -> bool:
    return any(map(_is_header, lines))


def refuse_srt(lines: Iterable[Line]) -> NoReturn:
    columns = _columns(lines)
    received, resent, lost = (_total(columns[name], columns["pktRecv"]) for name in _ENDS[0])
    packets = received - resent + lost
    if _total(columns["pktSent"], columns["pktSent"]) > received:
        sent, resent, lost = (_total(columns[name], columns["pktSent"]) for name in _ENDS[1])
        packets = sent - resent
    remedy = "Record the link with ping or tcpdump"
    if packets > 0 and (rtt := median_of(columns["msRTT"])):
        loss = f"{100 * min(lost / packets, 1):.3f}".rstrip("0").rstrip(".") + "%"
        remedy = (
            f"It shows about {loss} lost and a round trip of {rtt:.4g} ms. {remedy}, or take the "
            f"losses as random with the netem line 'delay {rtt / 2:.4g}ms loss {loss}'"
        )
    raise ConfigError(
        "it is SRT's statistics, which count the losses in each report but do not tell which "
        f"packets were lost, so the bursts are unknown. {remedy}"
    )


def _is_header(line: Line) -> bool:
    return len(line.text) <= MAX_ROW and bool(re.search("pkt(Rcv|Snd)Loss", line.text, re.I))


def _columns(lines: Iterable[Line]) -> dict[str, "array[float]"]:
    columns = {name: array("d") for name in _COLUMNS}
    names, delimiter = list[str](), ","
    for line in lines:
        if _is_header(line):
            delimiter = max(",;\t|", key=line.text.count)
            names = [cell.lower() for cell in cells_of(line, delimiter)]
        elif len(line.text) <= MAX_ROW:
            row = dict(zip(names, cells_of(line, delimiter), strict=False))
            cells = [row.get(name.lower(), "0") for name in _COLUMNS]
            if names and names[-1] in row and all(map(_NUMBER.fullmatch, cells)):
                for name, cell in zip(_COLUMNS, cells, strict=True):
                    columns[name].append(float(cell.replace(",", ".")))
    return columns


def _total(counts: "array[float]", packets: "array[float]") -> float:
    """With `-fullstats` each row counts from the start, which shows in the packets' steady rise."""
    cumulative = len(packets) > 2 and (np.diff(packets) > 0).all() and packets[-1] > 2 * packets[0]
    return counts[-1] if cumulative else sum(counts)
