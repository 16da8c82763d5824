"""The examples in the manual."""

import re

from .tools import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, text):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def examples(language):
    return [block for page in PAGES for block in blocks(language, page.read_text())]
