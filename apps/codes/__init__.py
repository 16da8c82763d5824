"""What the commands say about a code, and how they feed its simulator."""
