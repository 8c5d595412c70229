"""What the closed forms look up: waits, cut at their echo pulses, and idling transmons' rates.

The closed forms work in the frame that the pulses toggle. There no pulse appears, and a qubit's Y
and Z take the sign s = ±1, which changes at each of its pulses.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import G_Z_Z, G_ZZ, H_Z, Key
from ..frequency_noise import FrequencyNoise
from ..parameters import COVARIANCE, DECAY, HEATING, Role, role_of

Orders = Mapping[int, int]
"""The coherence order, ±1, of each qubit that has one."""

_LARGEST_EXPONENT = 60.0  # single precision holds it, and the qubits' own noise then leaves nothing


@lru_cache(maxsize=1024)
def segments(counts: tuple[int, ...]) -> tuple[Array, Array]:
    """For a wait of length 1: the segments' lengths, and the signs (segments, qubits)."""
    pulses = [(2 * np.arange(n) + 1) / (2 * n) for n in set(counts) if n]
    edges = np.unique(np.concatenate([[0.0, 1.0], *pulses]))
    passed = np.floor(np.outer((edges[1:] + edges[:-1]) / 2, counts) + 0.5)
    return np.diff(edges), 1 - 2 * (passed % 2)


@dataclass
class Timing:
    """The distinct waits of some circuits. Those with few segments end in empty ones.

    Attributes:
        index: The wait of each circuit.
        lengths: (waits, segments).
        signs: For each qubit, its sign s, of the same shape.
    """

    index: Array
    lengths: Array
    signs: Mapping[int, Array]

    @classmethod
    def of(cls, times: Array, which: Array, qubits: Sequence[int], echoes: Array | None) -> Self:
        """``which`` is each circuit's place in ``times``, and ``echoes`` (circuits, qubits)."""
        if echoes is None or not echoes.any():
            return cls(which, times[:, None], dict.fromkeys(qubits, np.ones((len(times), 1))))
        table = np.ascontiguousarray(echoes)
        rows = table.view(f"S{table.strides[0]}").ravel()
        _, first, pattern = np.unique(rows, return_index=True, return_inverse=True)
        each = [segments(tuple(counts)) for counts in table[first].tolist()]
        most = max(len(shares) for shares, _ in each)
        lengths, signs = np.zeros((len(each), most)), np.empty((len(each), most, len(qubits)))
        for j, (shares, own) in enumerate(each):
            lengths[j, : len(shares)] = shares
            signs[j, : len(shares)], signs[j, len(shares) :] = own, own[-1]
        waits, index = np.unique(pattern * len(times) + which, return_inverse=True)
        kind, delay = np.divmod(waits, len(times))
        by_qubit = dict(zip(qubits, np.moveaxis(signs[kind], 2, 0), strict=True))
        return cls(index, lengths[kind] * times[delay, None], by_qubit)

    def signed_time(self, *qubits: int) -> Array:
        """For each wait, the integral of the product of the signs of ``qubits``."""
        lengths = self.lengths
        for q in qubits:
            lengths = lengths * self.signs[q]
        return lengths.sum(axis=1)

    def toggled(self, qubit: int) -> Array:
        """(circuits, 3): the signs that all its pulses give a qubit's X, Y and Z."""
        last = self.signs[qubit][self.index, -1]
        return np.column_stack([np.ones(len(last)), last, last])

    def waits(self, chosen: Array | slice) -> Self:
        """Some of the waits, with one circuit for each."""
        lengths, signs = self.lengths[chosen], {q: s[chosen] for q, s in self.signs.items()}
        return type(self)(np.arange(len(lengths)), lengths, signs)

    def circuits(self, rows: Array) -> Self:
        """Some of the circuits, without the waits and the segments that they do not use."""
        used, index = np.unique(self.index[rows], return_inverse=True)
        signs = {q: s[used] for q, s in self.signs.items()}
        pulses = np.any([np.diff(s).any(axis=0) for s in signs.values()], axis=0)
        kept = slice(1 + np.count_nonzero(pulses))
        lengths = self.lengths[used]
        return type(self)(index, lengths[:, kept], {q: s[:, kept] for q, s in signs.items()})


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
