"""What a fixed code can do: the theory's bounds, and measurements to hold against them."""
