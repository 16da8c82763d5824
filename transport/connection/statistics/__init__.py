"""What a connection counts."""
