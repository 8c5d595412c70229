"""The Pauli strings that a local observable reaches as it evolves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, islice

import numpy as np
from scipy import sparse

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, shells
from ..._algebra.terms import Key, Terms, unit_actions
from .evolution import Propagator

MAX_QUBITS = 31  # two bits each in an int64
_BEYOND = -1  # stands for every string that leaves those qubits
_LEAST_JOINING, _GROWTH = 16, 2  # families that may join in a round, and for each one present
_WORTH_A_ROUND = 0.25  # of the flow that is lost anyway; each round costs a whole evolution
_STEPS = (4, 16)  # the times at which the flow is sampled: about one for every two radians
_SINGLE_PRECISION = 1e-5  # the smallest amplitude that it resolves


def nearest_qubits(terms: Terms, core: Sequence[int]) -> Region:
    """``core``, then the qubits coupled to it in order of distance."""
    return tuple(islice(chain.from_iterable(shells(core, terms.touching)), MAX_QUBITS))


def lookup(strings: Array, wanted: Array) -> Array:
    """The index of each wanted string in ``strings``, or -1."""
    order = np.argsort(strings)
    at = order[np.searchsorted(strings, wanted, sorter=order).clip(max=len(strings) - 1)]
    return np.where(strings[at] == wanted, at, -1)


def expectations(strings: Array, bloch: Array) -> Array:
    """Each string's value in product states: shape (strings, states).

    ``bloch[state, position]`` holds the values of I, X, Y and Z on one qubit.
    """
    used = (int(strings.max()).bit_length() + 1) // 2
    values = np.ones((len(strings), len(bloch)), bloch.dtype)
    for first in range(0, used, 3):
        table = bloch[:, first].T
        for position in range(first + 1, min(first + 3, used)):
            table = (bloch[:, position].T[:, None] * table).reshape(-1, len(bloch))
        values *= table[(strings >> (2 * first)) & 63]
    return values


@dataclass
class Basis:
    """Strings, most important first, and the Heisenberg generator among them."""

    strings: Array
    matrix: sparse.csr_array
    closed: bool
    leak: float = 0.0  # bounds the truncation error of the evolved observables, in operator norm
    lost: float = 0.0  # the part of that which left the neighbourhood's qubits

    def take(self, index: Array) -> "Basis":
        """The strings at ``index``, in that order."""
        closed = self.closed and len(index) == len(self.strings)
        return Basis(self.strings[index], self.matrix[index][:, index], closed)

    def embed(self, seeds: Array, columns: Array | None = None) -> Array:
        """Sums of the strings ``seeds`` as vectors; by default each string alone."""
        columns = np.eye(len(seeds)) if columns is None else columns
        vectors = np.zeros((len(self.strings), columns.shape[1]))
        vectors[lookup(self.strings, seeds)] = columns
        return vectors


class Neighbourhood:
    """A generator as seen from an ordered list of qubits."""

    def __init__(self, terms: Terms, qubits: Region) -> None:
        self.terms = terms
        self.qubits = qubits
        self.place = {q: j for j, q in enumerate(qubits)}
        self._actions: dict[Region, tuple[list[int], Array, Array]] = {}

    def active(self, strings: Array) -> list[int]:
        """The qubits on which some string is not the identity."""
        union = int(np.bitwise_or.reduce(strings))
        return [q for j, q in enumerate(self.qubits) if paulis.letter(union, j)]

    def _placed(
        self, support: Region, shifts: Array, table: Array
    ) -> tuple[list[int], Array, Array]:
        inner = [j for j, q in enumerate(support) if q in self.place]
        places = [self.place[support[j]] for j in inner]
        if len(inner) == len(support):
            return places, paulis.scatter(shifts, places), table
        part = paulis.gather(shifts, inner)
        placed = np.where(paulis.scatter(part, inner) == shifts, paulis.scatter(part, places), -1)
        return places, placed, table[:, paulis.scatter(np.arange(4 ** len(inner)), inner)]

    def _images(self, strings: Array) -> tuple[Array, Array, Array]:
        """The generator's non-zero entries, as (source index, target string, value)."""
        parts = [(np.zeros(0, int), np.zeros(0, np.int64), np.zeros(0))]
        for support in self.terms.near(self.active(strings)).blocks:
            if support not in self._actions:
                self._actions[support] = self._placed(support, *self.terms.action(support))
            places, shifts, table = self._actions[support]
            values = table[:, paulis.gather(strings, places)]
            which, source = np.nonzero(values)
            target = np.where(shifts[which] < 0, _BEYOND, strings[source] ^ shifts[which])
            parts.append((source, target, values[which, source]))
        source, target, value = map(np.concatenate, zip(*parts, strict=True))
        return source, target, value

    def _split(self, strings: Array) -> tuple[sparse.csr_array, Array, sparse.csr_array]:
        """The generator within ``strings``, the strings just outside, and the flow to those."""
        source, target, value = self._images(strings)
        row, size = lookup(strings, target), len(strings)
        stay = row >= 0
        matrix = sparse.csr_array((value[stay], (row[stay], source[stay])), (size, size))
        border, index = np.unique(target[~stay], return_inverse=True)
        weights = np.where(target == _BEYOND, np.abs(value), value)[~stay]
        return (
            matrix,
            border,
            sparse.csr_array((weights, (index, source[~stay])), (len(border), size)),
        )

    def basis(self, strings: Array) -> Basis:
        """The generator among given strings."""
        matrix, border, _ = self._split(strings)
        return Basis(strings, matrix, not len(border))

    def closure(self, seeds: Array, core: int, limit: int) -> Basis | None:
        """The smallest closed basis around ``seeds``, or None if it is larger than ``limit``.

        Strings enter in families that hold every Pauli on the first ``core`` qubits.
        """
        families = frontier = np.unique(seeds >> (2 * core))
        while len(frontier):
            target = self._images(_expand(frontier, core))[1]
            frontier = np.setdiff1d(target >> (2 * core), families)
            families = np.concatenate([families, frontier])
            if len(families) * 4**core > limit or _BEYOND in frontier:
                return None
        return self.basis(_expand(families, core))

    def grow(
        self, seeds: Array, start: Array, core: int, time: float, limit: int, floor: float
    ) -> tuple[Basis, Array]:
        """A basis of at most ``limit`` strings for the observables ``start`` (over ``seeds``).

        Families join in order of the amplitude that flows into them, until none would gain
        ``floor``. Also returns the largest amplitude of each family that joined.
        """
        families = np.unique(seeds >> (2 * core))
        room = max(limit // 4**core, len(families))
        while True:
            strings = _expand(families, core)
            matrix, border, outflow = self._split(strings)
            evolve = Propagator(matrix, np.float32 if floor > _SINGLE_PRECISION else np.float64)
            steps = int(np.clip(evolve.frequency * time / 2, *_STEPS))
            basis = Basis(strings, matrix, not len(border))
            paths = evolve(basis.embed(seeds, start), time * np.arange(1, steps + 1) / steps)
            outflow = outflow.astype(paths.dtype)
            flow = reduce(np.add, (np.abs(outflow @ path) for path in paths)).max(axis=1)
            flow *= time / steps
            candidates, index = np.unique(border >> (2 * core), return_inverse=True)
            gain = np.sqrt(np.bincount(index, flow**2, len(candidates))) * (candidates != _BEYOND)
            best = np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > floor)]
            best = best[: min(room - len(families), max(_LEAST_JOINING, _GROWTH * len(families)))]
            if gain[best].sum() <= _WORTH_A_ROUND * gain[gain <= floor].sum():
                break
            families = np.concatenate([families, candidates[best]])
        norms = np.sqrt((paths.reshape(steps, len(families), 4**core, -1) ** 2).sum(axis=2))
        amplitude = norms.max(axis=(0, 2))
        amplitude[np.isin(families, seeds >> (2 * core))] = np.inf
        order = np.argsort(-amplitude, kind="stable")
        basis = basis.take(_expand(order, core))
        basis.leak, basis.lost = float(flow.sum()), float(flow[border == _BEYOND].sum())
        return basis, amplitude[order]

    def directions(self, strings: Array, keys: Sequence[Key]) -> tuple[Array, Array]:
        """The generator's derivative by each coefficient, as ``(source, factor)``.

        The derivative by key p takes a vector v to ``factor[p] * v[source[p]]``.
        """
        origin = np.zeros((len(keys), len(strings)), np.int64)
        factor = np.zeros(origin.shape, np.float32)
        for p, (support, code) in enumerate(keys):
            unit = unit_actions(np.array([code]), len(support))
            places, shifts, table = self._placed(support, *unit)
            if shifts[0] >= 0:
                origin[p] = strings ^ shifts[0]
                factor[p] = table[0, paulis.gather(origin[p], places)]
        source = lookup(strings, origin)
        return source.clip(min=0), factor * (source >= 0)


def _expand(families: Array, core: int) -> Array:
    return ((families[:, None] << (2 * core)) | np.arange(4**core)).ravel()
