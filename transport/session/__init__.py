"""One session on any carrier, without I/O. `stream.py` joins its two halves."""
