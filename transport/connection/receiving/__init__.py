"""The receiving half of a connection. Start at `receiver.py`."""
