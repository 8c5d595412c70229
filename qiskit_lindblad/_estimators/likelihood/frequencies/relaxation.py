"""A first value of each qubit's decay and readout, from its outcomes along Z."""

from dataclasses import dataclass

import numpy as np

from ...._algebra.paulis import Array

_RATES = np.append(0, np.geomspace(0.01, 100, 81))
_TYPICAL_CONTRAST = 0.95
_WIDTHS = np.array([0.1, 0.3, 0.03])  # of the offset, the contrast, and the gap to the ground state


@dataclass
class Relaxation:
    """The fit of y = offset + a·(1 − e) + contrast·z·e, with e = exp(−rate·t).

    ``residual`` is what that leaves beyond shot noise, as an RMS.
    """

    offset: float = 0.0
    contrast: float = _TYPICAL_CONTRAST
    decay: float = 0.0
    heating: float = 0.0
    residual: float = 0.0


def excess_rms(measured: Array, predicted: Array, shots: Array) -> float:
    """The RMS residual that shot noise, with three standard deviations to spare, leaves over."""
    if not len(shots):
        return 0.0
    noise = (1 - predicted.clip(-1, 1) ** 2) / shots
    surplus = np.mean((measured - predicted) ** 2 - noise) - 3 * np.sqrt(
        2 * np.sum(noise**2)
    ) / len(shots)
    return float(np.sqrt(max(surplus, 0.0)))


def relaxation(
    times: Array, prepared: Array, measured: Array, shots: Array, sign: float
) -> Relaxation:
    """Try every rate. Weak priors choose where the preparations leave the rest open."""
    typical = sign * _TYPICAL_CONTRAST
    if not len(times):
        return Relaxation(contrast=typical)
    cells, cell = np.unique(times + 1j * prepared, return_inverse=True)
    weight = np.bincount(cell, shots)
    mean = np.bincount(cell, shots * measured) / weight
    left = np.exp(-np.outer(_RATES, cells.real))
    design = np.stack([np.ones_like(left), 1 - left, cells.imag * left], axis=2)
    prior = np.array([[1, 0, 0], [0, 0, 1], [0, 1, -1]]) / _WIDTHS[:, None]
    centre = np.array([0, typical, 0]) / _WIDTHS
    weighted = design.transpose(0, 2, 1) * weight
    right = weighted @ mean + centre @ prior
    values = np.linalg.solve(weighted @ design + prior.T @ prior, right[:, :, None])
    fitted = (design @ values)[:, :, 0]
    cost = (fitted - mean) ** 2 @ weight + ((values[:, :, 0] @ prior.T - centre) ** 2).sum(axis=1)
    best = int(np.argmin(cost + np.log1p(_RATES)))  # of rates that fit alike, the lowest
    offset, final, contrast = values[best, :, 0]
    upward = float(np.clip((1 - final / contrast) / 2, 0, 1)) if abs(contrast) > 0.05 else 0.0
    rate, residual = float(_RATES[best]), excess_rms(measured, fitted[best, cell], shots)
    return Relaxation(offset, contrast, rate * (1 - upward), rate * upward, residual)
