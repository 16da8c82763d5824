"""The way up: arrivals, acknowledgements and delivery."""
