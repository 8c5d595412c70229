"""The package's exception, and checks of single arguments, some of which have a value by qubit."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np
from qiskit.exceptions import QiskitError

from .paulis import Array


class LindbladError(QiskitError, ValueError):
    """Bad input or a failed computation. The message names the cause and the remedy.

    It is both a ``ValueError`` and a ``QiskitError``.

    Args:
        *message: The parts of the message.
    """

    def __str__(self) -> str:
        return str(self.message)


def whole_number(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    """Return ``value`` as an int, which must lie in ``[low, high]``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {int(high):,}"
        raise LindbladError(f"{name} must be a whole number {span}; got {value!r}.")
    return int(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return ``value`` as a finite float above zero, or at zero where that is allowed."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        bound = "zero or more" if or_zero else "above zero"
        raise LindbladError(f"{name} must be a finite number, {bound}; got {value!r}.")
    return number


def probability(name: str, value: object) -> float:
    """Return ``value`` as a float strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise LindbladError(f"{name} must lie strictly between 0 and 1; got {value!r}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    """Return ``value``, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise LindbladError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return ``value``, which must be among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise LindbladError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
    return value


def check_version(name: str, found: int, known: int) -> None:
    """Refuse what a later release wrote."""
    if found > known:
        raise LindbladError(
            f"{name} has format version {found}, and this release reads up to version {known}; "
            "upgrade qiskit-lindblad."
        )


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
