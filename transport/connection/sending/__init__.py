"""The sending half of a connection. Start at `sender.py`."""
