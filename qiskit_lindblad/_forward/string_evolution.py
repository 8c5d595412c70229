"""Parities under any generator, from the Pauli strings that they reach.

Observables evolve in the Heisenberg picture. The derivative by a coefficient is Duhamel's
integral, ∫ ⟨state at t − s| unit term |observable at s⟩ ds.
"""

from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, reduce

import numpy as np
from scipy import linalg, sparse

from .._algebra import paulis
from .._algebra.paulis import Array
from .._algebra.regions import Region, positions, subsets
from .._algebra.terms import Key
from .._core.dynamics.evolution import Propagator
from .._core.dynamics.neighbourhood import Basis, Neighbourhood, expectations, lookup
from .evolution import Scene, Slopes
from .parameters import coefficients, generator

EXACT_STRINGS = 4096  # all of six qubits; a basis that closes within so many is used whole
PREDICTION_STRINGS = 16384  # keeps a patch of a chain to about a second
ROUGH_STRINGS = 3072  # errs by a few thousandths where the full basis is exact
DERIVATIVE_STRINGS = 1024  # slopes only weigh the data, so they may be far rougher
_SMALLEST_AMPLITUDE = 1e-4  # below the shot noise of a hundred million shots
_SMALLEST_FOR_DERIVATIVES = 0.02  # errors are themselves good to about that
_USABLE_ERROR = 0.02  # beyond it, halving the basis no longer estimates the error
_USABLE_FOR_DERIVATIVES = 0.08  # beyond it, steps stop converging
_NODE_ERROR, _ROUGH_NODE_ERROR = 3e-3, 0.15  # for the fastest wave, which has little weight
_ROUNDING = 3e-6  # of single precision, which serves where truncation errs by more
_STEP_ELEMENTS = 2**21  # bounds the memory of one step


@cache
def _unit_blocks(size: int) -> tuple[Array, Array]:
    """For each shift: the transfer-matrix entries that it touches, and its terms' action there."""
    side = 4**size
    table = paulis.action(paulis.all_codes(size), size)[1].reshape(side, side - 1, side)
    shift, string = np.ogrid[:side, :side]
    return (string ^ shift) * side + string, table.transpose(0, 2, 1).astype(np.float32, order="C")


