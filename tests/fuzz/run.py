"""Runs one target under atheris: run.py TARGET CORPUS [libFuzzer's flags]. See `make fuzz`."""

import sys
from pathlib import Path

import atheris

sys.path.append(str(Path(__file__).parent.parent))

with atheris.instrument_imports(include=["midaslink"]):
    from targets import SEEDS, TARGETS

name, corpus = sys.argv.pop(1), Path(sys.argv[1])
corpus.mkdir(parents=True, exist_ok=True)
for number, seed in enumerate(SEEDS.get(name, [])):
    (corpus / f"seed-{number}").write_bytes(seed)
atheris.Setup(sys.argv, TARGETS[name])
atheris.Fuzz()
