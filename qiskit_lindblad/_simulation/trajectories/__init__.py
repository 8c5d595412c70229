"""Sampling of whole devices along classical trajectories."""
