"""The normal equations of all regions together, over the selected parameters."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...._algebra.paulis import Array
from ...._algebra.terms import Key
from ...._core.generators.covariance import undetermined
from ...._forward.parameters import Parameters, is_term, kind_of, value_of
from .equations import Equations, ridge
from .linear import NOISE_DRAWS

Priors = Mapping[Key, tuple[float, float]]
"""The centre and the width of a Gaussian prior."""

Constraint = tuple[Mapping[Key, float], float]
"""Weights of some parameters, and the value that their sum must have."""

_NULL_DRAWS = 32  # enough to say whether a share is above one half
_FLOOR = 1e-12  # relative to the diagonal; it keeps exact gauges solvable
_DENSE_FROM = 0.1  # the share of entries from which a dense solver is quicker
_SOLVED_AT_ONCE = 32  # right-hand sides, which then stay in the cache
_STIFF = 1e6  # a constraint's weight, relative to the data's


@dataclass
class Solution:
    """New values, and draws of their noise: the covariance is ``factor @ factor.T``.

    ``null`` has draws of the part of that noise which comes from the damping, not from the data.
    """

    values: Array
    factor: Array
    null: Array

    @cached_property
    def errors(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.einsum("ij,ij->i", self.factor, self.factor))

    @cached_property
    def scores(self) -> Array:
        """Each value's distance from zero, in standard errors."""
        return np.abs(self.values) / (self.errors + 1e-300)

    @cached_property
    def undetermined(self) -> Array:
        """Whether each value rests on the damping more than on the data."""
        return undetermined(self.factor, self.null)

    def chi2(self, rows: list[int]) -> float:
        """Wald's statistic for some parameters being zero together."""
        covariance = self.factor[rows] @ self.factor[rows].T
        shrink = 1 - len(rows) / self.factor.shape[1]  # an inverse from few draws is too large
        return shrink * float(self.values[rows] @ np.linalg.lstsq(covariance, self.values[rows])[0])


@lru_cache(maxsize=4096)
def _signs(key: Key) -> Array:
    """Random signs of a parameter's own, which stay the same from pass to pass."""
    rng = np.random.default_rng([abs(key[1]), not is_term(key), *key[0]])
    return rng.integers(2, size=NOISE_DRAWS, dtype=np.int8) * 2 - 1


class Joint:
    """A Gauss–Newton step with one value for each parameter, whichever regions see it.

    Regions overlap, so their information does not simply add. The errors come from the sandwich
    formula instead, with the shots' own noise pushed through the same equations.
    """

    def __init__(
        self, parameters: Parameters, parts: Sequence[Equations], priors: Priors, window: float
    ) -> None:
        self.keys = list(dict.fromkeys([*parameters, *(k for part in parts for k in part.keys)]))
        self.index = {key: j for j, key in enumerate(self.keys)}
        self.dephasing = {key: z for part in parts for key, z in part.dephasing.items()}
        self.start = np.array([value_of(parameters, key) for key in self.keys])
        rows = [np.array([self.index[key] for key in part.keys], int) for part in parts]
        matrix, self._gradient = _added_up(parts, rows, len(self.keys))
        self.precision = np.array([ridge(key, parameters, window) for key in self.keys])
        damped = self._add_priors(priors)
        signs, root = np.array([_signs(key) for key in self.keys]), np.sqrt(self.precision)
        self._noise = signs * (root / np.sqrt(NOISE_DRAWS)).astype(np.float32)[:, None]
        self._null = signs[:, :_NULL_DRAWS] * (root * damped / np.sqrt(_NULL_DRAWS))[:, None]
        for own, part in zip(rows, parts, strict=True):
            self._noise[own] += part.noise
        self._matrix = matrix + sparse.diags_array(self.precision + _FLOOR * matrix.diagonal())

    def _add_priors(self, priors: Priors) -> Array:
        """Put true priors in place of the damping. Returns whether each key is only damped."""
        damped = np.ones(len(self.keys), bool)
        for j, key in enumerate(self.keys):
            kind = kind_of(key)
            if prior := priors.get(key) or (kind.prior and (kind.start, kind.prior)):
                self.precision[j], damped[j] = prior[1] ** -2, False
                self._gradient[j] += (prior[0] - self.start[j]) * self.precision[j]
        return damped

    def solve(
        self,
        pinned: Mapping[Key, float],
        draws: int = NOISE_DRAWS,
        constraints: Iterable[Constraint] = (),
    ) -> Solution:
        """Solve with some parameters held at given values, and with so many draws of the noise."""
        size = len(self.keys)
        step, free = np.zeros(size), np.ones(size, bool)
        for key, value in pinned.items():
            j = self.index[key]
            free[j], step[j] = False, value - self.start[j]
        whole, gradient = self._constrained(list(constraints))
        scale = whole.diagonal()[free] ** -0.5
        matrix = sparse.diags_array(scale) @ whole[free][:, free] @ sparse.diags_array(scale)
        noise = self._noise.reshape(size, -1, draws).sum(axis=1) if draws else self._noise[:, :0]
        right = np.column_stack([gradient - whole @ step, noise, self._null])[free] * scale[:, None]
        solved = np.zeros((size, right.shape[1]))
        solved[free] = _solve(matrix, right) * scale[:, None]
        step[free] = solved[free, 0]
        return Solution(self.start + step, solved[:, 1 : 1 + draws], solved[:, 1 + draws :])

    def _constrained(self, constraints: list[Constraint]) -> tuple[sparse.csr_array, Array]:
        if not constraints:
            return self._matrix, self._gradient
        rows = sparse.dok_array((len(constraints), len(self.keys)))
        for i, (weights, _) in enumerate(constraints):
            for key, weight in weights.items():
                rows[i, self.index[key]] = weight
        rows = rows.tocsr()
        stiffness = _STIFF / (rows**2 @ (1 / self._matrix.diagonal()))
        miss = np.array([value for _, value in constraints]) - rows @ self.start
        matrix = self._matrix + rows.T @ sparse.diags_array(stiffness) @ rows
        return matrix.tocsr(), self._gradient + rows.T @ (stiffness * miss)


def _added_up(
    parts: Sequence[Equations], rows: list[Array], size: int
) -> tuple[sparse.csr_array, Array]:
    """The information and the score of all regions, whose keys have the places ``rows``."""
    where = tuple(np.concatenate([f(r, len(r)) for r in rows]) for f in (np.repeat, np.tile))
    entries = np.concatenate([part.matrix.ravel() for part in parts])
    gradients = np.concatenate([part.gradient for part in parts])
    matrix = sparse.csr_array((entries, where), (size, size))
    return matrix, np.bincount(np.concatenate(rows), gradients, size)


def _solve(matrix: sparse.csr_array, right: Array) -> Array:
    if matrix.nnz > _DENSE_FROM * len(right) ** 2:
        return linalg.lu_solve(linalg.lu_factor(matrix.toarray()), right)
    options = {"SymmetricMode": True}
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    starts = range(0, right.shape[1], _SOLVED_AT_ONCE)
    return np.hstack([factors.solve(right[:, j : j + _SOLVED_AT_ONCE]) for j in starts])
