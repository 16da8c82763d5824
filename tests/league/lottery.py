"""Random links, and whether a deadline alone does worse on one than a rival that does nothing.

The rival is the code `none`, or bare UDP, which also spares the headers.

A link follows from its number alone. Both senders meet the same outages, stalls and capacity, so
each seed gives a pair, and its *excess* is our missed share less the rival's.

Misses come in bursts, so messages are no independent trials; whole runs are. A link whose first run
has an excess over the margin is a suspect, and is run on 8 fresh seeds. The first run does not
count, since it was picked for being bad. The link is worse beyond chance if the mean excess is over
the margin, and over 4.79 standard errors: Student's t, one-sided, at one in a thousand. The margin
is 0.1% of a run's messages, and at least one. A suspect that is within the margin after 3 seeds is
let go.
"""

from dataclasses import dataclass
from math import exp, log, sqrt
from random import Random
from statistics import mean, stdev

from midaslink.transport.inputs.address import IPV4_HEADERS

from .link import Link, Traffic
from .match import Score, Session, Unprotected, play

SECONDS = 9.0

MARGIN = 0.001
FIRST_REPEATS, REPEATS = 3, 8
STANDARD_ERRORS = 4.79
"""It goes with REPEATS."""

RULE = (
    f"worse beyond chance: on {REPEATS} more seeds, the mean excess is over {STANDARD_ERRORS} "
    f"standard errors (p < 0.001), and over both {MARGIN:.1%} and one message a run"
)


class Dice(Random):
    def chance(self, share):
        return self.random() < share

    def scale(self, low, high):
        """Each order of magnitude is as likely as the next."""
        return exp(self.uniform(log(low), log(high)))

    def spells(self, longest, gap):
        """The lengths and gaps of outages or stalls."""
        return "{:.0f}ms {:.0f}ms every {:.0f}ms {:.0f}ms".format(
            *(1e3 * time for time in (longest / 4, longest, gap / 3, gap))
        )


def draw(number):
    dice = Dice(f"link {number}")
    delay, deadline = round(dice.scale(0.003, 0.15), 3), round(dice.scale(0.04, 0.5), 2)
    traffic, both, out = _traffic(dice), [], []
    if dice.chance(0.5):
        both.append(_loss(dice))
    if dice.chance(0.35):
        longest = dice.scale(0.01, 1.0)
        both.append(f"outage {dice.spells(longest, dice.scale(max(4 * longest, 0.3), 8))}")
    if dice.chance(0.25):
        longest = dice.scale(0.02, 0.8)
        out.append(f"stall {dice.spells(longest, dice.scale(max(4 * longest, 0.5), 8))}")
    if dice.chance(0.65):
        out.append(_bottleneck(dice, traffic))
    jitter = 2 * round(dice.scale(0.001, 0.04), 3) if dice.chance(0.4) else 0.0
    return Link(delay, deadline, traffic, " ".join(both), " ".join(out), jitter)


def _traffic(dice):
    shape = dice.choice(("steady", "video", "thin"))
    if shape == "thin":
        size = dice.randint(40, 400)
        return Traffic(8 * size * round(dice.scale(10, 100)), size)
    size = dice.choice((600, 1000, 1200, 1316))
    return Traffic(round(dice.scale(0.3e6, 3e6), -4), size, video=shape == "video")


def _loss(dice):
    share = dice.scale(0.001, 0.15)
    if dice.chance(0.6):
        return f"loss {share:.2%}"
    recovery = 1 / dice.uniform(2, 10)
    return f"loss gemodel {recovery * share / (1 - share):.3%} {recovery:.0%}"


def _bottleneck(dice, traffic):
    """From a third of what bare UDP needs to several times that, constant or in steps."""
    needed = traffic.rate * (1 + IPV4_HEADERS / traffic.size)
    rates = [needed * dice.scale(0.33, 8) for _ in range(dice.choice((1, 1, 2, 4)))]
    words = [f"{rate / 1e3:.0f}kbit" for rate in rates]
    if len(rates) > 1:
        words = ["steps", *(f"{dice.uniform(0.3, 4):.1f}s {word}" for word in words)]
    few_packets, seconds = 3 * 1500, 3 * mean(rates) / 8
    queue = dice.scale(few_packets, max(seconds, few_packets))
    return f"rate {' '.join(words)} limit {queue:.0f}b"


@dataclass(frozen=True)
class Verdict:
    number: int
    ours: Score
    theirs: Score
    repeats: tuple[float, ...]
    """The excess on each further seed, if the link was a suspect."""

    @property
    def excess(self):
        return self.ours.missed_share - self.theirs.missed_share

    @property
    def standard_error(self):
        return stdev(self.repeats) / sqrt(len(self.repeats))

    @property
    def worse(self):
        if len(self.repeats) < REPEATS:
            return False
        return mean(self.repeats) > max(_margin(self.theirs), STANDARD_ERRORS * self.standard_error)


def _margin(score):
    return max(MARGIN, 1 / score.sent) + 1e-9  # exactly one message is within it


def examine(number, seconds=SECONDS, rival=Unprotected):
    link = draw(number)

    def pair(turn):
        seed = number * (REPEATS + 1) + turn
        try:
            return play(Session, link, seconds, seed), play(rival, link, seconds, seed)
        except Exception as error:
            error.add_note(f"on random link {number}, with seed {seed}")
            raise

    def excess(turn):
        ours, theirs = pair(turn)
        return ours.missed_share - theirs.missed_share

    ours, theirs = pair(0)
    repeats = []
    if ours.missed_share - theirs.missed_share > _margin(theirs):
        repeats += map(excess, range(1, FIRST_REPEATS + 1))
        if mean(repeats) > _margin(theirs):
            repeats += map(excess, range(FIRST_REPEATS + 1, REPEATS + 1))
    return Verdict(number, ours, theirs, tuple(repeats))
