"""The sessions of a command that dials or listens: opened from flags, kept going and tracked."""
