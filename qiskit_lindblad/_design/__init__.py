"""Choosing delays, settings and shares."""
