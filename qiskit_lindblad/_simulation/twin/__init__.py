"""Learned noise on Aer."""
