"""Which path each packet takes, and what is done when one falls silent."""
