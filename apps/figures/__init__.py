"""What a session and its paths have done, as cells of a table and as JSON."""
