"""Follows the sessions of a running command: the live table, status, recording and metrics."""
