"""The states of a cluster, leaked ones too, as real vectors on which an ``rz`` is a phase."""

from itertools import combinations, product

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Complexes, Floats, Ints

LEAKED = 2
_LEAKS_UP_TO = 2  # qubits; with three, leaked states would triple the cost


def unit_generators(codes: Ints, size: int) -> Floats:
    """The Pauli transfer matrix of the generator of each coefficient."""
    shifts, table = paulis.action(codes, size)
    strings = np.arange(4**size)
    matrices = np.zeros((len(codes), 4**size, 4**size))
    matrices[np.arange(len(codes))[:, None], strings, strings ^ shifts[:, None]] = table
    return matrices


class Space:
    """Density matrices of a cluster in which at most one qubit is in a third level.

    That level has no coherence with the other two. A vector holds √2 times the real and imaginary
    part of each entry above the diagonal, side by side, and then the populations. Viewed as
    complex numbers, its entries are only multiplied by phases under ``rz`` gates.

    Attributes:
        size: The number of qubits.
        leaks: Whether the third level is there.
        dimension: The length of a vector, which is even.
        readings: (5**size, dimension): each product over the qubits of I, X, Y, Z or the
            projector on the third level. The first qubit is the last digit.
        expectations: (4**size, dimension): those without the projector.
        frames: (4**size, dimension/2): the phases of quarter turns about Z, two bits a qubit.
    """

    def __init__(self, size: int) -> None:
        self.size, self.leaks = size, size <= _LEAKS_UP_TO
        levels = np.array([s[::-1] for s in product(range(3), repeat=size)])
        self._levels = levels[(levels == LEAKED).sum(axis=1) <= self.leaks]
        sector = (self._levels == LEAKED) @ np.arange(1, size + 1)
        pairs = [(i, j) for i, j in combinations(range(len(sector)), 2) if sector[i] == sector[j]]
        self.dimension = 2 * len(pairs) + len(sector) + len(sector) % 2
        self._basis = self._hermitian_basis(pairs)
        self.readings = self._readings()
        digits = np.arange(5**size)[:, None] // 5 ** np.arange(size) % 5
        self.expectations = self.readings[(digits < 4).all(axis=1)]
        self._sectors = [(self.expectations.T / 2**size, self.expectations)]
        self._sectors += [self._leaked_sector(q, digits) for q in range(size * self.leaks)]
        turns = paulis.letter(np.arange(4**size)[:, None], np.arange(size))
        charges = np.zeros((self.dimension // 2, size))
        charges[: len(pairs)] = [self._levels[i] - self._levels[j] for i, j in pairs]
        self.frames = np.exp(0.5j * np.pi * turns @ charges.T).round().astype(np.complex64)

    def _hermitian_basis(self, pairs: list[tuple[int, int]]) -> Complexes:
        states = len(self._levels)
        basis = np.zeros((self.dimension, states, states), complex)
        for k, (i, j) in enumerate(pairs):
            basis[2 * k : 2 * k + 2, i, j] = np.array([1, 1j]) / np.sqrt(2)
        basis += basis.conj().transpose(0, 2, 1)
        basis[2 * len(pairs) + np.arange(states), range(states), range(states)] = 1
        return basis

    def _on_states(self, factors: list[Complexes]) -> Complexes:
        """The product of one 3×3 matrix for each qubit, or of stacks of them."""
        matrix = np.ones(1, complex)
        for factor, levels in zip(factors, self._levels.T, strict=True):
            matrix = matrix * factor[..., levels[:, None], levels]
        return matrix

    def _readings(self) -> Floats:
        single = np.zeros((5, 3, 3), complex)
        single[:4, :2, :2], single[4, LEAKED, LEAKED] = paulis.MATRICES, 1
        every = np.arange(5**self.size)
        operators = self._on_states([single[every // 5**q % 5] for q in range(self.size)])
        return np.asarray(np.einsum("sij,aji->sa", operators, self._basis).real)

    def _leaked_sector(self, qubit: int, digits: Ints) -> tuple[Floats, Floats]:
        """The maps from and to Pauli expectations under which a leaked qubit acts as |0⟩."""
        rest = self.readings[(digits[:, qubit] == 4) & ((digits == 4).sum(axis=1) == 1)]
        letter = paulis.letter(np.arange(4**self.size), qubit)
        back, forth = np.zeros((2, 4**self.size, self.dimension))
        back[letter == 0] = forth[letter == 0] = forth[letter == 3] = rest
        return back.T / 2 ** (self.size - 1), forth

    def lift(self, matrices: Floats) -> Floats:
        """Pauli transfer matrices, of channels or of generators, as they act on this space."""
        return np.asarray(sum(back @ matrices @ forth for back, forth in self._sectors))

    def jump(self, moves: dict[int, tuple[int, int]]) -> Floats:
        """The generator of a jump at unit rate, which moves each listed qubit: (from, to)."""
        factors = [np.eye(3, dtype=complex) for _ in range(self.size)]
        for qubit, (start, end) in moves.items():
            factors[qubit] = np.outer(factors[qubit][end], factors[qubit][start])
        jump = self._on_states(factors)
        loss = jump.conj().T @ jump
        images = jump @ self._basis @ jump.conj().T - (loss @ self._basis + self._basis @ loss) / 2
        return np.asarray(np.einsum("aij,bji->ab", self._basis, images).real)
