"""Arguments that take one value for all qubits, or one for each."""

import numpy as np

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array


def broadcast(value: object, shape: tuple[int, ...]) -> Array:
    """``value`` broadcast to ``shape``, with zeros for None and NaN where it does not fit."""
    try:
        return np.array(np.broadcast_to(np.asarray(0.0 if value is None else value, float), shape))
    except (TypeError, ValueError):
        return np.full(shape, np.nan)


def error_rates(name: str, value: object, num_qubits: int, pair: bool) -> Array:
    """Read a probability, or a pair of them."""
    rates = broadcast(value, (num_qubits, 2) if pair else (num_qubits,))
    if not ((rates >= 0) & (rates <= 1)).all():
        form = "a pair (P(1|0), P(0|1))" if pair else "a probability"
        raise LindbladError(
            f"{name} must be {form}, or one for each of the {num_qubits} qubits, "
            f"with values from 0 to 1; got {value!r}."
        )
    return rates


def numbers(name: str, value: object, num_qubits: int, what: str, signed: bool = True) -> Array:
    """Read a finite number, described to the user as ``what``."""
    values = broadcast(value, (num_qubits,))
    if not (np.isfinite(values) & (signed | (values >= 0))).all():
        raise LindbladError(
            f"{name} must be {what}, or one for each of the {num_qubits} qubits; got {value!r}."
        )
    return values
