"""The parts of `midaslink simulate` and `midaslink plan`."""
