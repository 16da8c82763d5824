"""What the commands write with: consoles, tables, JSON, HTML and CSV."""
