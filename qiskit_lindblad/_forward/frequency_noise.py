"""What a qubit's frequency noise leaves of its coherence, with and without echoes.

The noise is a Gaussian of variance σ², plus one of two lines at ±ν. If both hold for a shot, a
free qubit keeps exp(−σ²t²/2)·cos(νt), and an echo keeps everything. Four more parameters describe
noise that is not so simple:

- The lines have the weights (1 ± imbalance)/2.
- The correlation of all the noise falls as exp(−wandering·|Δt|).
- The line is drawn again at the further rate ``switching``, as when the charge parity changes.
- A free qubit dephases faster than an echoed one by the rate ``excess``, as under a Lorentzian.

Noise that moves also dephases an echo, much as G[Z,Z] does. So that the two stay distinct, every
factor here is divided by the exponential that equals the Hahn echo at half the window.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize

from .._algebra.paulis import Array
from .._algebra.terms import Key
from .._core.dynamics import averaging
from .._core.dynamics.averaging import QUARTIC, VARIANCE
from .parameters import EXCESS, IMBALANCE, SWITCHING, WANDERING
from .populations import in_turn, population

_FIELDS = {
    VARIANCE: "variance",
    QUARTIC: "quartic",
    IMBALANCE: "imbalance",
    SWITCHING: "switching",
    WANDERING: "wandering",
    EXCESS: "excess",
}
_REFERENCE = np.array([0.5])
_STEP = 1e-4  # relative, of the finite differences
_LEAST_QUARTIC_STEP = 0.03  # ν is a fourth root, and has no slope at zero
_SERIES_BELOW = 1e-3
_FAINTEST = 1e-30
_TIMES = np.geomspace(0.1, 10, 200)  # in lifetimes: where a 1/e time is looked for


@dataclass(frozen=True)
class FrequencyNoise:
    """One qubit's noise: V = σ² + ν², K = ν⁴, and the four parameters of its shape."""

    variance: float = 0.0
    quartic: float = 0.0
    imbalance: float = 0.0
    switching: float = 0.0
    wandering: float = 0.0
    excess: float = 0.0

    @classmethod
    def of(cls, parameters: Mapping[Key, float], qubit: int) -> Self:
        """That of one qubit."""
        return cls(*(parameters.get(((qubit,), code), 0.0) for code in _FIELDS))

    @staticmethod
    def keys(qubit: int) -> list[Key]:
        """The keys of a qubit's parameters."""
        return [((qubit,), code) for code in _FIELDS]

    def __bool__(self) -> bool:
        return bool(self.variance or self.excess)

    @property
    def splitting(self) -> float:
        """ν."""
        return max(self.quartic, 0.0) ** 0.25

    @property
    def moves(self) -> bool:
        """Whether the noise changes during a shot."""
        return bool(self.switching or self.wandering)

    @property
    def simple(self) -> bool:
        """Whether V and K say all."""
        return not (self.moves or self.imbalance or self.excess)

    def kept(self, times: Array, pulses: int = 0) -> Array:
        """The factor on X + iY. Without pulses, a negative time stands for X − iY."""
        if pulses and not self.moves:
            return np.ones(times.shape)
        if self.simple:
            return averaging.coherence(self.variance, self.quartic, times)[0]
        length = np.abs(times)
        exponent = (
            self._gaussian(length, pulses) + (self._usual - self.excess * (not pulses)) * length
        )
        value = self._lines(length, pulses) * np.exp(exponent)
        return np.where(times < 0, value.conj(), value)

    def slope(self, key: Key, times: Array, pulses: int) -> Array:
        """The derivative of :meth:`kept` by one of the parameters."""
        order, name = averaging.moment_of(key), _FIELDS[key[1]]
        if order is not None and self.simple:
            return averaging.coherence(self.variance, self.quartic, times)[1 + order] * (not pulses)
        if name == "excess":
            return -np.abs(times) * self.kept(times, pulses) * (not pulses)
        value = getattr(self, name)
        step = max(_STEP * abs(value), _LEAST_QUARTIC_STEP if name == "quartic" else _STEP)
        moved = replace(self, **{name: value + step})
        return (moved.kept(times, pulses) - self.kept(times, pulses)) / step

    def lifetime(self, rate: float, pulses: int) -> float:
        """When the coherence first falls to 1/e, if it also decays at ``rate``."""
        speed = max(rate, 0.0) + (
            0.0 if pulses else math.sqrt(abs(self.variance)) + abs(self.excess)
        )
        if not speed or (pulses and not self.moves):
            return 1 / speed if speed else math.inf

        def above(times: Array) -> Array:
            return np.abs(self.kept(times, pulses)) * np.exp(-rate * times) - 1 / math.e

        times = np.append(0, _TIMES / speed)
        if not (first := int(np.argmax(above(times) < 0))):
            return 1 / speed
        return optimize.brentq(lambda t: above(np.array([t]))[0], *times[first - 1 : first + 1])

    @cached_property
    def _usual(self) -> float:
        """The mean rate at which a Hahn echo decays, up to the reference time."""
        if not self.moves:
            return 0.0
        lines = max(abs(self._lines(_REFERENCE, 1)[0]), _FAINTEST)
        return -float((math.log(lines) + self._gaussian(_REFERENCE, 1)[0]) / _REFERENCE[0])

    def _lines(self, times: Array, pulses: int) -> Array:
        """The line is a population that relaxes to its weights."""
        shares = np.array([0.5, *[1.0] * (pulses - 1), 0.5]) / pulses if pulses else np.ones(1)
        rates = self.splitting * (-1.0) ** np.arange(pulses + 1)
        redraw = self.wandering + self.switching
        down, up = (redraw * (1 + sign * self.imbalance) / 2 for sign in (1, -1))
        whole = in_turn(population(rates, down, up, times[..., None] * shares)[:, :, None])
        return whole[0, 0, 0] + whole[0, 1, 0] * self.imbalance

    def _gaussian(self, times: Array, pulses: int) -> Array:
        """Minus half the variance of the phase: σ²·Σ w·w′·ψ(lag) over the pairs of steps w that
        the sign s takes, where ψ″ is the correlation."""
        lags, weights = np.ones(1), np.array([-((-1.0) ** pulses)])
        if pulses:
            k = np.arange(1, pulses + 1)
            lags = np.concatenate([lags, (k - 0.5) / pulses, k / pulses])
            weights = np.concatenate([weights, 4 * (-1.0) ** k, 4 * (-1.0) ** k * (pulses - k)])
        spans = times[..., None] * lags
        x = self.wandering * spans
        small = np.abs(x) < _SERIES_BELOW
        bend = np.where(small, 1 / 2 - x / 6 + x**2 / 24, (np.expm1(-x) + x) / (x**2 + small))
        return (self.variance - self.splitting**2) * ((spans**2 * bend) @ weights)
