"""One network path of a connection, in both directions. Start at `path.py`."""
