"""What the tour prints. With a shell's prompts and a warning, it all fits 80 by 24."""

from collections.abc import Sequence
from itertools import pairwise
from textwrap import fill, shorten

from rich.text import Text

from midaslink.apps.output.wording import format_rate
from midaslink.fec.units import format_time

from .course import BURSTS, SIZE, Course
from .verdict import Score
from .ways import Way

WIDTH = 79
_LABEL, _FIGURE, _CELLS = 16, 10, 30
_SHADES = "▂▄▆█"
_PLAIN_SHADES = ",:+#"


def heading(course: Course) -> Text:
    stream = (
        f"Five ways to send {format_rate(8 * SIZE / course.interval)} over real sockets, "
        f"each message due within {format_time(course.deadline)}"
    )
    if course.is_usual:
        shortest, longest = (format_time(each * course.slowdown) for each in BURSTS)
        link = f"{format_time(course.netem.delay)} each way, loss bursts of {shortest} to {longest}"
        if course.blackout:
            link += f", a {course.blackout[1] - course.blackout[0]:.1f}s blackout"
    else:
        link = course.line
    return Text.assemble(
        (stream, "bold"), "\n", shorten(f"link: {link}", WIDTH, placeholder=" ...")
    )


def table(ways: Sequence[Way], *, plain: bool) -> Text:
    """`plain` keeps to ASCII."""
    course = ways[0].course
    columns = [("missed", "in all"), ("extra", "bytes")]
    if course.blackout:
        columns[:1] = ("missed in", "bursts"), ("missed in", "blackout")
    cells = min(_CELLS, course.messages)
    end = format_time(round(course.messages * course.interval, 2))
    text = Text()
    for words, over_the_marks in zip(
        zip(*columns, strict=True), ("when they missed", f"0{end:>{_CELLS - 1}}"), strict=True
    ):
        text.append(f"\n{'':{_LABEL}}{_figures(words)}   {over_the_marks}", "dim")
    for way in ways:
        score = Score.of(way)
        text.append(f"\n{way.label:{_LABEL}}", "bold")
        for count in (score.missed, score.blacked_out)[: len(columns) - 1]:
            text.append(_figures([f"{count:,}"]), "red" if count else "green")
        text.append(_figures([f"{score.overhead:.0%}"]) + "   ")
        text.append(_marks(way, cells, _PLAIN_SHADES if plain else _SHADES))
    return text


def notes(course: Course) -> Text:
    second = "with bursts of its own, no blackout" if course.blackout else "with another seed"
    return Text(
        "\nThe block code (Reed-Solomon) and MiDAS are set by hand, to one rate and delay."
        "\nA deadline alone is midaslink's default: it measures the link and adapts."
        f"\nBonding adds a second such link, {second}."
        "\n",
        "dim",
    )


def ending(sentence: str, command: str) -> Text:
    return Text.assemble(fill(sentence, WIDTH), "\nNext, see it as video: ", (command, "bold"))


def _figures(words: Sequence[str]) -> str:
    return "".join(word.rjust(_FIGURE) for word in words)


def _marks(way: Way, cells: int, shades: str) -> Text:
    """A mark for each stretch of time, which grows with the share that missed."""
    text = Text()
    for first, stop in pairwise(way.course.messages * cell // cells for cell in range(cells + 1)):
        if missed := way.missed(range(first, stop)):
            text.append(shades[(missed * len(shades) - 1) // (stop - first)], "red")
        elif first < way.settled:
            text.append(".", "dim")
    return text
