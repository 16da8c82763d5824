"""The races of `demo --code` and `demo --video`, and which codes belong in each."""

from dataclasses import replace

from midaslink.fec.spec import KnownCode, as_code

from .race import Race, packets_a_frame

SMALL = Race(
    title="Small frames",
    codes=[],
    interval=0.005,
    size=600,
    spread=0,
    line="delay 50ms loss fritchman 7 0.3% 95% 3%",
    story="a burst of 7 or more every 340 packets, and 3% loss in between",
)
VIDEO = Race(
    title="Video frames",
    codes=[],
    interval=1 / 30,
    size=15_000,
    spread=0.1,
    line="delay 50ms loss fritchman 30 0.12% 70%",
    story="a burst of about 43 every 880 packets",
)

DATAGRAM_CODES = ("none", "elastic:burst=40ms", "elastic")
"""For --video. Fixed codes count packets and not time, so they want a steady stream."""

DATAGRAMS = Race(
    title="Video in datagrams",
    codes=[],
    interval=0.004,
    size=1000,
    spread=0,
    line="delay 50ms outage 10ms 40ms every 300ms 1200ms",
    story="a blackout of 10 to 40 ms, a little more than once a second",
)


def entries(specs: tuple[str, ...], fps: int | None) -> list[tuple[Race, list[KnownCode]]]:
    """Each race, and the codes that belong in it."""
    if fps:
        return [(replace(DATAGRAMS, fps=fps), [as_code(spec) for spec in specs or DATAGRAM_CODES])]
    codes = [as_code(spec) for spec in specs]
    return [
        (race, [code for code in codes if (packets_a_frame(code) > 1) == (race is VIDEO)])
        for race in (SMALL, VIDEO)
    ]
