"""Traces that others measured. They are not ours to ship, so their tests skip without them."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("MIDASLINK_TRACES", Path(__file__).parents[3] / "shared" / "traces"))


def measured(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"{name} is not in the folder that MIDASLINK_TRACES names")
    return FOLDER / name
