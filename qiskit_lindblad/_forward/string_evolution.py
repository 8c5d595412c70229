"""Parities under any generator, from the Pauli strings that they reach.

Observables evolve in the Heisenberg picture. The derivative by a coefficient is Duhamel's
integral, ∫ ⟨state at t − s| unit term |observable at s⟩ ds.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, partial, reduce
from itertools import pairwise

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
from .string_pulses import Train, alike

EXACT_STRINGS = 4096  # all of six qubits; a basis that closes within so many is used whole
PREDICTION_STRINGS = 16384  # keeps a subsystem of a chain to about a second
_PULSED_STRINGS = 8192  # each circuit with pulses needs an evolution of its own
ROUGH_STRINGS = 3072  # errs by a few thousandths where the full basis is exact
DERIVATIVE_STRINGS = 1024  # slopes only weigh the data, so they may be far rougher
_SMALLEST_AMPLITUDE = 1e-4  # below the shot noise of a hundred million shots
_SMALLEST_FOR_DERIVATIVES = 0.02  # errors are themselves good to about that
_USABLE_ERROR = 0.02  # beyond it, halving the basis no longer estimates the error
_USABLE_FOR_DERIVATIVES = 0.08  # beyond it, steps stop converging
_NODE_ERROR, _ROUGH_NODE_ERROR = 3e-3, 0.15  # for the fastest wave, which has little weight
_ROUNDING = 3e-6  # of single precision, which serves where truncation errs by more
_STEP_ELEMENTS = 2**21  # bounds the memory of one step
_SLOPE_ROOM = 8  # times more for derivatives, whose small batches would repeat much work


@cache
def _unit_blocks(size: int) -> tuple[Array, Array]:
    """For each shift: the transfer-matrix entries that it touches, and its terms' action there."""
    side = 4**size
    table = paulis.action(paulis.all_codes(size), size)[1].reshape(side, side - 1, side)
    shift, string = np.ogrid[:side, :side]
    return (string ^ shift) * side + string, table.transpose(0, 2, 1).astype(np.float32, order="C")


class _EvolvedObservables:
    """The observables ``start`` on one basis, and its evolution in both pictures."""

    def __init__(self, basis: Basis, start: Array, dtype: type, tolerance: float = 0.0) -> None:
        self.strings = basis.strings
        self.start: Array = start.astype(dtype)
        self._matrix, self._tolerance = basis.matrix, tolerance
        self.forward = Propagator(basis.matrix, dtype, tolerance)

    @cached_property
    def backward(self) -> Propagator:
        """The evolution of states."""
        return Propagator(self._matrix.T.tocsr(), self.forward.dtype, self._tolerance)

    def pulsed(self, train: Train, states: Array) -> Array:
        """(circuits, observables): the values after a wait with pulses."""
        return train.walk(self.backward, self.strings, states, train.patterns)[-1].T @ self.start


