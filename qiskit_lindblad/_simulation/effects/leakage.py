"""A third level, as one more entry in a qubit's vector over I, X, Y and Z.

The entry is the population of |2⟩, which has no coherence with the other levels. A leaked qubit
reads as 1, is moved by no gate, and returns to |1⟩ at twice the rate at which |1⟩ decays. To other
qubits, and to the gates that it shares with them, it looks like |0⟩.
"""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import product

import numpy as np
from scipy import sparse

from ..._algebra.paulis import Floats, pauli_matrices

LEAKED = 4
"""The place of the population in a qubit's vector."""

SIZE = 5
"""The length of the vector of a qubit that can leak."""

_GROUND, _EXCITED = np.array([1.0, 0, 0, 1]), np.array([1.0, 0, 0, -1])
_THIRD = np.eye(SIZE)[LEAKED]
RETURN = 2 * np.outer(np.append(_EXCITED, -1), _THIRD)
"""The generator of the return from |2⟩, for a decay rate of 1."""


@cache
def _sectors(sizes: tuple[int, ...]) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
    """For each set of leaked qubits, the maps to a state with them in |0⟩, and back."""
    leaked = np.outer(_GROUND, _THIRD), np.outer(_THIRD, np.eye(4)[0])
    choices = [[(np.eye(4, n), np.eye(n, 4)), *[leaked] * (n == SIZE)] for n in sizes[::-1]]
    found = []
    for chosen in product(*choices):
        there, back = (
            reduce(sparse.kron, side, sparse.eye_array(1)) for side in zip(*chosen, strict=True)
        )
        found.append((sparse.csr_array(there), sparse.csr_array(back)))
    return found


def lift(matrix: sparse.csr_array, sizes: Sequence[int]) -> sparse.csr_array:
    """A channel or a generator on Pauli strings, on qubits whose vectors have these lengths."""
    parts = [back @ matrix @ there for there, back in _sectors(tuple(sizes))]
    return sparse.csr_array(sum(parts[1:], parts[0]))


def lift_dense(matrices: Floats, sizes: Sequence[int]) -> Floats:
    """:func:`lift` for the transfer matrix of a gate, or a stack of them."""
    parts = [back.toarray() @ matrices @ there.toarray() for there, back in _sectors(tuple(sizes))]
    return np.sum(parts, axis=0)


def leak(chance: float, sizes: Sequence[int]) -> Floats:
    """The channel in which |11⟩ goes to |2⟩ on the first qubit and |0⟩ on the second."""
    strings, both = pauli_matrices(2), np.kron(_EXCITED, _EXCITED) / 4
    kept = np.array([1, 1, 1, np.sqrt(1 - chance)])
    stay = np.einsum("aij,bji,i,j->ab", strings, strings, kept, kept).real / 4
    there = _sectors(tuple(sizes))[0][0]
    lost = np.kron(np.append(_GROUND, 0)[: sizes[1]], _THIRD)
    return lift_dense(stay, sizes) + chance * np.outer(lost, both @ there)
