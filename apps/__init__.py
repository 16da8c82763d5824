"""The commands of `midaslink`. Nothing here is meant to be imported by other programs."""
