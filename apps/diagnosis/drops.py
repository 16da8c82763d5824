"""Remedies for what this machine dropped that no total counts as missed."""

from collections.abc import Iterator, Mapping

from ..output.wording import format_rate

_BUFFER = "give midaslink more CPU, or a larger buffer: sysctl -w net.core.rmem_max=4194304"

_REMEDIES = {
    "full_queue": "were refused, since more came than the link or --max-rate carries; send less",
    "entrance_buffer": f"were lost at a local port before they were read; {_BUFFER}",
    "no_session": "came while there was no session",
    "too_large": "were too long for this code; have the source send shorter datagrams",
    "inbox": "arrived, but were not read in time",
    "pipe_full": "arrived, but the reader of standard output did not keep up",
}


def uncounted(dropped: Mapping[str, int], usable_rate: float | None) -> Iterator[str]:
    for place, remedy in _REMEDIES.items():
        if count := dropped.get(place):
            if place == "full_queue" and usable_rate:
                remedy += f" than {format_rate(usable_rate)}"
            yield f"{count:,} more {remedy}."
