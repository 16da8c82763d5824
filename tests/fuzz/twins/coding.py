"""Scripts for the elastic code."""

from math import inf

from midaslink.fec.elastic.assembly import Assembly
from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.elastic.encoder import MAX_IN_FLIGHT, ElasticEncoder
from midaslink.fec.elastic.records import REACH, REPAIR_OVERHEAD

from .dice import WRAP

_PACKET_SIZES = 200, 25, 64, 1355, 40_000, 65_535
_SETTINGS = {
    "burst": (0, 0, 0.001, 0.02, 0.09),
    "span": (0.095, 0.03, 0, 0.5),
    "checks": (None, 0, 0.02, 0.3, 1, 2.5),
    "lead": (0, 0.002, 0.02),
}


def _messages(dice, packet_size):
    """Of lengths around those at which the encoder does something else."""
    symbol = packet_size - REPAIR_OVERHEAD
    length = dice.near(0, 30, 63, symbol // 2, symbol, 2 * (symbol - 9), min(3 * symbol, 99_000))
    count = dice.pick(1, 1, 1, 0, 2, 7, 40, 150) if length < 100 else dice.pick(1, 2)
    return [dice.noise(length)] * count


def encoder(make, call, dice):
    code = ElasticCode(0.1, dice.pick("auto", 0.03, 0.0, 0.08), dice.pick(0.005, 0, 0.3))
    size, now = dice.pick(*_PACKET_SIZES), dice.pick(0.0, 1e6)
    coder = call(make.ElasticEncoder, code, size, dice.pick(0, WRAP - 3, WRAP - 200))
    for turn in dice.turns():
        now += dice.pick(0, 0.001, 0.001, 0.004, 0.02, 0.1 * dice.rarely())
        match turn % 16:
            case 0 | 1 | 2:
                name = dice.pick(*_SETTINGS)
                setattr(coder, name, dice.pick(*_SETTINGS[name]))
            case 3:
                yield call(coder.poll, now)
            case 4 if coder.wake_at < inf:
                yield call(coder.poll, now := max(now, coder.wake_at))
            case 5:
                yield call(coder.resize, size := dice.pick(*_PACKET_SIZES))
            case 6 if dice.rarely(3):
                yield call(coder.cancel_repairs)
            case 7:
                yield call(coder.release_idle_lanes, now)
            case 8:
                count = MAX_IN_FLIGHT // dice.pick(1, 2) - dice.pick(0, 1, 5, 50, 5000, -1)
                yield call(coder.ready_at, dice.pick(0, size), count, now)
            case _:
                yield call(coder.send, _messages(dice, size) + _messages(dice, size), now)
        yield coder.wake_at, coder.repair_bytes, coder.size
        yield coder.burst, coder.span, coder.checks, coder.lead


def _records(dice):
    """Those of a real sender's first lane, with fragments among them."""
    coder = ElasticEncoder(ElasticCode(0.1, "auto"), 60, dice.pick(0, WRAP - 5, WRAP // 2 - 5))
    coder.burst, coder.checks, now = dice.pick(0.04, 0), dice.pick(0.3, 1), 0.0
    for turn in dice.turns():
        now += turn % 8 / 1000
        for record in coder.send([dice.noise(dice.pick(24, 30, 44, 70))], now):
            if not record[1]:
                yield record


def receiving_lane(make, call, dice):
    lane, held = call(make.ReceivingLane, Assembly().add), []
    for record in _records(dice):
        lane.stale = True
        match dice.below(16):
            case 0 | 1 | 2:
                held.append(record)
                continue
            case 3 if held:
                record = held.pop(dice.below(256) % len(held))
            case 4:
                held.append(record)
            case 5:
                record = dice.damaged(record)
            case 6 if dice.rarely():
                record = record.ljust(dice.near(65_535))
            case 7 if record[0] >= 0x80:  # its row, and its counts of u and of v
                at = dice.pick(2, 7, 12)
                record = record[:at] + bytes([dice.near(0, REACH)]) + record[at + 1 :]
        yield call(lane.take, record, dice.rarely())
        yield lane.stale, lane.size, lane.window.size, lane.window.eliminations
