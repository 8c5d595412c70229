"""A few frequency offsets that stand for a qubit's slow noise.

Over a time T, any probability is a function of the offset that lies between 0 and 1 and holds no
frequency above 2πT. Bernstein's inequality bounds its k-th derivative by (2πT)ᵏ/2, and so the error
of a rule.
"""

import math
from collections.abc import Iterator
from functools import cache, lru_cache

import numpy as np
from scipy import linalg, special

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import H_Z, Terms, key_paulis

_MOST_GAUSS_NODES = 24  # beyond this an even grid needs about as few
_TESTED_UP_TO = 4  # qubits in a term; a larger one counts as not commuting

Rule = tuple[Array, Array]
"""Offsets in Hz, and their weights."""


def not_commuting(matrix: Array, qubits: Region) -> Iterator[int]:
    """The qubits whose Z rotations do not commute with a transfer matrix on them."""
    for j, qubit in enumerate(qubits):
        turn = Terms.from_items([(((j,), H_Z), 1.0)]).ptm(range(len(qubits)))
        if np.abs(matrix @ turn - turn @ matrix).max() > 1e-10 * np.abs(matrix).max():
            yield qubit


def turning(terms: Terms) -> dict[int, float]:
    """The qubits whose Z rotations do not commute with a generator, each with a bound in 1/s on
    the terms at fault.
    """
    found: dict[int, float] = {}
    for support, block in terms.blocks.items():
        small = len(support) <= _TESTED_UP_TO
        for q in not_commuting(Terms({support: block}).ptm(support), support) if small else support:
            keys = [key_paulis((support, code)) for code in block[0].tolist()]
            flips = [sum(site == q and x != 3 for site, x in row + column) for row, column in keys]
            found[q] = found.get(q, 0.0) + float(np.abs(block[1]) @ (np.array(flips) > 0))
    return found


def tolerance(shots: int) -> float:
    """The error allowed in a probability: far below the noise of so many shots."""
    return min(1e-4, 0.03 / math.sqrt(shots))


def offsets(width: float, splitting: float, time: float, error: float) -> Rule:
    """Offsets in Hz, and positive weights, that average to within ``error`` over ``time``."""
    scale = math.hypot(width, splitting)
    if not scale * time:
        return np.zeros(1), np.ones(1)
    steps = _recurrence(width / scale, splitting / scale)
    phase, bound = 2 * np.pi * scale * time, 0.5
    for count, step in enumerate(steps, 1):
        # The error of Gauss's rule is f⁽²ᵐ⁾/(2m)! times the squared norm of the m-th polynomial.
        bound *= (phase * step) ** 2 / (2 * count * (2 * count - 1))
        if bound <= error:
            nodes, vectors = linalg.eigh_tridiagonal(np.zeros(count), steps[: count - 1])
            return scale * nodes, vectors[0] ** 2
    # An even grid errs by the Gaussian's tails, in the offset and at the first alias.
    reach = math.sqrt(2 * math.log(8 / error))
    spacing = 2 * np.pi / (2 * np.pi * width * time + reach)
    side = math.ceil(reach / spacing)
    grid = spacing * np.arange(-side, side + 1)
    lines = np.unique([-splitting, splitting])
    weights = np.tile(np.exp(-(grid**2) / 2), len(lines))
    return np.add.outer(lines, width * grid).ravel(), weights / weights.sum()


_hermite = cache(special.roots_hermitenorm)


@lru_cache(maxsize=4096)
def _recurrence(width: float, splitting: float) -> Array:
    """The recurrence of the distribution's orthonormal polynomials, by Lanczos's method."""
    nodes, weights = _hermite(_MOST_GAUSS_NODES + 1)
    points = np.add.outer([-splitting, splitting], width * nodes).ravel()
    basis = np.sqrt(np.tile(weights, 2) / (2 * weights.sum()))[None]
    steps: list[float] = []
    for _ in range(_MOST_GAUSS_NODES):
        vector = points * basis[-1]
        for _ in range(2):
            vector = vector - basis.T @ (basis @ vector)
        size = float(np.linalg.norm(vector))
        if size < 1e-12:  # the distribution has only so many points
            return np.array([*steps, 0.0])
        steps.append(size)
        basis = np.vstack([basis, vector / size])
    return np.array(steps)
