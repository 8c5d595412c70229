"""One region's part of a pass: propose missing terms, and return its normal equations."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from ..._algebra.paulis import Array
from ..._algebra.terms import G_Z_Z, Key
from ..selection import Thresholds, families
from .linear import Linearised, cholesky, gram, linearise
from .problem import PREP, PREP_PRIOR, Patch

RATE_RIDGE = 3.0
"""Steps in a rate are damped as by a prior of this width, in units of the inverse window."""

_LARGEST_FIRST = 0.01
_OUTLYING = 5.0


@dataclass
class Equations:
    """A region's share of the joint normal equations."""

    keys: list[Key]  # those that were fitted, then those that the region proposes
    matrix: Array
    gradient: Array
    noise: Array
    dephasing: dict[Key, float] = field(default_factory=dict)  # its z score where not fitted


def ridge(key: Key, window: float) -> float:
    """The precision that damps a step in one parameter."""
    if key[1] < 0:
        return PREP_PRIOR**-2 if key[1] == PREP else 4.0
    return (window / RATE_RIDGE) ** 2


def scan(task: tuple[Patch, Thresholds]) -> list[Equations]:
    """Scan each region of a patch."""
    patch, thresholds = task
    return [_scan(region, patch, thresholds) for region in linearise(patch)]


def tame_outliers(region: Linearised) -> None:
    """Weigh down delays that fit far worse than most, so that one of them cannot derail the fit."""
    misfit: Array = np.bincount(region.groups, (region.residual**2).sum(axis=1))
    misfit = misfit / (np.bincount(region.groups, region.expected) + 5)
    allowed = _OUTLYING * max(1.0, float(np.median(misfit)))
    if misfit.max() > allowed:
        region.reweigh(np.sqrt(allowed / misfit.clip(min=allowed))[region.groups])


class Conditioned:
    """Scores and information of all columns, given that some columns are fitted."""

    def __init__(self, region: Linearised, fitted: list[int], precision: Array) -> None:
        self._matrix = matrix = region.matrix
        self._gram: Array | None = None
        self._precision = precision
        residual = region.residual.ravel()
        self.raw = np.einsum("ij,ij->j", matrix, matrix).astype(float)
        cross = (matrix[:, fitted].T @ matrix).astype(float)
        root = cholesky(cross[:, fitted] + np.diag(precision[fitted] + 1e-5 * self.raw[fitted]))
        score = (residual.astype(np.float32) @ matrix).astype(float)
        self._rows = np.empty((len(fitted) + 32, len(score)))
        self._rows[: len(fitted)] = rows = linalg.solve_triangular(root, cross, lower=True)
        self._used = len(fitted)
        explained = linalg.solve_triangular(root, score[fitted], lower=True)
        self.score = score - explained @ rows
        self.information = self.raw - (rows**2).sum(axis=0)
        self.chi2 = max(float(residual @ residual - explained @ explained), 0.0)

    def gains(self) -> Array:
        """The drop in χ² from fitting each column as well; zero for those that add nothing new."""
        distinct = self.information > 1e-3 * self.raw
        return distinct * self.score**2 / (np.abs(self.information) + self._precision)

    def joint_gain(self, columns: list[int]) -> float:
        """The drop in χ² from fitting several more columns together."""
        rows = self._rows[: self._used, columns]
        left = gram(self._matrix[:, columns]) - rows.T @ rows
        left += np.diag(self._precision[columns] + 1e-3 * self.raw[columns])
        return float(self.score[columns] @ np.linalg.solve(left, self.score[columns]))

    def least_chi2(self, columns: int) -> float:
        """χ² if the first ``columns`` were all fitted as well."""
        rows = self._rows[: self._used, :columns]
        left = self._whole()[:columns, :columns] - rows.T @ rows
        left[np.diag_indices(columns)] += (self._precision + 1e-4 * self.raw)[:columns]
        score = self.score[:columns]
        return max(self.chi2 - float(score @ np.linalg.solve(left, score)), 0.0)

    def _whole(self) -> Array:
        if self._gram is None:
            self._gram = gram(self._matrix)
        return self._gram

    def add(self, column: int) -> None:
        """Fit one more column."""
        if self._used == len(self._rows):  # so many that the whole matrix pays
            self._rows = np.vstack([self._rows, np.empty_like(self._whole())])
        cross = self._matrix[:, column] @ self._matrix if self._gram is None else self._gram[column]
        rows = self._rows[: self._used]
        size = np.sqrt(self.information[column] + self._precision[column])
        self._rows[self._used] = row = (cross - rows[:, column] @ rows) / size
        self._used += 1
        explained = self.score[column] / size
        self.score -= explained * row
        self.information -= row**2
        self.chi2 = max(self.chi2 - explained**2, 0.0)


