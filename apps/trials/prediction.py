"""Predicts a code's misses on a channel, by whichever engine is exact for the two."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil, inf
from typing import Any, NamedTuple

from midaslink.fec import Code
from midaslink.fec.code import FixedCode
from midaslink.fec.simulation.batches import Batch, batches, run_batch
from midaslink.fec.simulation.estimate import Estimate
from midaslink.transport.connection.parameters import Parameters
from midaslink.transport.netem.settings import Netem

from ..output.wording import own_rate
from ..process.workers import Workers, report
from .rehearsal import Rehearsed, rehearse
from .traffic import DEFAULT_SEED, Departure, shaped


class Traffic(NamedTuple):
    size: int
    interval: float
    """The mean time from message to message."""
    fps: int | None = None
    """Frames a second, if it is shaped as video."""

    @property
    def rate(self) -> float:
        return 8 * self.size / self.interval

    def schedule(self) -> Iterator[Departure]:
        return shaped(self.interval, self.fps, DEFAULT_SEED)


class SimulatedSession(NamedTuple):
    """A job for a worker. The parameters are packed, since a code's tables cannot be pickled."""

    params: bytes
    netem: Netem
    traffic: Traffic
    messages: int
    most_misses: float = inf
    """Beyond these the rest is not played."""

    def run(self) -> Rehearsed:
        size, interval, _ = self.traffic
        return rehearse(
            Parameters.unpack(self.params),
            self.netem,
            size,
            interval,
            self.messages,
            schedule=self.traffic.schedule() if self.traffic.fps else None,
            advance=report,
            most_misses=self.most_misses,
        )


Job = Batch | SimulatedSession


@dataclass
class Prediction:
    code: Code
    estimate: Estimate
    overhead: float | None = None
    """Where a whole session was run."""

    def as_json(self) -> dict[str, Any]:
        estimate, rate = self.estimate, own_rate(self.code)
        low, high = estimate.interval
        return {
            "code": str(self.code),
            "rate": rate and float(rate),
            "overhead": self.overhead and round(self.overhead, 4),
            "sent": estimate.sent,
            "missed": estimate.missed,
            "miss_rate": estimate.rate,
            "miss_rate_low": low,
            "miss_rate_high": high,
            "clusters": estimate.clusters,
        }


def predict(
    runs: Sequence[tuple[Parameters, Iterator[Job]]],
    workers: Workers,
    advance: Callable[[float], None],
) -> list[Prediction]:
    """Each run's jobs must be in the order of their messages."""
    predictions = [Prediction(params.code, _estimate_for(params)) for params, _ in runs]
    numbered = ((place, job) for place, (_, jobs) in enumerate(runs) for job in jobs)
    for place, sent, missed, overhead in workers.map(_run, numbered, advance=advance):
        predictions[place].estimate.add(sent, missed)
        predictions[place].overhead = overhead
    return predictions


def batches_for(code: FixedCode, netem: Netem, interval: float, packets: int) -> Iterator[Batch]:
    """Gives the simulator of fixed codes the losses of a netem line."""
    packet_time = interval * code.layout.period / len(code.layout.packets)
    return batches(code, netem.erasures(packet_time, packets + 3 * code.layout.reach), packets)


def _estimate_for(params: Parameters) -> Estimate:
    if isinstance(params.code, FixedCode):
        return Estimate(window=params.code.delay + 1)
    return Estimate(window=ceil(params.deadline / params.interval))


def _run(numbered: tuple[int, Job]) -> tuple[int, int, list[int], float | None]:
    place, job = numbered
    if isinstance(job, Batch):
        sent, missed = run_batch(job)
        report(sent)
        return place, sent, missed, None
    rehearsed = job.run()
    return place, job.messages, rehearsed.missed, rehearsed.overhead
