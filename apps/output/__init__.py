"""What the commands write with: consoles, tables, JSON, HTML, CSV, and the words for figures."""