def _scan(region: Linearised, patch: Patch, thresholds: Thresholds) -> Equations:
    tame_outliers(region)
    keys = region.keys
    fitted = [j for j, key in enumerate(keys) if key in patch.parameters and key not in patch.held]
    state = Conditioned(region, fitted, np.array([ridge(key, patch.delays[-1]) for key in keys]))
    needed = np.full(len(keys), np.inf)
    needed[: region.own] = [patch.limits.get(key) or thresholds(key) for key in keys[: region.own]]
    needed[fitted] = np.inf

    def dispersion(chi2: float, count: int) -> float:
        ratio, excess = region.dispersion(max(chi2, 0.0), count)
        return ratio if excess > 3 else 1.0

    # Misfit raises the bar, but only the misfit that none of the region's terms could remove.
    scale = dispersion(state.chi2, len(fitted))
    added: list[int] = []
    largest, least = 0.0, None
    while np.isfinite(needed).any():
        gains = state.gains()
        best = int(np.argmax(gains - needed**2))
        largest = max(largest, gains[best])
        # Far smaller gains wait for the next pass: they may be the error of linearising.
        if gains[best] < max(needed[best] ** 2, _LARGEST_FIRST * largest):
            break
        if gains[best] < needed[best] ** 2 * scale and least is None:
            scale = least = dispersion(state.least_chi2(region.own), len(fitted) + region.own)
        if gains[best] < needed[best] ** 2 * scale:
            break
        state.add(best)
        added.append(best)
        needed[best] = np.inf

    at = {key: j for j, key in enumerate(keys[: region.own]) if len(key[0]) == 2}
    for family in (f for pair in sorted({key[0] for key in at}) for f in families(pair)):
        rest = [at[key] for key in family if key in at and np.isfinite(needed[at[key]])]
        bar = max(thresholds.for_family(len(family)) * scale, _LARGEST_FIRST * largest)
        if rest and state.joint_gain(rest) > bar:
            added += rest

    columns = fitted + added
    scale = min(scale, dispersion(state.chi2, len(columns)))
    pairs = [j for j in range(region.own) if keys[j][1] == G_Z_Z and len(keys[j][0]) == 2]
    scale = dispersion(state.chi2, len(columns))
    result = equations(region, columns, scale)
    gains = state.gains() / scale
    result.dephasing = {keys[j]: float(np.sqrt(gains[j])) for j in pairs if j not in columns}
    return result


def equations(region: Linearised, columns: list[int], dispersion: float) -> Equations:
    """The normal equations of some columns, for noise that is ``dispersion`` times the shots'."""
    root = np.sqrt(region.once_weights() / dispersion).astype(np.float32)[:, None]
    weighted = region.jacobian[:, :, columns] * root
    flat = weighted.reshape(-1, len(columns))
    flat = flat.astype(float) if len(columns) < 1000 else flat
    return Equations(
        [region.keys[j] for j in columns],
        gram(flat),
        (region.residual * root[:, 0]).ravel() @ flat,
        region.sketch(weighted * root) * np.float32(np.sqrt(dispersion)),
    )
