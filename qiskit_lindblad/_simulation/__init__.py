"""Backends that apply a Lindbladian."""
