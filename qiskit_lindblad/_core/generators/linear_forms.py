"""T1, T2, detuning and zz, each a linear function of the coefficients or the inverse of one."""

import math

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import H_Z, H_ZZ, Terms

# What a diagonal entry of G adds to each rate, by its letter on the qubit.
_DECAY = {"T1": np.array([0.0, 2, 2, 0]), "T2": np.array([0.0, 1, 1, 2])}


def weights(name: str, qubits: Region, support: Region, codes: Array) -> Array:
    """The weights of one block's coefficients in 1/T1, 1/T2, detuning or zz."""
    if name == "zz":
        return ((codes == H_ZZ) & (support == tuple(sorted(qubits)))) * 2 / np.pi
    if qubits[0] not in support:
        return np.zeros(len(codes))
    if name == "detuning":
        return (codes == {1: H_Z, 2: H_ZZ}.get(len(support), 0)) / -np.pi
    row, column = paulis.split(codes, len(support))
    return ((row == column) & (codes >= 0)) * _DECAY[name][
        paulis.letter(row, support.index(qubits[0]))
    ]


def linear(name: str, qubits: Region, terms: Terms) -> float:
    """1/T1, 1/T2, detuning or zz."""
    blocks = terms.near(qubits).blocks.items()
    return float(sum(weights(name, qubits, s, codes) @ values for s, (codes, values) in blocks))


def from_linear(name: str, value: float, error: float = 0.0) -> tuple[float, float]:
    """A quantity and its error, from the linear form and its error."""
    if name not in _DECAY:
        return value + 0.0, error
    if value <= 0:
        return math.inf, math.inf
    return 1 / value, error / value**2 if error < value else math.inf  # else it has no upper end
