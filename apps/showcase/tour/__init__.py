"""The demo in a terminal: five ways to send one stream, on one screen."""
