"""Prometheus metrics. The packet path keeps plain counters, which are read here when scraped."""
