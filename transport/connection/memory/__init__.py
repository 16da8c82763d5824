"""What connections hold in memory, and the bounds on that."""
