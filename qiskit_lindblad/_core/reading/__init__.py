"""Counts and tables, as Qiskit, labs and spreadsheets hold them."""
