"""The collector that users add to a registry."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from threading import Lock
from typing import TYPE_CHECKING

from midaslink.fec import ConfigError

from ..session.stream import Stream
from .catalogue import METRICS, PLACES, PREFIX, REASONS, Sample, counts, levels, path_levels

if TYPE_CHECKING:
    from prometheus_client import Metric

MAX_CODES = 16
"""Clients choose their codes, so those after this many share the label "other"."""

Source = Callable[[], Iterable[Sample]]


class Collector:
    """Give it to `connect`, `serve` or `inject` as `metrics`, and register it with Prometheus.

    What has ended stays in the totals, so no counter ever falls.
    """

    def __init__(self) -> None:
        self._lock = Lock()  # scrapes come from another thread
        self._sources: set[Source] = set()
        self._streams: dict[str, list[Stream]] = {}
        self._expects_sessions = False
        self._ended: defaultdict[tuple[str, tuple[str, ...]], float] = defaultdict(float)
        self._ended.update({("rejected_packets", (reason,)): 0 for reason in REASONS})
        self._ended.update({("local_drops", (place,)): 0 for place in PLACES})

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client import Metric

        with self._lock:
            values = self._ended.copy()
            if self._expects_sessions and not self._streams:
                values["sessions", ("",)] = 0
            gauges: list[Source] = [
                *(partial(levels, streams, code) for code, streams in self._streams.items()),
                partial(path_levels, chain(*self._streams.values())),
            ]
            for source in (*self._sources, *gauges):
                for name, labels, value in source():
                    values[name, labels] += value
        families = {name: Metric(PREFIX + name, m.meaning, m.kind) for name, m in METRICS.items()}
        for (name, labels), value in values.items():
            family, named = families[name], dict(zip(METRICS[name].labels, labels, strict=False))
            if family.type != "histogram":
                family.add_sample(family.name + "_total" * (family.type == "counter"), named, value)
            elif labels[-1] == "sum":
                family.add_sample(f"{family.name}_sum", named, value)
            else:
                family.add_sample(f"{family.name}_bucket", named | {"le": labels[-1]}, value)
                if labels[-1] == "+Inf":
                    family.add_sample(f"{family.name}_count", named, value)
        yield from families.values()


def check_collector(metrics: object) -> None:
    if metrics is not None and not isinstance(metrics, Collector):
        raise ConfigError(
            f"metrics must be a Collector, not {metrics!r}; register one with prometheus_client, "
            "which serves it"
        )


def expect_sessions(collector: Collector | None) -> None:
    """Report none, under an empty code, until the first opens. No alert fires on a missing series.

    An injector never calls this, since it is meant to have none.
    """
    if collector:
        collector._expects_sessions = True


def watch(collector: Collector | None, source: Source) -> Callable[[], None]:
    """Add a source of counts. Returns the function to call when they are final."""
    if not collector:
        return lambda: None
    with collector._lock:
        collector._sources.add(source)

    def retire() -> None:
        with collector._lock:
            if source in collector._sources:
                collector._sources.remove(source)
                for name, labels, value in source():
                    collector._ended[name, labels] += value

    return retire


def watch_stream(collector: Collector | None, stream: Stream) -> Callable[[], None]:
    if not collector:
        return lambda: None
    with collector._lock:
        code = str(stream.terms.code)
        if code not in collector._streams and len(collector._streams) >= MAX_CODES:
            code = "other"
        collector._streams.setdefault(code, []).append(stream)
    retire_counts = watch(collector, partial(counts, stream, code))

    def retire() -> None:
        retire_counts()
        with collector._lock:
            collector._streams[code].remove(stream)

    return retire


def labelled(name: str, read: Callable[[], dict[str, int]], *first: str) -> Source:
    """A source for a metric whose last label is the key of a dictionary."""
    return lambda: [(name, (*first, key), count) for key, count in read().items()]
