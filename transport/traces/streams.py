"""Chooses among the hosts of a log, or the streams of a capture."""

from collections.abc import Mapping

from midaslink.fec import ConfigError

MAX_STREAMS = 10_000

_NAMED = 8  # more would bury the sentence


def choose(sizes: Mapping[str, int], wanted: str | None) -> tuple[str, list[str]]:
    """The largest that has `wanted` in its name, and a note on the others."""
    names = sorted(sizes, key=lambda name: -sizes[name])
    fitting = [name for name in names if (wanted or "").lower() in name.lower()]
    if not fitting:
        raise ConfigError(f"it has no stream named like {wanted!r}, only {_listed(names, sizes)}")
    chosen = wanted if wanted in fitting else fitting[0]
    if not (others := [name for name in names if name != chosen]):
        return chosen, []
    return chosen, [
        f"Took the stream {_listed([chosen], sizes)}. A part of its name chooses another: "
        f"{_listed(others, sizes)}."
    ]


def _listed(names: list[str], sizes: Mapping[str, int]) -> str:
    shown = "; ".join(f"{name} ({sizes[name]:,} received)" for name in names[:_NAMED])
    return shown + (f"; and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
