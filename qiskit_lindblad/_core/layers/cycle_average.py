"""What is left of a term when a layer's gates turn it round a cycle.

If V(t) is the ideal evolution since the cycle began, a term L of the generator acts, to first
order, as the mean over the cycle of V(t)† L V(t).
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import pairwise
from math import lcm

import numpy as np
from qiskit.quantum_info import PTM, Operator

from ..._algebra import paulis
from ..._algebra.regions import Region
from ..._algebra.terms import Key, Pauli, decode, entry_keys, key_paulis
from .clusters import WAITS, Cluster, Operation, closure
from .layer import Layer

Combination = dict[Key, float]
Turn = tuple[tuple[tuple[int, float], ...], ...]
"""For each Pauli string P of a cluster, V† P V as (string, coefficient) pairs."""
Frame = tuple[tuple[Region, Turn], ...]
"""The turn of some clusters at one moment."""

_ROUNDING = 1e-9
_MOSTLY_WAITING = 0.5  # of the duration; a layer with less delay is averaged as one gate
NEGLIGIBLE = 0.02
"""The share of a term below which it counts as averaged out; the grid leaves such remainders."""


class CycleAverage:
    """The average over a layer's cycle, for keys on the qubit numbers of some data.

    A qubit of the layer that the data lacks gets a number beyond the data's. A cluster that is its
    own Hamiltonian turns nothing here, because the fit follows its rotation.
    """

    def __init__(self, layer: Layer, physical_qubits: Region) -> None:
        absent = sorted(set(layer.qubits).difference(physical_qubits))
        self.number = {q: j for j, q in enumerate([*physical_qubits, *absent])}
        turning = [cluster for cluster in layer.clusters if not cluster.own_hamiltonian]
        self._home = {self.number[q]: cluster for cluster in turning for q in cluster.qubits}
        self._starts = _starts(layer)
        self._frames: dict[tuple[Region, bool], dict[Frame, float]] = {}

    def qubits(self, cluster: Cluster) -> Region:
        """A cluster's qubits in the data's numbers, in the cluster's own order."""
        return tuple(self.number[q] for q in cluster.qubits)

    def frames(self, support: Region, within: bool = True) -> dict[Frame, float]:
        """The frames of the clusters that meet ``support``, each with its share of the cycle.

        With ``within``, pulses between a layer's delays count; otherwise only whole layers do.
        """
        if (support, within) not in self._frames:
            clusters = list(dict.fromkeys(self._home[q] for q in support if q in self._home))
            starts = [self._starts[cluster.qubits] for cluster in clusters]
            moments = sorted({0.0, 1.0}.union(*starts)) if within else [0.0, 1.0]
            cycle = lcm(*(cluster.period for cluster in clusters))
            shares: dict[Frame, float] = defaultdict(float)
            for start, stop in pairwise(moments):
                done = [bisect_right(times, start) * within for times in starts]
                for layers in range(cycle):
                    frame = tuple(
                        (self.qubits(c), _turn(c.gates, len(c.qubits), layers % c.period, count))
                        for c, count in zip(clusters, done, strict=True)
                    )
                    shares[frame] += (stop - start) / cycle
            self._frames[support, within] = dict(shares)
        return self._frames[support, within]

    def __call__(self, terms: Mapping[Key, float], within: bool = True) -> Combination:
        """The average of a combination of coefficients."""
        total: Combination = defaultdict(float)
        for key, value in terms.items():
            for image, weight in _average(key, self.frames(key[0], within)).items():
                total[image] += weight * value
        floor = _ROUNDING * max(map(abs, terms.values()), default=0)
        return {key: value for key, value in total.items() if abs(value) > floor}

    def block(self, support: Region, codes: paulis.Array) -> tuple[Region, tuple[Combination, ...]]:
        """The average of each coefficient of a block, on positions in the qubits returned.

        Supports that lie alike among their clusters share one result.
        """
        frames = self.frames(support)
        qubits = tuple(sorted(set(support).union(*(q for frame in frames for q, _ in frame))))
        local = tuple(
            (tuple((tuple(map(qubits.index, q)), turn) for q, turn in frame), round(share, 4))
            for frame, share in frames.items()
        )
        return qubits, _block(tuple(map(qubits.index, support)), tuple(codes.tolist()), local)

    def loses(self, key: Key) -> bool:
        """Whether a coefficient is averaged out."""
        return is_lost(self({key: 1.0}))

    def keeps(self, terms: Mapping[Key, float]) -> bool:
        """Whether a combination is the same in every layer, so that the layers add it up."""
        image = self(terms, within=False)
        return all(abs(image.get(k, 0) - terms.get(k, 0)) < 1e-6 for k in {*image, *terms})


