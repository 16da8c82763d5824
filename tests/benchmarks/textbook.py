"""Block Reed-Solomon and a sliding-window code, on the bench's link in virtual time.

They get what no live program has: exact timers, all of the budget, and 16-byte headers.
"""

from random import Random
from statistics import median

from rig import IPV4_HEADERS, Score

from midaslink.fec.kernel import Block, Window
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment

HEADER = 16 + IPV4_HEADERS


def repair_share(link, overhead):
    """Repairs for each message, at this wire overhead."""
    return (1 + overhead) * link.size / (link.size + HEADER) - 1


def survivors(link, packets):
    """Of (time, ...) packets, in order of time."""
    channel = Impairment(parse_netem(link.netem()))
    channel.start(0)
    for packet in sorted(packets):
        channel.pop(packet[0])
        if channel.push(b"", None, packet[0]):
            yield packet


def score(name, link, known, packets):
    """`known` has the time at which each message was first known."""
    count = int(link.seconds / link.interval)
    delays = [at - number * link.interval for number, at in known.items() if number < count]
    missed = count - sum(delay <= link.budget + 1e-9 for delay in delays)
    overhead = packets * (link.size + HEADER) / link.size - 1
    return Score(name, count, missed, overhead, median(delays))


def reed_solomon(link, overhead, k, spread):
    """Any k packets of a block give its k messages. Its repairs take `spread` of the time left."""
    share, packets = repair_share(link, overhead), []
    left = link.budget - (k - 1) * link.interval
    blocks = int(link.seconds / link.interval) // k + 1
    for block in range(blocks):
        packets += [(n * link.interval, block, n) for n in range(block * k, block * k + k)]
        end, repairs = packets[-1][0], int(share * k * (block + 1)) - int(share * k * block)
        packets += [(end + left * spread * (r + 1) / repairs, block, -1) for r in range(repairs)]
    known, arrived = {}, [0] * blocks
    for at, block, number in survivors(link, packets):
        arrived[block] += 1
        whole = range(block * k, block * k + k) if arrived[block] == k else ()
        for each in (*whole, *[number] * (number >= 0)):
            known.setdefault(each, at)
    name = f"block Reed-Solomon, k={k} (simulated)"
    return score(name, link, known, len(packets) / (blocks * k))


def sliding_window(link, overhead, width):
    """Each repair is a random combination of the last `width` messages."""
    share, rng = repair_share(link, overhead), Random(1)
    count = int((link.seconds + link.budget) / link.interval)
    packets = [(n * link.interval, 0, n) for n in range(count)]
    packets += [
        (n * link.interval, 1, n)
        for n in range(count)
        for _ in range(int(share * (n + 1)) - int(share * n))
    ]
    window, known = Window(8 * width, 4 * width), {}
    for at, is_repair, number in survivors(link, packets):
        if is_repair:
            factors = bytes(rng.choices(range(1, 256), k=width))
            solved = window.solve(Block(list(range(1 - width, 1)), factors), number, bytes(2))
        else:
            solved = [number, *window.put(number, 1, 0, b"")]
        for each in solved:
            known.setdefault(each, at)
    name = f"sliding window of {width} (simulated)"
    return score(name, link, known, len(packets) / count)


def best_of_each(link, overhead):
    fit = int(link.budget / link.interval)
    sizes = {max(fit * tenths // 10, 1) for tenths in range(1, 11)}
    blocks = (reed_solomon(link, overhead, k, spread) for k in sizes for spread in (0, 0.5, 1))
    windows = (sliding_window(link, overhead, max(int(fit * x), 1)) for x in (0.5, 1, 1.5, 2))
    return [min(scores, key=lambda each: each.missed) for scores in (blocks, windows)]
