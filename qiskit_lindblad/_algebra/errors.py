"""The package's exception, and checks of single arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from qiskit.exceptions import QiskitError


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
