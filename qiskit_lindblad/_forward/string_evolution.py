"""Parities under any generator, from the Pauli strings that they reach.

Observables evolve in the Heisenberg picture. The derivative by a coefficient is Duhamel's
integral, ∫ ⟨state at t − s| unit term |observable at s⟩ ds.
"""

from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy import linalg

from .._algebra import paulis
from .._algebra.paulis import Array
from .._algebra.regions import Region, positions, subsets
from .._algebra.terms import Key
from .._core.dynamics.evolution import Propagator
from .._core.dynamics.neighbourhood import Basis, Neighbourhood, expectations, lookup
from .evolution import Scene, Slopes
from .parameters import coefficients, generator

EXACT_STRINGS = 4096
PREDICTION_STRINGS = 16384
DERIVATIVE_STRINGS = 1024
_SMALLEST_AMPLITUDE = 1e-4
_SMALLEST_FOR_DERIVATIVES = 0.02
_USABLE_ERROR = 0.02
_USABLE_FOR_DERIVATIVES = 0.08
_STEP_ELEMENTS = 2**21


@cache
def _unit_blocks(size: int) -> tuple[Array, Array]:
    """For each shift: the transfer-matrix entries that it touches, and its terms' action there."""
    side = 4**size
    table = paulis.action(paulis.all_codes(size), size)[1].reshape(side, side - 1, side)
    shift, string = np.ogrid[:side, :side]
    return (string ^ shift) * side + string, table.transpose(0, 2, 1).astype(np.float32, order="C")


