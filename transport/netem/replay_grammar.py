"""The `replay` option: all that a recording or a trace shows of a link."""

import logging
from dataclasses import fields, replace

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_time

from ..recording.reading import DIRECTIONS, Choice, is_recording, read_recording
from ..traces import read_trace
from .loss_grammar import Settings
from .recorded import recorded_link
from .replay import link_of
from .words import Words, whole

log = logging.getLogger("midaslink")


def parse_replay(words: Words) -> Settings:
    file = words.take(str, "the file to replay")
    given = words.take_labelled(str, "value", ["session", "path", "direction", "from", "stream"])
    if is_recording(file):
        excerpt = read_recording(file, _choice(given))
        link, notes = recorded_link(excerpt), excerpt.notes
    else:
        trace = read_trace(file, stream=given.pop("stream", None))
        if given:
            raise ConfigError(f"`{next(iter(given))}` goes with a recording, and {file} is a trace")
        link, notes = link_of(trace), [f"Read as {trace.kind}.", *trace.notes]
        notes += ["Took 1 to mean lost; if not, use `loss trace`."] * trace.ones_assumed
    link = replace(link, reverse=link.reverse or link.way_back())
    log.info("%s: %s", file, " ".join(notes))
    return {field.name: getattr(link, field.name) for field in fields(link)}


def _choice(given: dict[str, str]) -> Choice:
    if "stream" in given:
        raise ConfigError("a recording has no streams; use `session`, `path` and `direction`")
    if (direction := given.get("direction")) not in (None, *DIRECTIONS):
        raise ConfigError(f"the direction must be {' or '.join(DIRECTIONS)}")
    session, path = (
        whole(1, 10**9)(given[name]) if name in given else None for name in ("session", "path")
    )
    return Choice(session, path, direction, parse_time(given.get("from", "0s")))
