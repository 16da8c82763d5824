"""Gives the simulator of fixed codes the losses of a netem line."""

from collections.abc import Iterator

from midaslink.fec.code import FixedCode
from midaslink.fec.simulation.batches import Batch, batches
from midaslink.transport.netem.settings import Netem


def batches_for(code: FixedCode, netem: Netem, interval: float, packets: int) -> Iterator[Batch]:
    packet_time = interval * code.layout.period / len(code.layout.packets)
    return batches(code, netem.erasures(packet_time, packets + 3 * code.layout.reach), packets)
