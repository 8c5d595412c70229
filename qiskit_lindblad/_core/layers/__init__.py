"""Layers of gates, and what their cycles do to errors."""
