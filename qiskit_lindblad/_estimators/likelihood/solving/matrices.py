"""Least squares on one region's whitened rows."""

from contextlib import suppress

import numpy as np
from scipy import linalg

from ...._algebra.paulis import Array

ROUNDING = 1e-5
"""The share of a column's information that single precision cannot vouch for."""
DISTINCT = 1e-3
"""A column with less than this share of its information left only repeats the fitted ones."""
_RIDGES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)  # relative to the diagonal; the least that works is used
_BLOCK_ROWS = 1024  # sums of so many stay accurate in single precision
_SPARE_ROWS = 32  # few regions add more columns than this


def cholesky(matrix: Array) -> Array:
    """The lower factor of a Gram matrix, with whatever ridge its rounding errors call for."""
    for ridge in _RIDGES[:-1]:
        with suppress(linalg.LinAlgError):
            return _ridged_cholesky(matrix, ridge)
    return _ridged_cholesky(matrix, _RIDGES[-1])


def _ridged_cholesky(matrix: Array, ridge: float) -> Array:
    padded = matrix.copy()
    padded[np.diag_indices(len(matrix))] *= 1 + ridge
    return linalg.cholesky(padded, lower=True, overwrite_a=True)


def gram(matrix: Array) -> Array:
    """``matrix.T @ matrix``, summed in double precision over blocks of rows."""
    total = np.zeros((matrix.shape[1],) * 2)
    step = max(_BLOCK_ROWS, 2 * matrix.shape[1])
    for start in range(0, len(matrix), step):
        block = matrix[start : start + step]
        total += block.T @ block
    return total


def refitted(jacobian: Array, residual: Array, precision: Array) -> Array:
    """The residuals after one damped step in all the columns."""
    matrix = jacobian.reshape(residual.size, -1)
    root = cholesky(gram(matrix) + np.diag(precision))
    step = linalg.cho_solve((root, True), residual.ravel().astype(np.float32) @ matrix)
    return residual - (matrix @ step.astype(np.float32)).reshape(residual.shape)


class Conditioned:
    """Scores and information of all columns, given that some columns are fitted."""

    def __init__(
        self,
        matrix: Array,
        residual: Array,
        fitted: list[int],
        precision: Array,
        whole: Array | None = None,
    ) -> None:
        """``whole`` is the Gram matrix of all columns, if that is at hand."""
        self._matrix, self._precision, self._gram = matrix, precision, whole
        if whole is None:
            self.raw = np.einsum("ij,ij->j", matrix, matrix).astype(float)
            cross = (np.take(matrix, fitted, axis=1).T @ matrix).astype(float)
        else:
            self.raw, cross = whole.diagonal(), whole[fitted]
        root = cholesky(cross[:, fitted] + np.diag(precision[fitted] + ROUNDING * self.raw[fitted]))
        score = (residual.astype(np.float32) @ matrix).astype(float)
        self._rows = np.empty((len(fitted) + _SPARE_ROWS, len(score)))
        self._rows[: len(fitted)] = rows = linalg.solve_triangular(root, cross, lower=True)
        self._used = len(fitted)
        explained = linalg.solve_triangular(root, score[fitted], lower=True)
        self.score = score - explained @ rows
        self.information = self.raw - (rows**2).sum(axis=0)
        self.chi2 = max(float(residual @ residual - explained @ explained), 0.0)

    def gains(self) -> Array:
        """The drop in χ² from fitting each column as well; zero for those that add nothing new."""
        distinct = self.information > DISTINCT * self.raw
        return distinct * self.score**2 / (np.abs(self.information) + self._precision)

    def joint_gain(self, columns: list[int], ridge: float = DISTINCT) -> tuple[float, float]:
        """The drop in χ² from fitting several more columns together, and its degrees of freedom."""
        rows = self._rows[: self._used, columns]
        if self._gram is None:
            left = gram(np.take(self._matrix, columns, axis=1))
        else:
            left = self._gram[np.ix_(columns, columns)]
        damping = (self._precision + ridge * self.raw)[columns]
        inverse = np.linalg.inv(left - rows.T @ rows + np.diag(damping))
        score = self.score[columns]
        return float(score @ inverse @ score), float(len(columns) - damping @ inverse.diagonal())

    def add(self, column: int) -> None:
        """Fit one more column."""
        if self._used == len(self._rows):  # so many that the whole matrix pays
            self._gram = gram(self._matrix) if self._gram is None else self._gram
            self._rows = np.vstack([self._rows, np.empty_like(self._gram)])
        cross = self._matrix[:, column] @ self._matrix if self._gram is None else self._gram[column]
        rows = self._rows[: self._used]
        size = np.sqrt(
            max(self.information[column], ROUNDING * self.raw[column]) + self._precision[column]
        )
        self._rows[self._used] = row = (cross - rows[:, column] @ rows) / size
        self._used += 1
        explained = self.score[column] / size
        self.score -= explained * row
        self.information -= row**2
        self.chi2 = max(self.chi2 - explained**2, 0.0)
