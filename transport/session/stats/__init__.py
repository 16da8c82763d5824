"""What a session counts."""
