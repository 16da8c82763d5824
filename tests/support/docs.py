"""The examples and the links in the manual."""

import re
from collections import Counter

from .tools import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

QUESTION = re.compile(
    r"\?\W*$|^(?:(?:how|what|when|where|which|who|why) )?(?:are|can|do|does|is|should|will) ",
    re.IGNORECASE,
)


def blocks(language, text):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def examples(language):
    return [block for page in PAGES for block in blocks(language, page.read_text())]


def broken_links(page):
    """The targets in this repository whose file or heading does not exist."""
    targets = re.findall(r"]\((?!https?:)([^)]+)\)", _prose(page))
    return [target for target in targets if not _exists(target, page)]


def questions(page):
    """The headings that ask something, with or without a question mark."""
    return [heading for heading in _headings(page) if QUESTION.search(heading)]


def _exists(target, page):
    name, _, anchor = target.partition("#")
    file = page.parent / name if name else page
    return file.exists() and (not anchor or anchor in _anchors(file))


def _anchors(page):
    """As GitHub makes them. A heading that comes again gets a number."""
    headings = _headings(page)
    counts = Counter(re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings)
    return {f"{name}-{n}" if n else name for name, count in counts.items() for n in range(count)}


def _headings(page):
    return re.findall(r"^#+ (.+)", _prose(page), re.MULTILINE)


def _prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
