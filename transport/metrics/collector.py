"""The collector that users add to a registry."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from threading import Lock
from typing import TYPE_CHECKING

from midaslink.fec import ConfigError

from ..connection.snapshot import Snapshot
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
        self._sessions: dict[str, list[Callable[[], Snapshot]]] = {}
        self._expects_sessions = False
        self._ended: defaultdict[tuple[str, tuple[str, ...]], float] = defaultdict(float)
        self._ended.update({("rejected_packets", (reason,)): 0 for reason in REASONS})
        self._ended.update({("local_drops", (place,)): 0 for place in PLACES})

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client import Metric

        with self._lock:
            values = self._ended.copy()
            if self._expects_sessions and not self._sessions:
                values["sessions", ("",)] = 0
            samples = [sample for source in self._sources for sample in source()]
            by_code = {code: [each() for each in some] for code, some in self._sessions.items()}
        for code, snapshots in by_code.items():
            samples += chain(*(counts(each, code) for each in snapshots), levels(snapshots, code))
        for name, labels, value in (*samples, *path_levels(chain(*by_code.values()))):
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


def watch_session(
    collector: Collector | None, snapshot: Callable[[], Snapshot]
) -> Callable[[], None]:
    """As `watch`, for a session that has opened."""
    if not collector:
        return lambda: None
    with collector._lock:
        code = str(snapshot().params.code)
        if code not in collector._sessions and len(collector._sessions) >= MAX_CODES:
            code = "other"
        collector._sessions.setdefault(code, []).append(snapshot)

    def retire() -> None:
        with collector._lock:
            collector._sessions[code].remove(snapshot)
            for name, labels, value in counts(snapshot(), code):
                collector._ended[name, labels] += value

    return retire


def labelled(name: str, read: Callable[[], dict[str, int]], *first: str) -> Source:
    """A source for a metric whose last label is the key of a dictionary."""
    return lambda: [(name, (*first, key), count) for key, count in read().items()]
