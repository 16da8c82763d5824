"""What a session says. docs/wire-format.md has the whole format."""
