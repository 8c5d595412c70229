"""Slow noise and neighbours, as classical Z fields that turn and dephase a cluster's first state.

In the eigenbasis of the exposures K, a field multiplies each entry of the density matrix by its
characteristic function at the difference of two eigenvalues.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Complexes, Floats, Ints, pauli_matrices

Law = Callable[[Floats, Floats, Floats], Complexes]
"""A characteristic function of the parameters, the gaps (rows, operators) and the constants."""

_STEP = 1e-4  # of a parameter's natural size, for its central difference
_LARGEST_GROWTH = 5.0  # of an exponent, while a trial step makes a variance negative


@dataclass(frozen=True, eq=False)
class Field:
    """One independent source of phase.

    Attributes:
        law: Its characteristic function.
        parameters: The places of its parameters.
        operators: (operators, circuits, Pauli strings): the exposures that the law takes.
        constants: (circuits, any number): what else it takes.
        power: That of the gaps which multiplies a parameter.
    """

    law: Law
    parameters: Ints
    operators: Floats
    constants: Floats
    power: int = 1


def slow_noise(values: Floats, gaps: Floats, _: Floats) -> Complexes:
    """exp(−σ²x²/2)·cos(νx), for the squared width and splitting, with x half the gap."""
    half = gaps[:, 0] / 2
    angle = np.sqrt(values[1] + 0j) * half
    beat = np.cos(angle.real) * np.cosh(angle.imag.clip(-_LARGEST_GROWTH, _LARGEST_GROWTH))
    return np.asarray(np.exp(np.minimum(-values[0] * half**2 / 2, _LARGEST_GROWTH)) * beat + 0j)


def steady(values: Floats, gaps: Floats, _: Floats) -> Complexes:
    """The part φZ/4 of a phase φ on |11⟩, which does not depend on the neighbour."""
    return np.exp(-0.25j * gaps @ values)


def telegraph(values: Floats, gaps: Floats, constants: Floats) -> Complexes:
    """The part −φZS/4, where a string S of the neighbour is ±1 and flips at random.

    With β = φ·gap/4, a mean m at the start, and γ ± η flips expected towards and away from +1,
    it is exp(−γ)·(cosh μ + (γ + iβm)·sinh μ/μ), where μ² = γ² − β² + 2iβη. γ is the sum of
    the flips in layers and in pulses. The last two parameters are logarithms of factors on them.
    """
    beta, mean, bias = gaps @ values[:-2] / 4, constants[:, 0], constants[:, 1]
    flips = constants[:, 2:] @ np.exp(np.minimum(values[-2:], _LARGEST_GROWTH))
    mu = np.sqrt(flips**2 - beta**2 + 2j * beta * bias) + 1e-6  # the limit at 0, without 0/0
    rising, falling = np.exp(mu - flips), np.exp(-mu - flips)
    return np.asarray((rising + falling + (flips + 1j * beta * mean) * (rising - falling) / mu) / 2)


class Dephasing:
    """What some fields do to the first state of each circuit."""

    def __init__(self, fields: Sequence[Field], size: int, circuits: int) -> None:
        self._fields, self._width = fields, 2**size
        self._strings = pauli_matrices(size).reshape(4**size, -1)
        operators = [self._matrices(field.operators) for field in fields]
        self._bases = self._common_bases(operators, circuits)
        self._tables = [
            self._distinct(field, self._inside(matrices))
            for field, matrices in zip(fields, operators, strict=True)
        ]

    def _matrices(self, coefficients: Floats) -> Complexes:
        return (coefficients @ self._strings).reshape(*coefficients.shape[:-1], self._width, -1)

    def _common_bases(self, operators: list[Complexes], circuits: int) -> Complexes | None:
        """Each circuit's eigenvectors of a generic sum of the exposures; None for the Z basis."""
        mixed = np.zeros((circuits, self._width, self._width), complex)
        for j, matrix in enumerate(matrix for stack in operators for matrix in stack):
            mixed += matrix / (np.e + j)
        if np.abs(mixed * (1 - np.eye(self._width))).max() < 1e-3:  # of one layer's exposure
            return None
        return np.asarray(np.linalg.eigh(mixed)[1])

    def _inside(self, matrices: Complexes, back: bool = False) -> Complexes:
        """Matrices of the first circuits, in their common bases or out of them."""
        if self._bases is None:
            return matrices
        bases = self._bases[: matrices.shape[-3]]
        adjoint = bases.conj().swapaxes(1, 2)
        return bases @ matrices @ adjoint if back else adjoint @ matrices @ bases

    def _distinct(self, field: Field, matrices: Complexes) -> tuple[Floats, Floats, Ints]:
        """The distinct gaps and constants, and the row of each entry of each circuit."""
        levels = np.einsum("ocii->cio", matrices).real
        gaps = (levels[:, :, None] - levels[:, None]).reshape(-1, len(matrices)).round(3)
        constants = np.repeat(field.constants, self._width**2, axis=0)
        rows = np.hstack([gaps, constants])
        generic = np.sqrt(np.pi + np.arange(rows.shape[1]))
        _, first, index = np.unique(rows @ generic, return_index=True, return_inverse=True)
        return gaps[first], constants[first], index.reshape(-1, self._width, self._width)

    def _factors(self, values: Floats, count: int) -> list[Complexes]:
        return [
            field.law(values[field.parameters], gaps, constants)[index[:count]]
            for field, (gaps, constants, index) in zip(self._fields, self._tables, strict=True)
        ]

    def _scaled(self, vectors: Floats, factor: Complexes) -> Floats:
        matrices = self._inside(self._inside(self._matrices(vectors)) * factor, back=True)
        flat = matrices.reshape(*vectors.shape[:-1], -1)
        return np.asarray((flat @ self._strings.conj().T).real / self._width)

    def forward(self, values: Floats, states: Floats) -> Floats:
        """The Pauli expectations of the first circuits' states, after the fields."""
        if not self._fields:
            return states
        return self._scaled(states, np.prod(self._factors(values, len(states)), axis=0))

    def backward(
        self, values: Floats, states: Floats, by_result: Floats
    ) -> tuple[Floats, dict[int, Floats]]:
        """From derivatives by the result of :meth:`forward`, those by its states and parameters."""
        if not self._fields:
            return by_result, {}
        factors = self._factors(values, len(states))
        after = np.cumprod([np.ones_like(factors[0]), *factors[::-1]], axis=0)[::-1]
        weights = self._inside(self._matrices(by_result)).conj()
        weights *= self._inside(self._matrices(states)) / self._width
        slopes: dict[int, Floats] = {}
        before = np.ones_like(factors[0])
        for j, (field, (gaps, constants, index)) in enumerate(
            zip(self._fields, self._tables, strict=True)
        ):
            others = weights * (before * after[j + 1])
            own, step = values[field.parameters], _STEP / (1 + np.abs(gaps).max()) ** field.power
            for place, shift in zip(field.parameters, step * np.eye(len(own)), strict=True):
                up, down = (field.law(own + s * shift, gaps, constants) for s in (1, -1))
                change = ((up - down) / (2 * step))[index[: len(states)]]
                slopes[place] = (
                    slopes.get(place, 0) + np.einsum("rcij,cij->rc", others, change).real
                )
            before = before * factors[j]
        return self._scaled(by_result, after[0].conj()), slopes
