"""A region's share of the normal equations, weighted by the scatter that its circuits show."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...._algebra.paulis import Array
from ...._algebra.terms import Key
from ...._core.base import settings
from ...._core.parities import DRAWS
from ...._forward.parameters import kind_of
from .. import tuning
from .linear import LinearisedRegion, excess, sketch
from .matrices import gram, refitted

_DOUBLE_UP_TO = 1000  # columns; double precision keeps the weakest directions, but is slow beyond
_SMALL_DELAY = 5  # added to a delay's expected χ², so that one with few circuits is not singled out


@dataclass
class Equations:
    """Information, score, and draws of the score's noise."""

    keys: list[Key]  # those that were fitted, then those that the region proposes
    matrix: Array
    gradient: Array
    noise: Array
    dephasing: dict[Key, float] = field(default_factory=dict)  # its z score where not fitted


def ridge(key: Key, parameters: Mapping[Key, float], window: float) -> float:
    """The precision that damps a step in one parameter."""
    kind = kind_of(key)
    return (kind.prior or kind.damping * kind.scale(parameters.get(key, 0.0), window)) ** -2


class Scatter:
    """What a refit of some columns leaves of a region's residuals, and what follows from that.

    Where circuits scatter beyond shot noise, those of one delay and one kind of basis are weighed
    by their scatter, and the excess of each residual joins the noise. Signs go by circuit, so
    regions that share an outcome share that noise too.

    Attributes:
        jacobian: The columns.
        left: The residuals after the refit.
        root: (circuits, parities): the roots of the weights, or None if all are one.
    """

    def __init__(self, region: LinearisedRegion, columns: list[int], precision: Array) -> None:
        self._region, self.columns = region, columns
        self.jacobian = np.take(region.jacobian, columns, axis=2)
        self.root: Array | None = None
        self._excess: Array | None = None
        tamed = _tamed(region)[:, None]
        jacobian = self.jacobian if tamed.min() == 1 else self.jacobian * tamed[:, :, None]
        self.left = refitted(jacobian, region.residual * tamed, precision[columns]) / tamed
        rows = int(region.valid.sum())
        if len(columns) > tuning.MOST_FITTED * rows:
            return
        expected = region.expected * (1 - len(columns) / rows)
        share = region.variance.sum() / region.expected.sum()
        scattered = [
            total > 0 and excess(chi2, total, share * total + len(columns)) > tuning.SCATTER_Z
            for chi2, total in zip((self.left**2).sum(axis=0), expected.sum(axis=0), strict=True)
        ]
        if any(scattered):
            self._weigh(expected, np.flatnonzero(scattered))

    def _weigh(self, expected: Array, parities: Array) -> None:
        region = self._region
        # A qubit shows its population, its coherence with or without an echo, or none of them.
        coherent = (region.bases < settings.Z_AXIS) & (region.preps < settings.GROUND)
        shows = ((region.bases == settings.Z_AXIS) + coherent * (2 + region.echoed))[:, :2]
        cell = 16 * region.groups + shows @ np.array([1, 4])[: shows.shape[1]]
        self.root, self._excess = np.ones((2, *self.left.shape), np.float32) * [[[1]], [[0]]]
        for j in parities:
            seen, usual = (np.bincount(cell, x[:, j]) for x in (self.left**2, expected))
            ratio, doubt = (seen + 1) / (usual + 1), np.sqrt(2 / (usual + 1))
            self.root[:, j] = (ratio / (1 + doubt)).clip(min=1)[cell] ** -0.5
            squares = self.left[:, j] ** 2
            shared = squares * (1 - 1 / ratio.clip(min=1))[cell]
            own = (squares - tuning.SHOT_SHARE * expected[:, j]).clip(min=0)
            surplus = np.where((ratio > 1 + doubt)[cell], own, shared)
            self._excess[:, j] = np.copysign(np.sqrt(surplus), self.left[:, j])

    def equations(self) -> Equations:
        """The normal equations of the columns."""
        region, noise = self._region, self._region.noise
        root: Array = np.sqrt(region.once_weights()) * (1 if self.root is None else self.root)
        root = np.broadcast_to(root.astype(np.float32), region.residual.shape)[:, :, None]
        if self._excess is not None:
            circuits, noise = np.arange(region.count), noise.copy()
            chance = np.random.default_rng(2).integers(2 * DRAWS, size=region.rows[-1] + 1)[
                region.rows
            ]
            noise[circuits, :, chance // 2] += self._excess * (1 - 2 * (chance % 2))[:, None]
        weighted = self.jacobian * root
        flat = weighted.reshape(-1, len(self.columns))
        flat = flat.astype(float) if len(self.columns) < _DOUBLE_UP_TO else flat
        return Equations(
            [region.keys[j] for j in self.columns],
            gram(flat),
            (region.residual * root[:, :, 0]).ravel() @ flat,
            sketch(weighted, noise * root, region.rows),
        )


def _tamed(region: LinearisedRegion) -> Array:
    """Roots of weights that keep a delay which fits far worse than most from derailing a refit."""
    misfit: Array = np.bincount(region.groups, (region.residual**2).sum(axis=1))
    misfit = misfit / (np.bincount(region.groups, region.expected.sum(axis=1)) + _SMALL_DELAY)
    allowed = tuning.OUTLYING_DELAY * max(
        1.0, float(np.median(misfit[misfit > 0] if misfit.any() else 0))
    )
    return np.sqrt(allowed / misfit.clip(min=allowed)).astype(np.float32)[region.groups]
