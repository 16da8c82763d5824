"""The paper's figures, each as a plot and the rows behind it."""

from collections import Counter
from fractions import Fraction
from io import BytesIO
from math import ceil, floor
from typing import NamedTuple

import matplotlib.figure
from matplotlib.axes import Axes

from midaslink.fec.analysis.bounds import burst_capacity
from midaslink.fec.code import FixedCode
from midaslink.fec.families.reshaped import Reshaped
from midaslink.fec.simulation.estimate import Estimate

from .paper import Experiment

_MARKERS = "osD^v<>P"


class Figure(NamedTuple):
    name: str
    png: bytes
    caption: str
    headings: list[str]
    rows: list[list[object]]


def trade_off(rate: Fraction = Fraction(3, 5), T: int = 40) -> Figure:
    """From the formulas of Theorem 1 and of the paper's comparison table."""
    cost, even = rate / (1 - rate), floor((1 - rate) * (T + 1))
    bursts = range(even, floor(T / cost) + 1)
    curves = {
        "upper bound": [(min(B, floor(T + 1 - cost * B)), B) for B in bursts],
        "MiDAS": [(max(min(B, floor(T - cost * B)), 1), B) for B in bursts],
        "E-RLC": [
            (floor((T - delta) / cost) + 1, floor(delta / cost))
            for delta in range(ceil(rate * (T + 1)), T)
        ],
        "Strongly-MDS": [(even, even)],
        "Maximally Short": [(1, bursts[-1])],
    }
    axes = _new_plot(f"Bursts against isolated losses, rate {rate}, T = {T}", "B", "N")
    for marker, (name, points) in zip(_MARKERS, curves.items(), strict=False):
        size = 12 if len(points) == 1 else 5
        axes.plot(
            [B for _, B in points],
            [N for N, _ in points],
            marker=marker,
            markersize=size,
            fillstyle="none",
            label=name,
        )
    rows: list[list[object]] = [[name, *point] for name in curves for point in curves[name]]
    caption = "The longest burst B and the most isolated losses N, from the paper's formulas."
    return Figure("trade-off", _as_png(axes), caption, ["code", "N", "B"], rows)


def capacity(M: int = 20, T: int = 5) -> Figure:
    bursts = range(2 * M, M * (T + 1))
    curves = {
        "capacity": [burst_capacity(M, B, T) for B in bursts],
        "reshaped, as built": [FixedCode(Reshaped(M=M, B=B, T=T), 0).rate for B in bursts],
        "Maximally Short": [Fraction(M * T, M * T + B) * (B <= M * T) for B in bursts],
        "Strongly-MDS": [1 - Fraction(B, M * (T + 1)) for B in bursts],
    }
    axes = _new_plot(f"Rate against burst length, M = {M}, T = {T}", "B", "rate")
    for style, (name, rates) in zip(("-", ".", "--", ":"), curves.items(), strict=True):
        axes.plot(bursts, [*map(float, rates)], style, label=name)
    rows: list[list[object]] = [
        [B, *map(float, r)] for B, *r in zip(bursts, *curves.values(), strict=True)
    ]
    caption = (
        "Theorem 3's capacity, the rate of the codes that midaslink builds, and two baselines."
    )
    return Figure("capacity", _as_png(axes), caption, ["B", *curves], rows)


def misses(
    experiment: Experiment, values: tuple[float, ...], packets: int, curves: list[list[Estimate]]
) -> Figure:
    axes = _new_plot(
        experiment.title, experiment.axis, "share of frames that miss the deadline", 4.8
    )
    axes.set_yscale("log")
    rows: list[list[object]] = []
    first_with: dict[tuple[float, ...], str] = {}
    notes = ""
    for marker, spec, curve in zip(_MARKERS, experiment.codes, curves, strict=False):
        shares = [each.rate or float("nan") for each in curve]
        lows, highs = zip(*(each.interval for each in curve), strict=True)
        [line] = axes.plot(values, shares, marker=marker, label=spec)
        if (twin := first_with.setdefault(tuple(each.rate for each in curve), spec)) != spec:
            line.set(linestyle=(0, (4, 4)), markersize=11, fillstyle="none")
            notes += f" The curve of {spec} lies exactly on that of {twin}."
        for value, each, low, high in zip(values, curve, lows, highs, strict=True):
            if each.missed:
                axes.vlines(value, max(low, each.rate / 10), high, line.get_color(), alpha=0.4)
            else:
                axes.plot(value, high, marker=11, color=line.get_color())
            rows.append([spec, value, each.sent, each.missed, each.rate, low, high])
    caption = (
        f"{packets:,} packets a point under “{experiment.channel.format('X')}”. Bars are 95% "
        f"intervals. A lone arrowhead is the upper limit where no frame missed.{notes}"
    )
    headings = [
        "code",
        experiment.axis.partition(",")[0],
        "sent",
        "missed",
        "miss_rate",
        "miss_rate_low",
        "miss_rate_high",
    ]
    return Figure(experiment.name, _as_png(axes), caption, headings, rows)


def burst_histogram(experiment: Experiment, lengths: Counter[int]) -> Figure:
    axes = _new_plot("Burst lengths", "packets", "share of bursts", 2.8)
    total = lengths.total()
    axes.bar(list(lengths), [count / total for count in lengths.values()])
    caption = f"The {total:,} bursts of this channel, with no loss in the good state."
    rows: list[list[object]] = [[*pair] for pair in sorted(lengths.items())]
    return Figure(f"{experiment.name}-bursts", _as_png(axes), caption, ["length", "bursts"], rows)


def _new_plot(title: str, x: str, y: str, height: float = 4.2) -> Axes:
    """The look of every plot."""
    axes = matplotlib.figure.Figure(figsize=(8, height), layout="constrained").subplots()
    axes.set_title(title, parse_math=False)
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.3)
    axes.set_axisbelow(True)
    return axes


def _as_png(axes: Axes) -> bytes:
    figure, file = axes.figure, BytesIO()
    assert isinstance(figure, matplotlib.figure.Figure)
    if axes.get_legend_handles_labels()[0]:
        legend = figure.legend(loc="outside lower center", ncols=2, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()
