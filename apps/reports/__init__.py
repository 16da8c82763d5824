"""What a session has done and why it missed, as tables, sentences and JSON."""
