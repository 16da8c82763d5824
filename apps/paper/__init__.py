"""The parts of `midaslink reproduce`."""