class StringEvolution:
    """An :class:`Evolution` for any generator. The basis is truncated where it does not close."""

    def __init__(self, scene: Scene, groups: Array, threads: int = 1) -> None:
        """Truncation errors are averaged over the circuits of each of ``groups``."""
        self._scene, self._groups, self._threads = scene, groups, threads
        self._observed = scene.qubits[: scene.bases.shape[1]]
        spelled = (scene.bases.astype(np.int64) + 1) << (2 * np.arange(len(self._observed)))
        self._measured = np.column_stack(
            [spelled[:, positions(p, self._observed)].sum(axis=1) for p in scene.parts]
        )
        self._seeds, self._columns = self._observables()
        self._index = lookup(self._seeds, self._measured)
        self._starts = np.searchsorted(scene.which, np.arange(len(scene.times) + 1))
        self.terms = generator(scene.parameters, scene.ties)
        self._place = Neighbourhood(self.terms, scene.qubits)
        self._predict()
        strings = self._basis.strings
        self.active = self._place.active(strings)
        self.transverse = set(self._place.active((strings ^ strings >> 1) & 0x5555555555555555))

    def _observables(self) -> tuple[Array, Array]:
        """Every string that a parity can be, and each as the sum that tilted axes make of it."""
        scene, strings, blocks = self._scene, [], []
        for part in scene.parts:
            spelled, factors = np.zeros(1, np.int64), []
            for j in positions(part, self._observed):
                letters = np.arange(3) if j < scene.core else np.array([2])
                spelled = (spelled[:, None] | (letters + 1) << (2 * j)).ravel()
                factors.append(scene.axes[j][np.ix_(letters, letters)].T)
            strings.append(spelled)
            blocks.append(reduce(np.kron, factors))
        return np.concatenate(strings), linalg.block_diag(*blocks)

    def _bloch(self, basis: Basis) -> Array:
        """The prepared states of the qubits up to the last that a basis reaches."""
        used = (int(basis.strings.max()).bit_length() + 1) // 2
        bloch = np.ones((len(self._index), used, 4))
        for j, q in enumerate(self._scene.qubits[:used]):
            bloch[:, j, 1:] = self._scene.prepared[q]
        return bloch

    def _values(self, basis: Basis) -> Array:
        start = basis.embed(self._seeds, self._columns)
        paths = Propagator(basis.matrix)(start, self._scene.times)
        values, bloch = np.empty(self._index.shape), self._bloch(basis)
        step = max(1, _STEP_ELEMENTS // len(basis.strings))
        for j, rows in self._slices(len(values), step):
            state = expectations(basis.strings, bloch[rows])
            values[rows] = np.take_along_axis(state.T @ paths[j], self._index[rows], 1)
        return values

    def _slices(self, stop: int, step: int) -> Iterator[tuple[int, slice]]:
        """Runs of at most ``step`` circuits that share a delay, with that delay's index."""
        for j, (first, last) in enumerate(zip(self._starts[:-1], self._starts[1:], strict=True)):
            for start in range(first, min(last, stop), step):
                yield j, slice(start, min(start + step, last, stop))

    def _predict(self) -> None:
        core, count, times = self._scene.core, len(self._index), self._scene.times
        self.truncation, self.usable = np.zeros(count), count
        exact = self._place.closure(self._seeds, core, EXACT_STRINGS)
        if exact is not None:
            self._basis, self.values = exact, self._values(exact)
            self.strings = len(exact.strings)
            return
        start = np.eye(len(self._seeds))
        large, amplitude = self._place.grow(
            self._seeds, start, core, times[-1], PREDICTION_STRINGS, _SMALLEST_AMPLITUDE
        )
        self.strings = len(large.strings)
        families = np.count_nonzero(amplitude > _SMALLEST_FOR_DERIVATIVES)
        size = min(families * 4**core, max(DERIVATIVE_STRINGS, 32 * 4**core))
        self._basis, self.values = large.take(np.arange(size)), self._values(large)

        def distance(basis: Basis) -> Array:
            squares = ((self._values(basis) - self.values) ** 2).mean(axis=1)
            by_delay = np.bincount(self._groups, squares) / np.bincount(self._groups).clip(min=1)
            return np.sqrt(np.maximum.accumulate(by_delay))[self._groups]

        if not large.closed:
            half = large.take(np.arange((len(amplitude) + 1) // 2 * 4**core))
            share = times[self._scene.which] / times[-1]
            floor = min(large.leak, _SMALLEST_AMPLITUDE) * share**2
            self.truncation = np.minimum(distance(half) + large.lost * share, large.leak) + floor
        fine = (self.truncation < _USABLE_ERROR) & (distance(self._basis) < _USABLE_FOR_DERIVATIVES)
        self.usable = max(int(np.count_nonzero(fine)), int(self._starts[min(2, len(times))]))

    def _directions(self, strings: Array, keys: Sequence[Key]) -> tuple[Array, Array, Array]:
        """``Neighbourhood.directions`` of the coefficients behind ``keys``, and their weights.

        Coefficients of one parameter that take each string from the same source are added up.
        """
        sums: dict[tuple[int, Region, int], tuple[Array, Array]] = {}
        for j, key in enumerate(keys):
            terms = coefficients(key, self._scene.ties)
            rows = zip(terms.items(), *self._place.directions(strings, list(terms)), strict=True)
            for ((support, code), weight), source, factor in rows:
                row, column = paulis.split(code, len(support))
                slot = (j, support, row ^ column)
                sums[slot] = (source, weight * factor + (sums[slot][1] if slot in sums else 0))
        acting = {slot: pair for slot, pair in sums.items() if pair[1].any()}
        shape = (len(acting), len(strings))
        return (
            np.array([source for source, _ in acting.values()], np.int64).reshape(shape),
            np.array([factor for _, factor in acting.values()], np.float32).reshape(shape),
            np.eye(len(keys), dtype=np.float32)[[slot[0] for slot in acting]],
        )

    def acting(self, keys: Sequence[Key]) -> list[Key]:
        """See :class:`Evolution`."""
        near = [key for key in keys if not set(key[0]).isdisjoint(self.active)]
        acts: Any = self._directions(self._basis.strings, near)[2].any(axis=0)
        return [key for key, kept in zip(near, acts, strict=True) if kept]

    def _family_order(self, strings: Array, region: Region) -> Array:
        """The order that sorts strings by their part on ``region``, and alike within each part."""
        slots = positions(region, self._observed)
        outside = strings[paulis.gather(strings, slots) == 0]
        inside = paulis.scatter(np.arange(4 ** len(region)), slots)
        return lookup(strings, (inside[:, None] | outside).ravel())

    def slopes(
        self, keys: Sequence[Key], tilted: Collection[int], dense: Sequence[Region], count: int
    ) -> tuple[Slopes, list[Array]]:
        """See :class:`Evolution`."""
        scene, basis = self._scene, self._basis
        if len(dense) == 1:
            basis = basis.take(self._family_order(basis.strings, dense[0]))
        strings, shape = basis.strings, (len(scene.parts), count)
        orders = [self._family_order(strings, r) if len(dense) > 1 else None for r in dense]
        source, factor, owner = self._directions(strings, keys)
        forward = Propagator(basis.matrix, np.float32)
        backward = Propagator(basis.matrix.T.tocsr(), np.float32)
        start, bloch = (
            basis.embed(self._seeds, self._columns),
            self._bloch(basis).astype(np.float32),
        )
        found = Slopes(
            np.zeros((len(keys), *shape), np.float32),
            {q: np.zeros((3, *shape), np.float32) for q in self.active},
            {q: np.zeros((3, *shape), np.float32) for q in tilted},
        )
        blocks = [
            np.empty((count, 2 ** len(r) - 1, len(paulis.all_codes(len(r)))), np.float32)
            for r in dense
        ]

        def fill(step: tuple[int, slice]) -> None:
            time, rows = scene.times[step[0]], step[1]
            nodes, weights = forward.quadrature(time)
            initial = expectations(strings, bloch[rows])
            paths = forward(start, np.append(nodes, time))
            # Axes: (circuit or observable, string, node). The nodes are symmetric about t/2.
            state = np.ascontiguousarray(backward(initial, nodes).transpose(2, 1, 0))
            moved = paths[-2::-1] * weights[:, None, None].astype(np.float32)
            moved, index = np.ascontiguousarray(moved.T), self._index[rows]
            by_key = np.empty((*index.shape, len(source)), np.float32)
            for o in np.unique(index) if len(source) else ():
                circuits, part = np.nonzero(index == o)
                turned = (moved[o][source] * factor[:, :, None]).reshape(len(source), -1)
                by_key[circuits, part] = state[circuits].reshape(len(circuits), -1) @ turned.T
            found.terms[:, :, rows] = (by_key @ owner).T
            self._by_pulses(found, strings, bloch[rows], initial, paths[-1], rows)
            for region, order, block in zip(dense, orders, blocks, strict=True):
                own = index[:, [scene.parts.index(part) for part in subsets(region)]]
                block[rows] = _by_all_terms(len(region), state, moved, own, order)

        nodes = len(forward.quadrature(scene.times[-1])[0])
        size = max([len(strings) * nodes, *(2 * 32 ** len(r) for r in dense)])
        steps = self._slices(count, max(32, 8 * _STEP_ELEMENTS // size))
        with ThreadPoolExecutor(self._threads) as pool:
            list((pool.map if self._threads > 1 else map)(fill, steps))
        return found, blocks

    def _by_pulses(
        self, found: Slopes, strings: Array, bloch: Array, initial: Array, final: Array, rows: slice
    ) -> None:
        """Fill in the derivatives by prepared vectors and measured axes; parities are linear in
        each."""
        index = self._index[rows]
        for q, target in found.prepared.items():
            slot, without = self._scene.qubits.index(q), bloch.copy()
            without[:, slot] = 1
            others, letters = expectations(strings, without), paulis.letter(strings, slot)
            for axis in range(3) if q in self.transverse else (2,):
                own = letters == axis + 1
                target[axis, :, rows] = np.take_along_axis(others[own].T @ final[own], index, 1).T
        values = initial.T @ final if found.measured else final
        for q, target in found.measured.items():
            slot, measured = self._observed.index(q), self._measured[rows]
            holds, blank = paulis.letter(measured, slot) > 0, measured & ~(3 << 2 * slot)
            by_basis = [
                np.take_along_axis(values, lookup(self._seeds, blank | x << 2 * slot), 1) * holds
                for x in (1, 2, 3)
            ]
            target[:, :, rows] = np.tensordot(
                np.linalg.inv(self._scene.axes[slot]), by_basis, 1
            ).transpose(0, 2, 1)


def _by_all_terms(size: int, state: Array, moved: Array, own: Array, order: Array | None) -> Array:
    """(circuits, parities, terms) for one region, whose parities are the observables ``own``."""
    side = 4**size
    transfer = np.empty((*own.shape, side, side), np.float32)
    for whole in np.unique(own[:, -1]):  # the circuits with one basis on the region
        circuits = np.flatnonzero(own[:, -1] == whole)
        left, right = state[circuits], moved[own[circuits[0]]]
        if order is not None:
            left, right = left[:, order], right[:, order]
        both = left.reshape(len(left) * side, -1) @ right.reshape(len(right) * side, -1).T
        transfer[circuits] = both.reshape(len(left), side, -1, side).transpose(0, 2, 1, 3)
    entries, table = _unit_blocks(size)
    gathered = np.take(transfer.reshape(-1, side**2), entries, axis=1).transpose(1, 0, 2)
    result = np.empty((own.size, side, side - 1), np.float32)
    np.matmul(gathered, table, out=result.transpose(1, 0, 2))
    return result.reshape(*own.shape, -1)
