"""A first value of each qubit's decay and readout, from its outcomes along Z."""

from dataclasses import dataclass

import numpy as np

from ...._algebra.paulis import Floats, Ints

_RATES = np.append(0, np.geomspace(0.01, 100, 81))  # 12% apart, which one linear step makes up
TYPICAL_CONTRAST = 0.95
WIDTHS = np.array([0.1, 0.3, 0.03])  # of the offset, the contrast, and the gap to the ground state
_LEAST_CONTRAST = 0.05  # below it, where a qubit relaxes to cannot be read
_SPARE = 3.0  # σ of shot noise that a residual may have without counting as a misfit


@dataclass
class Relaxation:
    """The fit of y = offset + a·(1 − e) + contrast·z·e, with e = exp(−rate·t) between pulses.

    ``residual`` is what that leaves beyond shot noise, as an RMS.
    """

    offset: float = 0.0
    contrast: float = TYPICAL_CONTRAST
    decay: float = 0.0
    heating: float = 0.0
    residual: float = 0.0

    def predicted(self, times: Floats, prepared: Floats, pulses: Ints) -> Floats:
        """The mean outcomes."""
        rate = self.decay + self.heating
        gained, left = _responses(rate * times, pulses)
        final = (self.decay - self.heating) / rate if rate else 0.0
        return self.offset + self.contrast * (final * gained + prepared * left)


def _responses(exponent: Floats, pulses: Ints) -> tuple[Floats, Floats]:
    """The Z value that a wait ends with: the share of the steady one, and of the first one."""
    left, half = np.exp(-exponent), np.exp(-exponent / (2 * pulses.clip(min=1)))
    # Each stretch between pulses adds its part with the other sign, which is a geometric series.
    inner = (-(half**2)) ** (pulses - 1).clip(min=0)
    pulsed = (1 - half) * (1 - half * inner) - (1 - half**2) * half * (1 - inner) / (1 + half**2)
    return np.where(pulses, pulsed, 1 - left), left * (-1.0) ** pulses


def excess_rms(measured: Floats, predicted: Floats, shots: Floats) -> float:
    """The RMS residual that shot noise, with three standard deviations to spare, leaves over."""
    if not len(shots):
        return 0.0
    noise = (1 - predicted.clip(-1, 1) ** 2) / shots
    spare = _SPARE * np.sqrt(2 * np.sum(noise**2)) / len(shots)
    return float(np.sqrt(max(np.mean((measured - predicted) ** 2 - noise) - spare, 0.0)))


def relaxation(
    times: Floats, prepared: Floats, pulses: Ints, measured: Floats, shots: Floats, sign: float
) -> Relaxation:
    """Try every rate. Weak priors choose where the preparations leave the rest open."""
    typical = sign * TYPICAL_CONTRAST
    if not len(times):
        return Relaxation(contrast=typical)
    label = times + 1j * (prepared + 3 * pulses)
    _, first, cell = np.unique(label, return_index=True, return_inverse=True)
    weight = np.bincount(cell, shots)
    mean = np.bincount(cell, shots * measured) / weight
    gained, left = _responses(np.outer(_RATES, times[first]), pulses[first])
    design = np.stack([np.ones_like(left), gained, prepared[first] * left], axis=2)
    prior = np.array([[1, 0, 0], [0, 0, 1], [0, 1, -1]]) / WIDTHS[:, None]
    centre = np.array([0, typical, 0]) / WIDTHS
    weighted = design.transpose(0, 2, 1) * weight
    right = weighted @ mean + centre @ prior
    values = np.linalg.solve(weighted @ design + prior.T @ prior, right[:, :, None])
    fitted = (design @ values)[:, :, 0]
    cost = (fitted - mean) ** 2 @ weight + ((values[:, :, 0] @ prior.T - centre) ** 2).sum(axis=1)
    best = int(np.argmin(cost + np.log1p(_RATES)))  # of rates that fit alike, the lowest
    offset, final, contrast = values[best, :, 0]
    readable = abs(contrast) > _LEAST_CONTRAST
    upward = float(np.clip((1 - final / contrast) / 2, 0, 1)) if readable else 0.0
    rate, residual = float(_RATES[best]), excess_rms(measured, fitted[best, cell], shots)
    return Relaxation(offset, contrast, rate * (1 - upward), rate * upward, residual)
