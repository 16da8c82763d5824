"""Ties the handshakes of a session's paths to its connection, without I/O. See `endpoint.py`."""
