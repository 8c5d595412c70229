"""Where to draw each qubit."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from .._algebra.paulis import Array
from .._algebra.regions import Region

_LONGEST_CYCLE = 12  # of the heavy-hex lattice


def _graph(num_qubits: int, pairs: Sequence[Region]) -> sparse.csr_array:
    rows, columns = np.array(pairs, np.int32).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (num_qubits, num_qubits))


def shortcuts(num_qubits: int, pairs: Sequence[Region]) -> set[Region]:
    """The pairs that join qubits otherwise further apart than any lattice's cycles allow.

    Of the pairs on one long cycle, the first in the list is taken.
    """
    found: set[Region] = set()
    for a, b in pairs:
        rest = _graph(num_qubits, [pair for pair in pairs if pair != (a, b) and pair not in found])
        detour = csgraph.shortest_path(rest, directed=False, unweighted=True, indices=a)[b]
        if _LONGEST_CYCLE <= detour < np.inf:
            found.add((a, b))
    return found


def positions(num_qubits: int, pairs: Sequence[Region]) -> Array:
    """Points whose distances follow those in the graph, by stress majorisation."""
    if num_qubits <= 2:
        return np.column_stack([np.arange(num_qubits), np.zeros(num_qubits)])
    distance = csgraph.shortest_path(_graph(num_qubits, pairs), directed=False, unweighted=True)
    linked = np.isfinite(distance)
    distance[~linked] = max(distance[linked].max() / 2, np.sqrt(num_qubits) / 2) + 1
    squares = distance**2
    gram = -(squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()) / 2
    rng = np.random.default_rng(0)
    values, vectors = eigsh(gram, 2, which="LA", v0=rng.normal(size=num_qubits))
    points = vectors * np.sqrt(values.clip(min=0)) + rng.normal(0, 1e-3, (num_qubits, 2))
    weights = np.where(distance > 0, 1 / distance.clip(min=1) ** 2, 0)
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(min(200, 2 * 10**7 // num_qubits**2 + 5)):
        gaps = np.hypot(*(axis[:, None] - axis for axis in points.T))
        pull = weights * distance / gaps.clip(min=1e-9)
        points = solve @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    points -= points.mean(axis=0)
    return points @ np.linalg.svd(points, full_matrices=False)[2].T
