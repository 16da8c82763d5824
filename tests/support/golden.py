"""Files that pin a format. Set MIDASLINK_WRITE_GOLDEN=1 to add one; never change one."""

import json
import os
from pathlib import Path

FOLDER = Path(__file__).parent.parent / "golden"


def golden(name, value=None):
    path = FOLDER / f"{name}.json"
    if os.environ.get("MIDASLINK_WRITE_GOLDEN") and value is not None and not path.exists():
        path.write_text(json.dumps(value, indent=1) + "\n")
    return json.loads(path.read_text())
