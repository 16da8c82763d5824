"""A command's process: its event loop, signals, health checks, metrics port and workers."""
