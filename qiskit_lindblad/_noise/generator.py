"""A generator on a few qubits whose coefficients are linear in the parameters θ."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

from .._algebra import paulis
from .._algebra.paulis import Floats, Ints
from .._algebra.regions import Region
from .._algebra.terms import unit_actions

Entry = tuple[int, int, float]
"""A term's code, a parameter's place in θ, and the factor between them."""


@dataclass(frozen=True, eq=False)
class LinearGenerator:
    """Σ gain·θ[index]·(the unit term with that code), on ``size`` qubits."""

    size: int
    codes: Ints
    index: Ints
    gain: Floats

    @classmethod
    def of(cls, size: int, entries: Iterable[Entry]) -> Self:
        """From its entries."""
        codes, index, gain = np.array(list(entries), float).reshape(-1, 3).T
        return cls(size, codes.astype(np.int64), index.astype(np.int64), gain)

    @classmethod
    def sum(cls, parts: Sequence[Self]) -> Self:
        """Of generators on the same qubits."""
        if len(parts) == 1:
            return parts[0]
        columns = zip(*((part.codes, part.index, part.gain) for part in parts), strict=True)
        return cls(parts[0].size, *map(np.concatenate, columns))

    def entries(self) -> Iterable[Entry]:
        """The inverse of :meth:`of`."""
        return zip(self.codes.tolist(), self.index.tolist(), self.gain.tolist(), strict=True)

    def fields(self) -> list[Entry]:
        """The entries of H, each with its Pauli string in the place of the code."""
        parted = ((paulis.split(code, self.size), rest) for code, *rest in self.entries())
        return [(row, int(index), gain) for (row, column), (index, gain) in parted if not column]

    @cached_property
    def _action(self) -> tuple[Ints, Floats]:
        """Each term's one entry in each row of the matrix: its flat place, and its value."""
        shifts, table = unit_actions(self.codes, self.size)
        rows = np.arange(4**self.size)
        return rows * len(rows) + (rows ^ shifts[:, None]), table

    def coefficients(self, values: Floats) -> Floats:
        """The coefficient of each entry, for the vector θ."""
        return values[self.index] * self.gain

    def matrix(self, values: Floats) -> Floats:
        """The generator's Pauli transfer matrix. Its first qubit is the lowest digit."""
        (places, table), side = self._action, 4**self.size
        entries = self.coefficients(values)[:, None] * table
        summed = np.bincount(places.ravel(), entries.ravel(), side**2)
        return np.asarray(summed, float).reshape(side, side)

    def pull_back(self, by_matrix: Floats, jacobian: Floats) -> None:
        """Add to each output's derivatives by θ what those by the matrix amount to."""
        places, table = self._action
        by_entry = (by_matrix.reshape(len(jacobian), -1)[:, places] * table).sum(axis=2)
        np.add.at(jacobian.T, self.index, (by_entry * self.gain).T)

    def turned(self, mixing: Floats) -> Self:
        """With ``mixing @ h`` for the vector h of H's coefficients, by Pauli string."""
        kept = [entry for entry in self.entries() if entry[0] % 4**self.size]
        moved = [
            (paulis.join(string, 0, self.size), index, gain * mixing[string, row])
            for row, index, gain in self.fields()
            for string in (np.flatnonzero(mixing[1:, row]) + 1).tolist()
        ]
        return self.of(self.size, kept + moved)

    def reduced(self, qubits: Region, kept: Region, rest: Mapping[int, float]) -> Self:
        """What a generator on ``qubits`` does to those ``kept``, which may include others.

        Each qubit that is not kept is in a mixture of |0⟩ and |1⟩, with the mean of Z that ``rest``
        gives, or else in |0⟩.
        """
        if qubits == kept:
            return self
        places = tuple(kept.index(q) if q in kept else -1 for q in qubits)
        entries = [
            (new, index, gain * factor * math.prod(rest.get(qubits[j], 1.0) for j in signs))
            for code, index, gain in self.entries()
            for new, factor, signs in _traced(code, places, len(kept))
        ]
        return self.of(len(kept), entries)


@cache
def _traced(code: int, places: Region, size: int) -> list[tuple[int, float, Region]]:
    """A unit term on the qubits that have a place: codes, factors, and the others that give a ⟨Z⟩.

    The entry χ[a, b] multiplies aρb, so tracing out leaves χ[a, b]·⟨ba⟩ of the qubits that go. H is
    the imaginary part of χ[I, ·].
    """
    row, column = paulis.split(code, len(places))
    kept, gone = ([j for j, p in enumerate(places) if (p >= 0) == stays] for stays in (True, False))
    a, b = (paulis.gather(string, gone) for string in sorted((row, column)))
    letters = [paulis.letter(a ^ b, j) for j in range(len(gone))]
    if any(letter in (1, 2) for letter in letters):
        return []
    value = (1j if row > column else 1) * complex(paulis.product_phase(b, a, len(gone)))
    new = [places[j] for j in kept]
    p, q = (paulis.scatter(paulis.gather(s, kept), new) for s in sorted((row, column)))
    if p > q:
        p, q, value = q, p, value.conjugate()
    if p == q:
        parts = [(p, p, value.real * (1 + (row != column)))]
    else:
        parts = [(p, q, value.real), (q, p, value.imag)]
    signs = tuple(j for j, letter in zip(gone, letters, strict=True) if letter)
    return [(paulis.join(r, c, size), factor, signs) for r, c, factor in parts if r and factor]
