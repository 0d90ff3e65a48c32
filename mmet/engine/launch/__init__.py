"""Building a Runner for this machine."""
