"""Frequency noise that holds still for a shot."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..._algebra.errors import LindbladError, whole_number
from ..._algebra.paulis import Array


class SlowNoise:
    """In each shot a qubit's frequency is off by a Gaussian, plus or minus a splitting.

    A free qubit's coherence gains the factor exp(−(2π·width·t)²/2)·cos(2π·splitting·t). An echo
    removes it.

    Args:
        width: The Gaussian's standard deviation in Hz: one number, or one for each qubit.
        splitting: The charge-parity shift in Hz, likewise. The two lines lie twice this apart.
    """

    def __init__(self, width: ArrayLike = 0.0, splitting: ArrayLike = 0.0) -> None:
        self._width, self._splitting = _hertz("width", width), _hertz("splitting", splitting)
        if self._width.ndim and self._splitting.ndim and len(self._width) != len(self._splitting):
            raise LindbladError(
                f"width has {len(self._width)} values and splitting {len(self._splitting)}; give "
                "one number, or one for each qubit."
            )

    def width(self, qubit: int) -> float:
        """The quasi-static width in Hz.

        Args:
            qubit: Its number in the model.
        """
        return value_at(self._width, qubit)

    def splitting(self, qubit: int) -> float:
        """The charge-parity shift in Hz.

        Args:
            qubit: Its number in the model.
        """
        return value_at(self._splitting, qubit)

    def rms(self, qubit: int) -> float:
        """The root of the sum of their squares, in Hz.

        Args:
            qubit: Its number in the model.
        """
        return math.hypot(self.width(qubit), self.splitting(qubit))

    def __bool__(self) -> bool:
        return bool(self._width.any() or self._splitting.any())

    def __repr__(self) -> str:
        width, splitting = (
            np.array2string(x, precision=1, separator=", ", threshold=8)
            for x in (self._width, self._splitting)
        )
        return f"SlowNoise(width={width}, splitting={splitting})"


def value_at(values: Array, qubit: int) -> float:
    """One qubit's value, from one number for all or one for each."""
    index = whole_number("qubit", qubit, 0, len(values) - 1 if values.ndim else math.inf)
    return float(values[index] if values.ndim else values)


def _hertz(name: str, value: ArrayLike) -> Array:
    try:
        values = np.array(value, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise LindbladError(
            f"{name} must be a frequency in Hz, zero or more, or one for each qubit; got {value!r}."
        )
    return values


def as_slow_noise(value: object) -> SlowNoise:
    """Return ``value``, which must be slow noise or None."""
    if value is not None and not isinstance(value, SlowNoise):
        raise LindbladError(
            f"slow_noise must be a SlowNoise, such as SlowNoise(width=800); got {value!r}."
        )
    return SlowNoise() if value is None else value


class Sizes:
    """One figure each, in Hz, for every qubit's width, splitting and RMS."""

    def __init__(self, table: Array) -> None:
        self._table = table

    def width(self, qubit: int) -> float:
        """That of the quasi-static width.

        Args:
            qubit: Its number in the model.
        """
        return value_at(self._table[0], qubit)

    def splitting(self, qubit: int) -> float:
        """That of the charge-parity shift.

        Args:
            qubit: Its number in the model.
        """
        return value_at(self._table[1], qubit)

    def rms(self, qubit: int) -> float:
        """That of the root of the sum of their squares.

        Args:
            qubit: Its number in the model.
        """
        return value_at(self._table[2], qubit)


class LearnedSlowNoise(SlowNoise):
    """Slow noise from a fit. It is zero where the data does not show any.

    Attributes:
        stderr: The errors; infinite where the data says nothing, or none was looked for.
        upper_limit: The limits at 95%.
    """

    def __init__(self, table: Array) -> None:
        """Internal: (value or error or limit, width or splitting or RMS, qubits)."""
        super().__init__(table[0, 0], table[0, 1])
        self._table = table
        self.stderr, self.upper_limit = Sizes(table[1]), Sizes(table[2])

    @classmethod
    def unmeasured(cls, num_qubits: int) -> "LearnedSlowNoise":
        """That of a fit which did not look for any."""
        table = np.full((3, 3, num_qubits), np.inf)
        table[0] = 0
        return cls(table)


def table_of(noise: LearnedSlowNoise) -> Array:
    """(value or error or limit, width or splitting or RMS, qubits), in Hz."""
    return noise._table


def arrays_of(noise: SlowNoise, num_qubits: int) -> tuple[Array, Array]:
    """The widths and the splittings of ``num_qubits`` qubits, in Hz."""
    for values in (noise._width, noise._splitting):
        if values.ndim and len(values) != num_qubits:
            raise LindbladError(
                f"The slow noise is for {len(values)} qubits and the model has {num_qubits}; "
                "give one number, or one for each qubit."
            )
    return np.full(num_qubits, noise._width), np.full(num_qubits, noise._splitting)


def moments(noise: SlowNoise, qubit: int) -> tuple[float, float]:
    """V = σ² + ν² and K = ν⁴, for the angular width σ and splitting ν."""
    return (2 * np.pi * noise.rms(qubit)) ** 2, (2 * np.pi * noise.splitting(qubit)) ** 4
