"""Recordings of links: the fate of each packet, with no payload. See docs/recordings.md."""
