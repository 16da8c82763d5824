"""Files for people and spreadsheets: a self-contained HTML page, and CSV."""

import csv
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from tempfile import TemporaryFile

from midaslink.fec import ConfigError

Rows = Iterable[Sequence[object]]

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; margin: 1rem 0; font-size: 14px; }
th, td { padding: .2rem .6rem; text-align: left; border-bottom: 1px solid #ddd; }
img { max-width: 100%; } h2 { margin-top: 2.5rem; } div { overflow-x: auto; }
figure { display: grid; grid-template-columns: 18rem 1fr; gap: 0 1rem; margin: 1rem 0; }
figure { font-size: 14px; overflow-wrap: anywhere; }
figcaption { grid-column: 1 / 3; font-weight: 600; } i { display: inline-block; height: .8em; }
"""


class Page:
    """Everything given to it is text, and is escaped."""

    def __init__(self, title: str) -> None:
        self._parts = [
            '<!doctype html>\n<html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        ]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def picture(self, png: bytes, description: str) -> None:
        source = f"data:image/png;base64,{b64encode(png).decode()}"
        self._parts.append(f'<img src="{source}" alt="{escape(description)}">')

    def bars(self, title: str, bars: Sequence[tuple[str, float]], form: str, colour: str) -> None:
        """A bar chart. `form` formats each value."""
        most = max((value for _, value in bars), default=0) or 1
        self._parts.append(f"<figure><figcaption>{escape(title)}</figcaption>")
        for label, value in bars:
            style = f"width: {80 * max(value, 0) / most:.1f}%; background: {colour}"
            bar = f'<span><i style="{style}"></i> {form.format(value)}</span>'
            self._parts.append(f"<span>{escape(label)}</span>{bar}")
        self._parts.append("</figure>")

    def table(self, headings: Sequence[str], rows: Rows) -> None:
        lines = [_row("th", headings), *(_row("td", row) for row in rows)]
        self._parts += ["<div><table>", *lines, "</table></div>"]

    def save(self, path: Path) -> None:
        path.write_text("\n".join(self._parts) + "\n", encoding="utf-8")


def _row(tag: str, cells: Sequence[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"


def write_csv(path: Path, headings: Sequence[str], rows: Rows) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def safe(cell: object) -> object:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([*map(safe, row)] for row in (headings, *rows))


def make_folder(path: Path) -> None:
    """Find out now, and not after a long run, whether results can be written."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=path).close()
    except OSError as error:
        raise ConfigError(
            f"cannot write to {path}: {error.strerror}; choose another --out"
        ) from None
