"""Process-shadow estimates of a region's Pauli transfer matrix at each delay."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..._algebra.paulis import Array
from ..._forward import readout


@dataclass
class Design:
    """What all regions share about the circuits."""

    delay: Array  # each circuit's index into `times`
    times: Array
    shots: Array
    coverage: Array  # for each delay, the share of all the device's settings that were run


class Shadows:
    """The change since t = 0 of every entry Tr(A·exp(tL)(B))/2ⁿ on a region.

    A circuit speaks for the entries whose strings match its bases and preparations. Its ideal
    value at t = 0 is subtracted, and each entry is divided by the number of circuits that did
    match, not by the expected share 3⁻ʷ. Both keep the choice of settings out of the estimate.
    """

    def __init__(self, design: Design, preps: Array, bases: Array, parities: Array) -> None:
        """``parities`` has a column for each non-empty subset of the region."""
        size = preps.shape[1]
        self.design, self.shape = design, (16**size, len(design.times))
        measured, prepared = readout.strings(bases)[:, 1:], readout.strings(preps // 2)
        self.signs = (1 - 2 * ((preps & 1) @ readout.membership(size) & 1))[:, None, :]
        change = parities - self.signs[:, 0, 1:] * (measured == prepared[:, 1:])
        self.samples = change[:, :, None] * self.signs
        self.entry = (measured[:, :, None] << (2 * size)) | prepared[:, None, :]
        self.cell = self.entry * len(design.times) + design.delay[:, None, None]
        self.count = self._sum(1.0)
        self.mean = self._sum(self.samples) / self.count.clip(min=1)

        shots = design.shots[:, None]
        noise = ((1 - parities**2).clip(min=0) + 1 / shots) / shots
        own = self._sum(noise[:, :, None]).sum(axis=1) / self.count.sum(axis=1).clip(min=1)
        circuits = np.bincount(design.delay)
        # The choice of settings scatters each measured string by its own share of one curve.
        excess = change**2 - noise
        curve = (np.bincount(design.delay, excess.mean(axis=1)) / circuits).clip(min=1e-30)
        along = np.broadcast_to(curve[design.delay, None], excess.shape)
        found, typical = (
            np.bincount(measured.ravel(), x.ravel(), 4**size) for x in (excess, along)
        )
        share = np.repeat((found / (typical + 1e-30)).clip(min=0.1), 4**size)
        scatter = share[:, None] * (1 - design.coverage) * curve
        effort = np.bincount(design.delay, 1 / design.shots) / circuits / np.mean(1 / design.shots)
        self.weight = self.count / (own[:, None] * effort + scatter + 1e-30)
        """The inverse variance of each mean."""

    def _sum(self, values: Array | float) -> Array:
        weights = np.broadcast_to(values, self.cell.shape).ravel()
        return np.bincount(self.cell.ravel(), weights, np.prod(self.shape)).reshape(self.shape)

    def median_of_means(self, batch: Array, batches: int) -> Array:
        """The median, over batches of circuits, of each entry's mean."""
        inside = [(batch == j)[:, None, None] for j in range(batches)]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            means = [self._sum(self.samples * mask) / self._sum(mask) for mask in inside]
            return np.nan_to_num(np.nanmedian(means, axis=0))
