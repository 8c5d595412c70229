"""Run options, limits and submission."""
