"""Exact evolution of a few coupled qubits."""
