"""One end of an open session, on any carrier and without I/O. Start at `connection.py`."""
