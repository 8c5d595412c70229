"""Estimators. They see counts and settings, and nothing of the framework."""
