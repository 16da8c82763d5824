"""Shortcuts that move a steady stream's packets, while the session has nothing to decide."""
