"""The client or the server that a command opens from its flags, and keeps going."""
