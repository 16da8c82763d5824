"""Recordings of links: the outcome of each packet, with no payload. See docs/recordings.md."""
