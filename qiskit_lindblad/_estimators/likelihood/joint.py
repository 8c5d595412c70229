"""The normal equations of all regions together, over the selected parameters."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._algebra.paulis import Array
from ..._algebra.terms import Key
from .linear import NOISE_DRAWS
from .problem import Parameters
from .scan import Equations, ridge

Priors = Mapping[Key, tuple[float, float]]
"""The centre and the width of a Gaussian prior."""


@dataclass
class Solution:
    """New values, and draws of their noise: the covariance is ``factor @ factor.T``."""

    values: Array
    factor: Array

    @property
    def errors(self) -> Array:
        """The standard errors."""
        return np.sqrt(np.einsum("ij,ij->i", self.factor, self.factor))

    @property
    def scores(self) -> Array:
        """Each value's distance from zero, in standard errors."""
        return np.abs(self.values) / (self.errors + 1e-300)

    def chi2(self, rows: list[int]) -> float:
        """Wald's statistic for some parameters being zero together."""
        covariance = self.factor[rows] @ self.factor[rows].T
        return float(self.values[rows] @ np.linalg.lstsq(covariance, self.values[rows])[0])


class Joint:
    """A Gauss–Newton step with one value for each parameter, whichever regions see it.

    Regions overlap, so their information does not simply add. The errors come from the sandwich
    formula instead, with the shots' own noise pushed through the same equations.
    """

    def __init__(
        self, parameters: Parameters, parts: Iterable[Equations], priors: Priors, window: float
    ) -> None:
        self.index = {key: j for j, key in enumerate(parameters)}
        self.dephasing: dict[Key, float] = {}
        noise: list[Array] = [np.zeros(NOISE_DRAWS, np.float32) for _ in parameters]
        rows, blocks, gradients = [], [], []
        for part in parts:
            self.dephasing |= part.dephasing
            rows.append(np.array([self.index.setdefault(k, len(self.index)) for k in part.keys]))
            noise += [
                np.zeros(NOISE_DRAWS, np.float32) for _ in range(len(self.index) - len(noise))
            ]
            for j, draws in zip(rows[-1].tolist(), part.noise, strict=True):
                noise[j] += draws
            blocks.append(part.matrix.ravel())
            gradients.append(part.gradient)
        self.keys = list(self.index)
        size = len(self.keys)
        self.start = np.array([parameters.get(key, 0.0) for key in self.keys])
        where = tuple(np.concatenate([f(r, len(r)) for r in rows]) for f in (np.repeat, np.tile))
        matrix = sparse.csr_array((np.concatenate(blocks), where), (size, size))
        self._gradient = np.bincount(np.concatenate(rows), np.concatenate(gradients), size)

        precision = np.array([ridge(key, window) for key in self.keys])
        for key, (centre, width) in priors.items():
            j = self.index[key]
            precision[j] = width**-2
            self._gradient[j] += (centre - self.start[j]) / width**2
        signs = (
            np.random.default_rng(1).integers(2, size=(size, NOISE_DRAWS), dtype=np.int8) * 2 - 1
        )
        self._noise = (
            np.array(noise) + signs * np.sqrt(precision / NOISE_DRAWS).astype(np.float32)[:, None]
        )
        self._matrix = matrix + sparse.diags_array(precision + 1e-12 * matrix.diagonal())

    def solve(self, pinned: Mapping[Key, float], draws: int = 1) -> Solution:
        """Solve with some parameters held at given values.

        With ``draws`` above 1, that many noise draws are added into one, which is faster.
        """
        step, free = np.zeros(len(self.keys)), np.ones(len(self.keys), bool)
        for key, value in pinned.items():
            j = self.index[key]
            free[j], step[j] = False, value - self.start[j]
        scale = self._matrix.diagonal()[free] ** -0.5
        matrix = sparse.diags_array(scale) @ self._matrix[free][:, free] @ sparse.diags_array(scale)
        noise = self._noise.reshape(len(free), -1, draws).sum(axis=2)
        right = (
            np.column_stack([self._gradient - self._matrix @ step, noise])[free] * scale[:, None]
        )
        if matrix.nnz > 0.1 * len(scale) ** 2:
            solved = linalg.lu_solve(linalg.lu_factor(matrix.toarray()), right)
        else:
            options = {"SymmetricMode": True}
            factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
            solved = np.hstack(
                [factors.solve(right[:, j : j + 32]) for j in range(0, right.shape[1], 32)]
            )
        solved *= scale[:, None]
        factor = np.zeros((len(free), noise.shape[1]))
        step[free], factor[free] = solved[:, 0], solved[:, 1:]
        return Solution(self.start + step, factor)
