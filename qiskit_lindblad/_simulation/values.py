"""The former name of :mod:`per_qubit`."""

from .per_qubit import error_rates

__all__ = ["error_rates"]
