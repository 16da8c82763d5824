"""Whether we miss more than a rival on a link, beyond chance.

Both meet the same outages, stalls and capacity, so each seed gives a pair, and its *excess* is our
missed share less the rival's.

Misses come in bursts, so messages are no independent trials; whole runs are. A link whose first run
has an excess over the margin is a suspect, and is run on 8 fresh seeds. The first run does not
count, since it was picked for being bad. The link is worse beyond chance if the mean excess is over
the margin, and over 4.79 standard errors: Student's t, one-sided, at one in a thousand. The margin
is 0.1% of a run's messages, and at least one. A suspect that is within the margin after 3 seeds is
let go.
"""

from dataclasses import dataclass
from math import sqrt
from statistics import mean, stdev

from .match import Score

MARGIN = 0.001
FIRST_REPEATS, REPEATS = 3, 8
STANDARD_ERRORS = 4.79
"""It goes with REPEATS."""

RULE = (
    f"worse beyond chance: on {REPEATS} more seeds, the mean excess is over {STANDARD_ERRORS} "
    f"standard errors (p < 0.001), and over both {MARGIN:.1%} and one message a run"
)


@dataclass(frozen=True)
class Verdict:
    number: int
    ours: Score
    theirs: Score
    repeats: tuple[float, ...]
    """The excess on each further seed, if the link was a suspect."""

    @property
    def excess(self):
        return _excess(self.ours, self.theirs)

    @property
    def standard_error(self):
        return stdev(self.repeats) / sqrt(len(self.repeats))

    @property
    def worse(self):
        if len(self.repeats) < REPEATS:
            return False
        return mean(self.repeats) > max(_margin(self.theirs), STANDARD_ERRORS * self.standard_error)


def _excess(ours, theirs):
    return ours.missed_share - theirs.missed_share


def _margin(score):
    return max(MARGIN, 1 / score.sent) + 1e-9  # exactly one message is within it


def compare(number, ours, theirs):
    """Each of the two gives its score for a seed. The seeds follow from the link's number."""

    def pair(turn):
        seed = number * (REPEATS + 1) + turn
        try:
            return ours(seed), theirs(seed)
        except Exception as error:
            error.add_note(f"on random link {number}, with seed {seed}")
            raise

    def excess(turn):
        return _excess(*pair(turn))

    first = pair(0)
    margin, repeats = _margin(first[1]), []
    if _excess(*first) > margin:
        repeats += map(excess, range(1, FIRST_REPEATS + 1))
        if mean(repeats) > margin:
            repeats += map(excess, range(FIRST_REPEATS + 1, REPEATS + 1))
    return Verdict(number, *first, tuple(repeats))
