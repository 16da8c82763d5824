"""What sessions hold in memory, and the bounds on that: for each, and for a server's together."""
