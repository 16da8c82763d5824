"""Real-looking links in virtual time: a deadline alone beside bare UDP. `make league` runs it."""
