"""What the two ends agree on, what each decides alone, and the coders and times that follow."""
