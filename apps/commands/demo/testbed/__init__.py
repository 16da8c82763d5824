"""What every form of the demo stands on: its links, and the timing of what crosses them."""
