"""Parities of a region, and how readout error mixes them.

A qubit with errors P(1|0) and P(0|1) reports ``offset + contrast * z`` on average, where
``offset = P(0|1) - P(1|0)`` and ``contrast = 1 - P(0|1) - P(1|0)``.
"""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from .._algebra.paulis import Array
from .._algebra.regions import subsets

TO_ERRORS = np.array([[-0.5, -0.5], [0.5, -0.5]])
"""Takes (offset, contrast - 1) to (P(1|0), P(0|1))."""


@cache
def masks(size: int) -> Array:
    """The subsets of a region as bit masks: the empty one, then in the order of ``subsets``."""
    return np.array([0] + [sum(1 << j for j in s) for s in subsets(tuple(range(size)))])


@cache
def membership(size: int) -> Array:
    """(qubit, subset): whether the subset holds the qubit."""
    return masks(size) >> np.arange(size)[:, None] & 1


def tensor(factors: Sequence[Array]) -> Array:
    """The product of one 2×2 matrix for each qubit, indexed by subsets."""
    order = masks(len(factors))
    return reduce(np.kron, factors[::-1])[np.ix_(order, order)]


def mixing(offset: float, contrast: float) -> Array:
    """Takes one qubit's true (1, z) to the measured."""
    return np.array([[1.0, 0.0], [offset, contrast]])


def strings(axes: Array) -> Array:
    """(circuits, subsets): the Pauli string that ``axes`` (0 to 2) spell on each subset."""
    size = axes.shape[1]
    return ((axes.astype(np.int64) + 1) << (2 * np.arange(size))) @ membership(size)


CROSSTALK_ENTRIES = ((1, 2), (1, 3), (2, 1), (2, 3), (3, 0), (3, 1), (3, 2), (3, 3))
"""Each crosstalk parameter adds a share of one parity of a pair (the second bit mask) to another.

With the offsets and contrasts of both qubits, these span every confusion matrix of the pair.
"""


def crosstalk(size: int, pair: Sequence[int]) -> Array:
    """(parameters, subsets, subsets): what crosstalk between two positions adds to a region."""
    order = masks(size)
    own = (order >> pair[0] & 1) | (order >> pair[1] & 1) << 1
    rest = order & ~(1 << pair[0] | 1 << pair[1])
    alike = rest[:, None] == rest
    return np.array([alike * np.outer(own == a, own == b) for a, b in CROSSTALK_ENTRIES], float)
