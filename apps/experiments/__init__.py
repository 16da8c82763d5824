"""The parts of `midaslink experiment`."""
