"""A cluster's likelihood about one point: steps, excess scatter, score tests and errors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._algebra.paulis import Array, Bools, Floats, Ints

_FLOOR = 0.5  # counts added to each expected count, so that a rare outcome has a finite weight
_SCATTER_Z = 2.5  # standard errors from which a batch's excess scatter is believed
_MOST_LEVERAGE = 0.75  # taken for any circuit, when its residual is scaled up for it


@dataclass(eq=False)
class LinearisedCluster:
    """Frequencies f, chances p and slopes, with Var f = p·(1/shots + scatter).

    Attributes:
        values: The point.
        wanted: The parameters that have slopes.
        chances: (circuits, outcomes).
        slopes: (circuits, outcomes, wanted).
        counts: (circuits, outcomes).
        batch: Each circuit's batch.
        precision: The prior's inverse covariance.
        centre: Its mean.
    """

    values: Floats
    wanted: Bools
    chances: Floats
    slopes: Array
    counts: Floats
    batch: Ints
    precision: Floats
    centre: Floats

    def __post_init__(self) -> None:
        self.shots = self.counts.sum(axis=1)
        self._residual = self.counts / self.shots[:, None] - self.chances
        self._variance = self.chances.clip(0, 1) + _FLOOR / self.shots[:, None]

    def _weights(self, scatter: Floats) -> Floats:
        return 1 / np.sqrt(self._variance * (1 / self.shots + scatter[self.batch])[:, None])

    def cost(self, values: Floats, chances: Floats, scatter: Floats) -> float:
        """χ² and the prior's penalty at another point, with the weights of this one."""
        misses = (self._residual + self.chances - chances) * self._weights(scatter)
        off = values - self.centre
        total = np.square(misses).sum() + off @ self.precision @ off
        return float(total) if np.isfinite(total) else np.inf

    def system(self, free: Bools, scatter: Floats) -> "System":
        """The normal equations for some of the wanted parameters."""
        weights = self._weights(scatter)
        slopes = (
            self.slopes if (free == self.wanted).all() else self.slopes[:, :, free[self.wanted]]
        )
        design = (slopes * weights[:, :, None]).reshape(weights.size, -1)
        misses = (self._residual * weights).ravel()
        pull = (self.precision @ (self.centre - self.values))[free]
        prior = self.precision[np.ix_(free, free)]
        return System(design, misses, design.T @ design, prior, design.T @ misses + pull)

    def scatter(self, system: "System", scatter: Floats) -> Floats:
        """Each batch's variance beyond shot noise after the system's step, where it is clear.

        It comes from the draws of a turning error, from drift, and from what the model lacks.
        """
        inflation = 1 + self.shots * scatter[self.batch]
        chi2 = np.square(system.remainder().reshape(self.counts.shape)).sum(axis=1) * inflation
        chances = self.chances.clip(0, 1)
        freedom = (chances * (1 - chances) / self._variance).sum(axis=1)
        freedom = (freedom - system.leverage().reshape(self.counts.shape).sum(axis=1)).clip(1e-3)
        excess, degrees, scale = (
            np.bincount(self.batch, x, len(scatter))
            for x in (chi2 - freedom, freedom, freedom * self.shots)
        )
        clear = excess > _SCATTER_Z * np.sqrt(2 * degrees + 2)
        return np.where(clear, excess / scale.clip(1e-9), 0.0)

    def doubt(self, free: Bools, scatter: Floats, angles: Ints) -> Floats:
        """For each batch, the largest variance that some parameters' errors give a circuit."""
        rows, system = (np.cumsum(free) - 1)[angles], self.system(free, scatter)
        slopes = self.slopes[:, :, (np.cumsum(self.wanted) - 1)[angles]]
        variances = ((slopes @ system.inverse[np.ix_(rows, rows)]) * slopes).sum(axis=(1, 2))
        return np.maximum.reduceat(variances, np.flatnonzero(np.diff(self.batch, prepend=-1)))

    def covariances(self, system: "System", scatter: Floats) -> tuple[Floats, Floats]:
        """The parameters' covariance, and the part of it that comes from the counts' noise.

        Excess scatter is largest in the circuits that say most of its cause, so in batches that
        have any, each circuit counts with its own residual.
        """
        design = system.design.reshape(*self.counts.shape, -1)
        loose = scatter[self.batch] > 0
        leverage = system.leverage().reshape(self.counts.shape).sum(axis=1)[loose]
        share = (leverage / (self.counts.shape[1] - 1)).clip(0, _MOST_LEVERAGE)
        misses = system.remainder().reshape(self.counts.shape)[loose] / (1 - share[:, None])
        scores = np.einsum("co,cop->cp", misses, design[loose])
        rows = design[loose].reshape(-1, design.shape[2])
        information = system.information - rows.T @ rows + scores.T @ scores
        noise = system.inverse @ information @ system.inverse
        return noise + system.inverse @ system.prior @ system.inverse, noise


class System:
    """Normal equations, solved.

    Attributes:
        step: The Gauss-Newton step.
        gain: The fall in χ² that it promises.
    """

    def __init__(
        self, design: Floats, misses: Floats, information: Floats, prior: Floats, gradient: Floats
    ) -> None:
        self.design, self._misses, self.gradient = design, misses, gradient
        self.information, self.prior = information, prior
        scale = np.diag(information + prior) ** -0.5
        scaled = (information + prior) * np.outer(scale, scale)
        lower = linalg.cholesky(scaled + 1e-13 * np.eye(len(scale)), lower=True)  # rounding
        self._root = scale[:, None] * linalg.lapack.dtrtri(lower, lower=True)[0].T
        self.inverse = self._root @ self._root.T
        self.step = self.inverse @ gradient
        self.gain = float(gradient @ self.step)
        self._leverage: Floats | None = None

    def remainder(self) -> Floats:
        """The weighted residuals after the step."""
        return self._misses - self.design @ self.step

    def leverage(self) -> Floats:
        """How far each residual draws the fit to itself."""
        if self._leverage is None:
            whitened = self.design.astype(np.float32) @ self._root.astype(np.float32)
            self._leverage = np.einsum("ij,ij->i", whitened, whitened).astype(float)
        return self._leverage

    def significant(self, free: Bools, bars: Floats, positive: Bools, most: int) -> list[int]:
        """The other parameters whose scores pass their bars, each given those chosen before it."""
        matrix, rest = self.information + self.prior, np.flatnonzero(~free)
        cross = matrix[np.ix_(free, rest)]
        scale = np.diag(matrix)[free] ** -0.5
        inner = matrix[np.ix_(free, free)] * np.outer(scale, scale)
        solved = scale[:, None] * np.linalg.solve(inner, scale[:, None] * cross)
        left = matrix[np.ix_(rest, rest)] - cross.T @ solved
        score, floor = (
            self.gradient[rest] - solved.T @ self.gradient[free],
            np.diag(self.prior)[rest],
        )
        chosen: list[int] = []
        while len(rest) and len(chosen) < most:
            z = score / np.sqrt(np.maximum(np.diag(left), floor))
            margin = np.where(positive[rest], z, np.abs(z)) / bars[rest]
            if margin[best := int(np.argmax(margin))] < 1:
                break
            chosen.append(int(rest[best]))
            share = left[best] / left[best, best]
            score, left = score - share * score[best], left - np.outer(share, left[best])
        return chosen
