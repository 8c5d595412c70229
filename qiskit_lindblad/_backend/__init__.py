"""The facts of a backend: its gates, their timing, and the values that it publishes."""
