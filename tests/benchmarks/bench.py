"""`make bench`: each figure beside its peer, from one run. Give `codec` or `load` for a part."""

import sys

import codec
import load
from timing import heading

if __name__ == "__main__":
    heading("work", "midaslink", "beside", "ratio")
    for part in (codec, load):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part.run()
