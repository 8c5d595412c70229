"""The parameters of idling transmons, as the closed forms look them up."""

from collections.abc import Mapping

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import G_Z_Z, G_ZZ, H_Z, Key
from ..frequency_noise import FrequencyNoise
from ..parameters import COVARIANCE, DECAY, HEATING, Role, role_of
from .timing import Timing

Orders = Mapping[int, int]
"""The coherence order, ±1, of each qubit that has one."""

_LARGEST_EXPONENT = 60.0  # single precision holds it, and the qubits' own noise then leaves nothing


class IdleModel:
    """Look-up of the rates that the closed form needs."""

    def __init__(self, parameters: Mapping[Key, float]) -> None:
        self.parameters = parameters
        self._couplings: dict[int, dict[int, float]] = {}
        for key, value in parameters.items():
            if len(key[0]) == 2 and role_of(key) is Role.ZZ:
                for a, b in (key[0], key[0][::-1]):
                    self._couplings.setdefault(a, {})[b] = value

    def _own(self, qubit: int, code: int) -> float:
        return self.parameters.get(((qubit,), code), 0.0)

    def neighbours(self, qubit: int) -> Mapping[int, float]:
        """h[ZZ] with each qubit that it is coupled to."""
        return self._couplings.get(qubit, {})

    def rates(self, qubit: int) -> tuple[float, float]:
        """Decay and heating."""
        return self._own(qubit, DECAY), self._own(qubit, HEATING)

    def fading(self, qubit: int) -> float:
        """1/T2."""
        return 2 * self._own(qubit, G_ZZ) + sum(self.rates(qubit)) / 2

    def turning(self, qubit: int) -> float:
        """The angular frequency of X + iY under the qubit's own h[Z]."""
        return 2 * self._own(qubit, H_Z)

    def noise(self, qubit: int) -> FrequencyNoise:
        """The noise of its frequency."""
        return FrequencyNoise.of(self.parameters, qubit)

    def phase_rate(self, qubit: int, orders: Orders, timing: Timing) -> Array:
        """Ω in each segment: how fast a qubit's Z value turns a coherence of other qubits."""
        near = self.neighbours(qubit)
        rates = (2 * c * near[q] * timing.signs[q] for q, c in orders.items() if q in near)
        return sum(rates, np.zeros(timing.lengths.shape))

    def correlated(self, pair: Region, overlap: Array) -> Array:
        """What correlated dephasing leaves, given ∫c·c′ over the pair's coherence orders."""
        return np.exp(-4 * self.parameters.get((pair, G_Z_Z), 0.0) * overlap)

    def common(self, pair: Region, spent: Array) -> Array:
        """What the covariance of slow noise adds to the qubits' own factors, given ∫c·∫c′."""
        exponent = -self.parameters.get((pair, COVARIANCE), 0.0) * spent
        return np.exp(exponent.clip(max=_LARGEST_EXPONENT))
