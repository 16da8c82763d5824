"""The parts of `midaslink demo`."""
