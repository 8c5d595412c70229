"""The rows and findings of a fit."""
