"""Verification and comparison of fits."""
