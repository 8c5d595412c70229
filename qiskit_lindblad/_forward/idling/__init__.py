"""Idling transmons in closed form, with and without echoes."""
