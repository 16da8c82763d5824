"""What a connection says. docs/wire-format.md has the whole format."""
