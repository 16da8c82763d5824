"""The look of every plot."""

from io import BytesIO

from matplotlib.axes import Axes
from matplotlib.figure import Figure

MARKERS = "osD^v<>P"


def new_plot(title: str, x: str, y: str, height: float = 4.2) -> Axes:
    axes = Figure(figsize=(8, height), layout="constrained").subplots()
    axes.set_title(title, parse_math=False)
    axes.set(xlabel=x, ylabel=y)
    axes.grid(alpha=0.3)
    axes.set_axisbelow(True)
    return axes


def as_png(axes: Axes) -> bytes:
    figure, file = axes.figure, BytesIO()
    assert isinstance(figure, Figure)
    if axes.get_legend_handles_labels()[0]:
        legend = figure.legend(loc="outside lower center", ncols=2, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()
