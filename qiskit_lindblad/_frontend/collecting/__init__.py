"""Waiting for jobs, reading them and resuming."""
