"""Matrices that carry their derivatives through products, powers and the exponential."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._algebra.paulis import Floats

_SMALL_NORM = 0.25  # larger exponents are halved first
_TRUNCATION = 1e-11  # of the Taylor series: a thousand layers leave less than single precision


class Sloped(NamedTuple):
    """A matrix, and its derivative by each of some parameters: (parameters, rows, columns)."""

    value: Floats
    slopes: Floats

    def times(self, other: "Sloped") -> Self:
        """The matrix product, with ``other`` acting first."""
        slopes = self.slopes @ other.value + self.value @ other.slopes
        return type(self)(self.value @ other.value, slopes)

    def between(self, left: Floats, right: Floats) -> Self:
        """The product with two fixed matrices."""
        return type(self)(left @ self.value @ right, left @ self.slopes @ right)


def exponential(exponent: Sloped) -> Sloped:
    """exp of a matrix, by scaling, a Taylor series and squaring."""
    norm = max(float(np.abs(exponent.value).sum(axis=0).max()), _TRUNCATION)
    halvings = max(math.ceil(math.log2(norm / _SMALL_NORM)), 0)
    small, norm = Sloped(*(part / 2**halvings for part in exponent)), norm / 2**halvings
    order = next(k for k in range(2, 30) if norm**k / math.factorial(k) < _TRUNCATION)
    identity = np.eye(len(small.value))
    result = Sloped(identity + small.value / order, small.slopes / order)
    for k in range(order - 1, 0, -1):
        value, slopes = small.times(result)
        result = Sloped(identity + value / k, slopes / k)
    for _ in range(halvings):
        result = result.times(result)
    return result


class Powers:
    """Powers of one matrix. Each is built on the last, so ask for them in rising order."""

    def __init__(self, base: Sloped) -> None:
        self._squares = [base]
        self._identity = Sloped(np.eye(len(base.value)), np.zeros_like(base.slopes))
        self._exponent, self._last = 0, self._identity

    def __call__(self, exponent: int) -> Sloped:
        if exponent < self._exponent:
            self._exponent, self._last = 0, self._identity
        step = exponent - self._exponent
        while len(self._squares) < step.bit_length():
            self._squares.append(self._squares[-1].times(self._squares[-1]))
        for bit, square in enumerate(self._squares):
            if step >> bit & 1:
                self._last = square.times(self._last)
        self._exponent = exponent
        return self._last
