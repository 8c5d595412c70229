"""The covariance of a fit's parameters."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._algebra.paulis import Array, Floats
from ..._algebra.terms import Key


def undetermined(factor: Array, null: Array) -> Array:
    """Whether most of the variance of each row is not the data's."""
    return 2 * (null**2).sum(axis=-1) > (factor**2).sum(axis=-1)


@dataclass
class Covariance:
    """The covariance ``factor @ factor.T`` of the coefficients ``keys``.

    A direction that the data does not determine has a finite but arbitrary variance there.
    ``null @ null.T`` is that part of the covariance, where it is known.
    """

    keys: list[Key]
    factor: Array
    null: Array | None = None

    @cached_property
    def row(self) -> dict[Key, int]:
        """The row of each key."""
        return {key: j for j, key in enumerate(self.keys)}

    @cached_property
    def rows_by_qubit(self) -> dict[int, list[int]]:
        """The rows that involve each qubit."""
        found: dict[int, list[int]] = {}
        for j, (support, _) in enumerate(self.keys):
            for q in support:
                found.setdefault(q, []).append(j)
        return found

    def error(self, weights: Mapping[Key, float]) -> float:
        """The error of a weighted sum of keys; infinite if the data does not determine it."""
        rows, vector = [self.row[key] for key in weights], np.array(list(weights.values()))
        noise = vector @ self.factor[rows]
        if self.null is not None and undetermined(noise, vector @ self.null[rows]):
            return np.inf
        return float(np.linalg.norm(noise))

    def take(self, rows: list[int], keys: list[Key]) -> "Covariance":
        """Some rows, under new keys."""
        return Covariance(keys, self.factor[rows], None if self.null is None else self.null[rows])

    def compact(self) -> "Covariance":
        """The same covariance, with no more columns than rows."""
        rows, columns = self.factor.shape
        if not 0 < rows < columns:
            return self
        return Covariance(self.keys, np.transpose(np.linalg.qr(self.factor.T, mode="r")), self.null)


def joined(covariances: Sequence[Covariance]) -> Covariance:
    """The covariance of a sum of independent vectors."""
    keys = list(dict.fromkeys(key for covariance in covariances for key in covariance.keys))
    number = {key: j for j, key in enumerate(keys)}

    def side_by_side(blocks: Iterable[tuple[Covariance, Floats]]) -> Floats:
        wide = [np.zeros((len(keys), 0))]
        for covariance, block in blocks:
            wide.append(np.zeros((len(keys), block.shape[1])))
            wide[-1][[number[key] for key in covariance.keys]] = block
        return np.hstack(wide)

    null = side_by_side((s, s.null) for s in covariances if s.null is not None)
    return Covariance(
        keys, side_by_side((s, s.factor) for s in covariances), null if null.size else None
    )
