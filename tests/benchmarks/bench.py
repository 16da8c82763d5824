"""`make bench`: each figure beside its peer, from one run. Name parts to run only those."""

import sys

import codec
import cpu
import crowd
import load
from timing import heading

PARTS = {part.__name__: part for part in (codec, load, crowd, cpu)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        sys.exit(f"there is no part named {min(unknown)}; choose from {', '.join(PARTS)}")
    chosen = sys.argv[1:] or PARTS
    if "cpu" in chosen:
        cpu.prepare()
    heading("work", "midaslink", "beside", "ratio")
    for name in chosen:
        PARTS[name].run()
