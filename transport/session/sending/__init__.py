"""The way down: backlog, protection, pacing and resending."""