class StringEvolution:
    """An :class:`Evolution` for any generator. The basis is truncated where it does not close."""

    def __init__(self, scene: Scene, groups: Array, threads: int = 1, rough: bool = False) -> None:
        """Truncation errors are averaged over the circuits of each of ``groups``.

        ``rough`` truncates sooner, for a fit that is still far off.
        """
        most = PREDICTION_STRINGS if scene.echoes is None else _PULSED_STRINGS
        self._most = ROUGH_STRINGS if rough else most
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
        first, tolerance = bases[0], 0.0 if dtype is np.float64 else _ROUNDING
        readers = [
            _EvolvedObservables(b, b.embed(self._seeds, self._columns), dtype, tolerance)
            for b in bases
        ]
        paths = [reader.forward(reader.start, self._scene.times) for reader in readers]
        values = np.empty((len(bases), *self._index.shape))
        bloch: Array = self._bloch(first).astype(dtype)
        for j, rows, train in self._batches(first, len(self._index), lambda train: 1):
            state = expectations(first.strings, bloch[rows])
            for target, reader, path in zip(values, readers, paths, strict=True):
                own = state[: len(reader.strings)]
                every = reader.pulsed(train, own) if train else own.T @ path[j]
                target[rows] = np.take_along_axis(every, self._index[rows], 1)
        return values

    def _batches(
        self, basis: Basis, stop: int, vectors: Callable[[Train], int]
    ) -> Iterator[tuple[int, Array, Train]]:
        """Circuits below ``stop`` that share a delay and the moments of their pulses.

        A batch comes with its delay's index. It fits in memory if each circuit needs ``vectors``.
        """
        echoes, times = self._scene.echoes, self._scene.times
        if echoes is None:
            echoes = np.zeros((stop, len(self._scene.qubits)), np.uint16)
        echoes = (echoes * np.isin(self._scene.qubits, self._place.active(basis.strings)))[:stop]
        for j, (first, last) in enumerate(pairwise(self._starts.clip(max=stop))):
            for same in alike(echoes[first:last]):
                whole = Train(echoes[first + same], times[j])
                step = max(1, _STEP_ELEMENTS // (len(basis.strings) * vectors(whole)))
                for rows in np.split(first + same, range(step, len(same), step)):
                    yield j, rows, whole if len(same) <= step else Train(echoes[rows], times[j])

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
        near = [k for k in keys if not set(k[0]).isdisjoint(self.active)]
        strings = self._basis.strings
        entries = np.diff(self._directions(strings, near).indptr[:: len(strings)])
        return [key for key, count in zip(near, entries, strict=True) if count]

    def _family_order(self, strings: Array, region: Region) -> Array:
        """The order that sorts strings by their part on ``region``, and alike within each part."""
        places = positions(region, self._observed)
        outside = strings[paulis.gather(strings, places) == 0]
        inside = paulis.scatter(np.arange(4 ** len(region)), places)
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
        reader = _EvolvedObservables(basis, basis.embed(self._seeds, self._columns), np.float32)
        quadrature = cache(partial(reader.forward.quadrature, error=self._node_error))
        bloch = self._bloch(basis).astype(np.float32)
        found = Slopes(
            np.zeros((len(keys), *shape), np.float32),
            {q: np.zeros((3, *shape), np.float32) for q in self.active},
            {q: np.zeros((3, *shape), np.float32) for q in tilted},
        )
        blocks = [
            np.empty((count, 2 ** len(r) - 1, len(paulis.all_codes(len(r)))), np.float32)
            for r in dense
        ]

        def fill(batch: tuple[int, Array, Train]) -> None:
            _, rows, train = batch
            # A column is an observable with the pulses that it meets.
            wanted = train.patterns[:, None] * len(self._seeds) + self._index[rows]
            columns, index = np.unique(wanted, return_inverse=True)
            patterns, seeds = np.divmod(columns, len(self._seeds))
            index, initial = index.reshape(wanted.shape), expectations(strings, bloch[rows])
            paths = train.walk(
                reader.forward, strings, reader.start[:, seeds], patterns, quadrature
            )
            states = train.walk(reader.backward, strings, initial, train.patterns, quadrature)
            # Axes: (circuit or column, string, node). The nodes are symmetric about t/2.
            state = np.ascontiguousarray(states[:-1].T)
            weights = train.weights(quadrature).astype(np.float32)
            moved = np.ascontiguousarray((paths[-2::-1] * weights[:, None, None]).T)
            if keys:
                found.terms[:, :, rows] = _by_keys(directions, state, moved, index).T
            self._by_preparation(found, strings, bloch[rows], paths[-1], index, rows)
            self._by_axes(found, states[-1].T @ reader.start, rows)
            for region, order, block in zip(dense, orders, blocks, strict=True):
                own = index[:, [scene.parts.index(part) for part in subsets(region)]]
                block[rows] = _by_all_terms(len(region), state, moved, own, order)

        transfer = max((2 * 32 ** len(r) for r in dense), default=0) // len(strings)

        def vectors(train: Train) -> int:
            paths = len(train.weights(quadrature)) * (1 + len(scene.parts) * bool(train))
            return -(-max(paths, transfer) // _SLOPE_ROOM)

        with ThreadPoolExecutor(self._threads) as pool:
            list(
                (pool.map if self._threads > 1 else map)(fill, self._batches(basis, count, vectors))
            )
        return found, blocks

    def _by_preparation(
        self, found: Slopes, strings: Array, bloch: Array, final: Array, index: Array, rows: Array
    ) -> None:
        """Fill in the derivatives by prepared vectors; parities are linear in each."""
        for q, target in found.prepared.items():
            place, without = self._scene.qubits.index(q), bloch.copy()
            without[:, place] = 1
            others, letters = expectations(strings, without), paulis.letter(strings, place)
            for axis in range(3) if q in self.transverse else (2,):
                own = letters == axis + 1
                target[axis][:, rows] = np.take_along_axis(others[own].T @ final[own], index, 1).T

    def _by_axes(self, found: Slopes, values: Array, rows: Array) -> None:
        """Likewise by measured axes, from the ``values`` of all observables."""
        for q, target in found.measured.items():
            place, measured = self._observed.index(q), self._measured[rows]
            holds, blank = paulis.letter(measured, place) > 0, measured & ~(3 << 2 * place)
            by_basis = [
                np.take_along_axis(values, lookup(self._seeds, blank | x << 2 * place), 1) * holds
                for x in (1, 2, 3)
            ]
            target[:, :, rows] = np.tensordot(
                np.linalg.inv(self._scene.axes[place]), by_basis, 1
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
        left, right = _reordered(state, circuits, order), _reordered(moved, own[circuits[0]], order)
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
