"""Which frames a loss pattern costs a fixed code, from its real decoder without payloads."""
