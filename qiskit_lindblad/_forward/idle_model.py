"""The parameters of idling transmons, and how one qubit's coherence and population evolve."""

from collections.abc import Mapping

import numpy as np

from .._algebra.paulis import Array
from .._algebra.terms import G_ZZ, H_Z, H_ZZ, Key
from .._core.dynamics.averaging import QUARTIC, VARIANCE
from .parameters import DECAY, HEATING

Orders = Mapping[int, int]
"""The coherence order, ±1, of each qubit that has one."""


class IdleModel:
    """Look-up of the rates that the closed form needs."""

    def __init__(self, parameters: Mapping[Key, float]) -> None:
        self.parameters = parameters
        self._couplings: dict[int, dict[int, float]] = {}
        for (support, code), value in parameters.items():
            if code == H_ZZ and len(support) == 2:
                for a, b in (support, support[::-1]):
                    self._couplings.setdefault(a, {})[b] = value

    def _own(self, qubit: int, code: int) -> float:
        return self.parameters.get(((qubit,), code), 0.0)

    def neighbours(self, qubit: int) -> Mapping[int, float]:
        """h[ZZ] with each qubit that it is coupled to."""
        return self._couplings.get(qubit, {})

    def rates(self, qubit: int) -> tuple[float, float]:
        """Decay and heating."""
        return self._own(qubit, DECAY), self._own(qubit, HEATING)

    def moments(self, qubit: int) -> tuple[float, float]:
        """V and K of the slow noise."""
        return self._own(qubit, VARIANCE), self._own(qubit, QUARTIC)

    def phase_rate(self, qubit: int, orders: Orders) -> float:
        """Ω: how fast a qubit's Z value turns a coherence of other qubits."""
        return 2 * sum(c * self.neighbours(qubit).get(q, 0.0) for q, c in orders.items())

    def exponent(self, qubit: int, order: int) -> complex:
        """The logarithm of :meth:`coherence`, for each unit of time."""
        decay = 2 * self._own(qubit, G_ZZ) + sum(self.rates(qubit)) / 2
        return complex(-decay, 2 * order * self._own(qubit, H_Z))

    def coherence(self, qubit: int, order: int, times: Array) -> Array:
        """What a qubit's own terms make of X ± iY."""
        return np.exp(self.exponent(qubit, order) * times)


def _waves(rate: float | Array, decay: float, heating: float, times: Array) -> tuple[Array, ...]:
    """With g half the total rate: λ² = g² − Ω² + iΩ(decay − heating), and cosh(λt) and
    sinh(λt)/λ, each times exp(−gt)."""
    half = (decay + heating) / 2
    square = np.asarray(half**2 - rate**2 + 1j * rate * (decay - heating))
    root = np.sqrt(square)
    root = np.where(np.abs(root) < 1e-6, 1e-6, root)  # both are even and smooth in λ
    rising, falling = np.exp((root - half) * times), np.exp((-root - half) * times)
    return square, (rising + falling) / 2, (rising - falling) / (2 * root)


def population(rate: float | Array, decay: float, heating: float, times: Array) -> Array:
    """The 2×2 matrix, on the first axes, that takes (1, z) to (⟨E⟩, ⟨Z·E⟩), E = exp(iΩ∫Z)."""
    _, cosh, sinh = _waves(rate, decay, heating, times)
    return _matrix(cosh, sinh * (decay + heating) / 2, sinh * 1j * rate, sinh * (decay - heating))


def _matrix(plain: Array, relaxing: Array, turning: Array, drifting: Array) -> Array:
    return np.array([[plain + relaxing, turning], [turning + drifting, plain - relaxing]])


def population_slopes(rate: float, decay: float, heating: float, times: Array) -> Array:
    """:func:`population`, then its derivatives by Ω, decay and heating: (4, 2, 2, times)."""
    square, cosh, sinh = _waves(rate, decay, heating, times)
    half, net = (decay + heating) / 2, decay - heating
    cosh_slope = times * sinh / 2  # by λ²
    sinh_slope = times**3 / 6 * np.exp(-half * times)
    if abs(square) * times[-1] ** 2 > 1e-4:
        sinh_slope = (times * cosh - sinh) / (2 * square)
    # Rows: the value and the three derivatives.
    by_square = np.array([0, 1j * net - 2 * rate, half + 1j * rate, half - 1j * rate])[:, None]
    by_half, by_rate, by_net, same = np.array(
        [[0, 0, 0.5, 0.5], [0, 1, 0, 0], [0, 0, 1, -1], [1, 0, 0, 0]]
    )[:, :, None]
    envelope = same - by_half * times
    c, s = cosh * envelope + cosh_slope * by_square, sinh * envelope + sinh_slope * by_square
    table = _matrix(
        c, s * half + sinh * by_half, 1j * (s * rate + sinh * by_rate), s * net + sinh * by_net
    )
    return np.moveaxis(table, 2, 0)
