"""Carries other programs' UDP datagrams in a session."""