def is_lost(image: Mapping[Key, float]) -> bool:
    """Whether the average of a unit coefficient is negligible."""
    return sum(weight**2 for weight in image.values()) < NEGLIGIBLE**2


def turned(string: Pauli, frame: Frame) -> list[tuple[Pauli, float]]:
    """V† P V, as strings with coefficients."""
    letters = dict(string)
    parts: list[tuple[Pauli, float]] = [((), 1.0)]
    for qubits, turn in frame:
        local = sum(letters.pop(q, 0) << (2 * j) for j, q in enumerate(qubits))
        images = [(decode(image, qubits), weight) for image, weight in turn[local]]
        parts = [(a + b, u * v) for a, u in parts for b, v in images]
    return [(tuple(sorted((*part, *letters.items()))), weight) for part, weight in parts]


def _images(key: Key, frame: Frame) -> Iterator[tuple[Key, float]]:
    row, column = key_paulis(key)
    if not column:
        yield from ((entry_keys((), p)[1], weight) for p, weight in turned(row, frame))
        return
    real, _, sign = entry_keys(row, column)
    for p, a in turned(row, frame):
        for q, b in turned(column, frame):
            new_real, new_imag, new_sign = entry_keys(p, q)
            if key == real:  # an entry off the diagonal stands for its mirror image too
                yield new_real, a * b * (1 + abs(sign)) / (1 + abs(new_sign))
            else:
                yield new_imag, a * b * sign * new_sign


def _average(key: Key, frames: Mapping[Frame, float]) -> Combination:
    total: Combination = defaultdict(float)
    for frame, share in frames.items():
        for image, weight in _images(key, frame):
            total[image] += share * weight
    return {image: weight for image, weight in total.items() if abs(weight) > _ROUNDING}


@lru_cache(maxsize=256)
def _block(
    support: Region, codes: tuple[int, ...], frames: tuple[tuple[Frame, float], ...]
) -> tuple[Combination, ...]:
    shares = dict(frames)
    return tuple(_average((support, code), shares) for code in codes)


@lru_cache(maxsize=4096)
def _turn(gates: tuple[Operation, ...], size: int, layers: int, count: int) -> Turn:
    """The turn after whole ``layers`` and then the first ``count`` gates."""
    whole = np.linalg.matrix_power(closure(gates, size)[0], layers)
    matrix = PTM(Operator(closure(gates[:count], size)[0] @ whole)).data.real.round(12)
    return tuple(
        tuple((int(j), float(row[j])) for j in np.flatnonzero(np.abs(row) > _ROUNDING))
        for row in matrix
    )


def _starts(layer: Layer) -> dict[Region, list[float]]:
    """When each gate of each cluster acts, as a share of the layer, if gates take no time."""
    home = {q: cluster.qubits for cluster in layer.clusters for q in cluster.qubits}
    clock: dict[int, float] = defaultdict(float)
    starts: dict[Region, list[float]] = defaultdict(list)
    for name, qubits, params in layer.operations:
        now = max(clock[q] for q in qubits)
        clock.update(dict.fromkeys(qubits, now + (params[0] if name == "delay" else 0)))
        if name not in WAITS:
            starts[home[qubits[0]]].append(now)
    end = max(clock.values(), default=0)
    scale = 1 / end if end > _MOSTLY_WAITING * (layer.duration or 0) else 0
    return {
        qubits: np.maximum.accumulate(np.round(np.multiply(times, scale), 9)).tolist()
        for qubits, times in starts.items()
    }
