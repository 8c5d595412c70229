"""The bounds of the paper."""
