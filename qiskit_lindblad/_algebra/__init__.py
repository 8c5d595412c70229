"""Pauli algebra on arrays, and regions. The lowest layer."""