class StringEvolution:
    """An :class:`Evolution` for any generator. The basis is truncated where it does not close."""

    def __init__(self, scene: Scene, groups: Array, threads: int = 1, rough: bool = False) -> None:
        """Truncation errors are averaged over the circuits of each of ``groups``.

        ``rough`` truncates sooner, for a fit that is still far off.
        """
        self._most = ROUGH_STRINGS if rough else PREDICTION_STRINGS
        self._node_error = _ROUGH_NODE_ERROR if rough else _NODE_ERROR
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

    def _values(self, *bases: Basis, dtype: type = np.float64) -> Array:
        """(bases, circuits, parts). Each basis must start the first one."""
        times, first = self._scene.times, bases[0]
        tolerance = 0.0 if dtype is np.float64 else _ROUNDING
        paths = [
            Propagator(b.matrix, dtype, tolerance)(b.embed(self._seeds, self._columns), times)
            for b in bases
        ]
        values = np.empty((len(bases), *self._index.shape))
        bloch: Array = self._bloch(first).astype(dtype)
        for j, rows in self._slices(len(self._index), max(1, _STEP_ELEMENTS // len(first.strings))):
            state = expectations(first.strings, bloch[rows])
            for target, path in zip(values, paths, strict=True):
                every = state[: path.shape[1]].T @ path[j]
                target[rows] = np.take_along_axis(every, self._index[rows], 1)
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
            self._basis, self.values = exact, self._values(exact)[0]
            self.strings = len(exact.strings)
            return
        start = np.eye(len(self._seeds))
        large, amplitude = self._place.grow(
            self._seeds, start, core, times[-1], self._most, _SMALLEST_AMPLITUDE
        )
        self.strings = len(large.strings)
        families = np.count_nonzero(amplitude > _SMALLEST_FOR_DERIVATIVES)
        size = min(families * 4**core, max(DERIVATIVE_STRINGS, 32 * 4**core))
        self._basis = large.take(np.arange(size))
        half = large.take(np.arange((len(amplitude) + 1) // 2 * 4**core))
        dtype = np.float32 if large.leak > _SMALLEST_AMPLITUDE else np.float64
        self.values, coarse, halved = self._values(large, self._basis, half, dtype=dtype)
        if not large.closed:
            share = times[self._scene.which] / times[-1]
            floor = min(large.leak, _SMALLEST_AMPLITUDE) * share**2
            estimate = self._distance(halved) + large.lost * share
            self.truncation = np.minimum(estimate, large.leak) + floor
        fine = (self.truncation < _USABLE_ERROR) & (
            self._distance(coarse) < _USABLE_FOR_DERIVATIVES
        )
        self.usable = max(int(np.count_nonzero(fine)), int(self._starts[min(2, len(times))]))

    def _distance(self, other: Array) -> Array:
        """For each circuit, the largest RMS difference from ``other`` values up to its delay."""
        squares = ((other - self.values) ** 2).mean(axis=1)
        by_delay = np.bincount(self._groups, squares) / np.bincount(self._groups).clip(min=1)
        return np.sqrt(np.maximum.accumulate(by_delay))[self._groups]

    def _directions(self, strings: Array, keys: Sequence[Key]) -> sparse.csr_array:
        """The generator's derivative by each key, one below the other."""
        weights = [coefficients(key, self._scene.ties) for key in keys]
        terms = list(dict.fromkeys(term for own in weights for term in own))
        source, factor = self._place.directions(strings, terms)
        place, size = {term: j for j, term in enumerate(terms)}, len(strings)
        entries = [(j, place[term], w) for j, own in enumerate(weights) for term, w in own.items()]
        key, term, weight = np.array(entries).reshape(-1, 3).T
        term = term.astype(int)
        values = factor[term] * weight[:, None].astype(np.float32)
        entry, string = np.nonzero(values)
        where = key.astype(int)[entry] * size + string, source[term[entry], string]
        matrix = sparse.csr_array((values[entry, string], where), (len(keys) * size, size))
        matrix.eliminate_zeros()
        return matrix

    def acting(self, keys: Sequence[Key]) -> list[Key]:
        """See :class:`Evolution`."""
        near, strings = (
            [k for k in keys if not set(k[0]).isdisjoint(self.active)],
            self._basis.strings,
        )
        entries = np.diff(self._directions(strings, near).indptr[:: len(strings)])
        return [key for key, count in zip(near, entries, strict=True) if count]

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
        directions = self._directions(strings, keys)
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
            nodes, weights = forward.quadrature(time, self._node_error)
            initial = expectations(strings, bloch[rows])
            paths = forward(start, np.append(nodes, time))
            # Axes: (circuit or observable, string, node). The nodes are symmetric about t/2.
            state = np.ascontiguousarray(backward(initial, nodes).transpose(2, 1, 0))
            moved = paths[-2::-1] * weights[:, None, None].astype(np.float32)
            moved, index = np.ascontiguousarray(moved.T), self._index[rows]
            if keys:
                found.terms[:, :, rows] = _by_keys(directions, state, moved, index).T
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


def _by_keys(directions: sparse.csr_array, state: Array, moved: Array, index: Array) -> Array:
    """(circuits, parities, keys), where ``index`` has the observable of each parity."""
    count = directions.shape[0] // directions.shape[1]
    result, flat = np.empty((*index.shape, count), np.float32), state.reshape(len(state), -1)
    for observable in np.unique(index):
        circuits, part = np.nonzero(index == observable)
        turned = (directions @ moved[observable]).reshape(count, -1)
        result[circuits, part] = flat[circuits] @ turned.T
    return result


def _by_all_terms(size: int, state: Array, moved: Array, own: Array, order: Array | None) -> Array:
    """(circuits, parities, terms) for one region, whose parities are the observables ``own``."""
    side = 4**size
    transfer = np.empty((*own.shape, side, side), np.float32)
    for whole in np.unique(own[:, -1]):  # the circuits with one basis on the region
        circuits = np.flatnonzero(own[:, -1] == whole)
        left, right = (
            _reordered(*pair, order) for pair in ((state, circuits), (moved, own[circuits[0]]))
        )
        both = left.reshape(len(left) * side, -1) @ right.reshape(len(right) * side, -1).T
        transfer[circuits] = both.reshape(len(left), side, -1, side).transpose(0, 2, 1, 3)
    entries, table = _unit_blocks(size)
    gathered = np.take(transfer.reshape(-1, side**2), entries, axis=1).transpose(1, 0, 2)
    result = np.empty((own.size, side, side - 1), np.float32)
    np.matmul(gathered, table, out=result.transpose(1, 0, 2))
    return result.reshape(*own.shape, -1)


def _reordered(paths: Array, rows: Array, order: Array | None) -> Array:
    """Some rows of (rows, strings, nodes), with the strings in ``order``, in a single copy."""
    if order is None:
        return paths[rows]
    return np.take(paths.reshape(-1, paths.shape[2]), rows[:, None] * len(order) + order, axis=0)
