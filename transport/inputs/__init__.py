"""What users hand over: addresses, keys and text files."""
