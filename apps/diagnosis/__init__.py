"""What is wrong with a link, and what would help. See docs/troubleshooting.md."""
