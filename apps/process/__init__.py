"""A command's process: its event loop, its signals, its workers and what is installed."""
