"""What a model predicts for a patch's parities, and how that changes with each parameter.

Observables evolve in the Heisenberg picture, on the strings that they reach. The derivative by a
coefficient is Duhamel's integral, ∫ ⟨state at t − s| unit term |observable at s⟩ ds.
"""

from collections.abc import Collection, Iterator
from functools import cache

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, positions, subsets
from ..._algebra.terms import Key
from ..._core import settings
from ..._core.evolution import Propagator
from ..._core.neighbourhood import Basis, Neighbourhood, expectations, lookup
from .. import readout
from .problem import PREP, Patch, generator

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


class Response:
    """Predictions and derivatives for every parity of a patch, before readout error.

    Attributes:
        values: (circuits, parities).
        truncation: For each circuit, the estimated RMS error that truncation causes at its delay.
        usable: The number of circuits, from the shortest delay on, that the basis can follow.
        keys: The parameters of the last axis of :meth:`derivatives`' first result.
    """

    def __init__(self, patch: Patch, extra: Collection[Key] = ()) -> None:
        self.patch = patch
        self.core = patch.qubits[: patch.bases.shape[1]]
        self.parts = sorted({part for item in patch.observed for part in subsets(item.region)})
        spelled = (patch.bases.astype(np.int64) + 1) << (2 * np.arange(len(self.core)))
        measured = np.column_stack(
            [spelled[:, positions(p, self.core)].sum(axis=1) for p in self.parts]
        )
        self.seeds, index = np.unique(measured, return_inverse=True)
        self.observable = index.reshape(measured.shape)
        self.times, self.starts = np.unique(patch.delays, return_index=True)
        self.starts = np.append(self.starts, len(patch.delays))
        self.prep = np.array([patch.parameters.get(((q,), PREP), 1.0) for q in patch.qubits])
        self.place = Neighbourhood(generator(patch.parameters), patch.qubits)
        self._predict()
        self._prepare_derivatives(extra)

    def _bloch(self, basis: Basis) -> Array:
        """The prepared states of the qubits up to the last that a basis reaches."""
        used = (int(basis.strings.max()).bit_length() + 1) // 2
        bloch = settings.BLOCH[self.patch.preps[:, :used]]
        bloch[:, :, 1:] *= self.prep[:used, None]
        return bloch

    def _values(self, basis: Basis) -> Array:
        paths = Propagator(basis.matrix)(basis.embed(self.seeds), self.times)
        values, bloch = np.empty(self.observable.shape), self._bloch(basis)
        step = max(1, _STEP_ELEMENTS // len(basis.strings))
        for j, rows in self._slices(len(values), step):
            state = expectations(basis.strings, bloch[rows])
            values[rows] = np.take_along_axis(state.T @ paths[j], self.observable[rows], 1)
        return values

    def _slices(self, stop: int, step: int) -> Iterator[tuple[int, slice]]:
        """Runs of at most ``step`` circuits that share a delay, with that delay's index."""
        for j, (first, last) in enumerate(zip(self.starts[:-1], self.starts[1:], strict=True)):
            for start in range(first, min(last, stop), step):
                yield j, slice(start, min(start + step, last))

    def _predict(self) -> None:
        core, count = self.patch.core, len(self.patch.delays)
        self.truncation, self.usable = np.zeros(count), count
        exact = self.place.closure(self.seeds, core, EXACT_STRINGS)
        if exact is not None:
            self.basis, self.values = exact, self._values(exact)
            return
        start = np.eye(len(self.seeds))
        large, amplitude = self.place.grow(
            self.seeds, start, core, self.times[-1], PREDICTION_STRINGS, _SMALLEST_AMPLITUDE
        )
        families = np.count_nonzero(amplitude > _SMALLEST_FOR_DERIVATIVES)
        size = min(families * 4**core, max(DERIVATIVE_STRINGS, 32 * 4**core))
        self.basis, self.values = large.take(np.arange(size)), self._values(large)
        groups = self.patch.groups

        def distance(basis: Basis) -> Array:
            squares = ((self._values(basis) - self.values) ** 2).mean(axis=1)
            by_delay = np.bincount(groups, squares) / np.bincount(groups)
            return np.sqrt(np.maximum.accumulate(by_delay))[groups]

        if not large.closed:
            half = large.take(np.arange((len(amplitude) + 1) // 2 * 4**core))
            share = self.patch.delays / self.times[-1]
            floor = min(large.leak, _SMALLEST_AMPLITUDE) * share**2
            self.truncation = np.minimum(distance(half) + large.lost * share, large.leak) + floor
        fine = (self.truncation < _USABLE_ERROR) & (distance(self.basis) < _USABLE_FOR_DERIVATIVES)
        self.usable = max(int(np.count_nonzero(fine)), int(self.starts[min(2, len(self.times))]))

    def _prepare_derivatives(self, extra: Collection[Key]) -> None:
        patch, strings = self.patch, self.basis.strings
        alone = patch.observed[0] if len(patch.observed) == 1 else None
        if alone and alone.full:
            self.basis = self.basis.take(self._family_order(alone.region))
            strings = self.basis.strings
        self._orders = [
            None if alone else self._family_order(item.region) for item in patch.observed
        ]
        active = self.place.active(strings)
        covered = set(alone.region) if alone and alone.full else set()
        near = (k for k in patch.parameters if k[1] >= 0 and not set(k[0]).isdisjoint(active))
        keys = sorted({key for key in near if not covered.issuperset(key[0])} | set(extra))
        source, factor = self.place.directions(strings, keys)
        acts = factor.any(axis=1) | np.array([key in extra for key in keys], bool)
        self._source, self._factor = source[acts], factor[acts][:, :, None]
        self.keys = [key for key, kept in zip(keys, acts, strict=True) if kept]
        self.keys += [((q,), PREP) for q in active]
        slots = np.array(positions(active, patch.qubits))
        self._prep_mask = (paulis.letter(strings[:, None], slots) != 0) / self.prep[slots]

        forward = Propagator(self.basis.matrix, np.float32)
        self._backward = Propagator(self.basis.matrix.T.tocsr(), np.float32)
        self._forward, self._start = forward, self.basis.embed(self.seeds)
        self._prepared = self._bloch(self.basis).astype(np.float32)

    def _family_order(self, region: Region) -> Array:
        """The order that sorts strings by their part on ``region``, and alike within each part."""
        strings, slots = self.basis.strings, positions(region, self.core)
        outside = strings[paulis.gather(strings, slots) == 0]
        inside = paulis.scatter(np.arange(4 ** len(region)), slots)
        return lookup(strings, (inside[:, None] | outside).ravel())

    def steps(self) -> list[tuple[int, slice]]:
        """The pieces in which :meth:`derivatives` covers the usable circuits."""
        nodes = len(self._forward.quadrature(self.times[-1])[0])
        size = max(
            len(self.basis.strings) * nodes,
            *(2 * 32 ** len(o.region) * o.full for o in self.patch.observed),
        )
        return list(self._slices(self.usable, max(32, 8 * _STEP_ELEMENTS // size)))

    def derivatives(self, delay: int, rows: slice) -> tuple[Array, list[Array | None]]:
        """Derivatives for circuits that share a delay.

        Returns:
            Those by ``keys``, of shape (circuits, parities, keys). Then, for each full region,
            those of its own parities by all its terms, in the order of ``all_codes``.
        """
        time, size = self.times[delay], len(self.basis.strings)
        nodes, weights = self._forward.quadrature(time)
        initial = expectations(self.basis.strings, self._prepared[rows])
        paths = self._forward(self._start, np.append(nodes, time))
        # Axes: (circuit or observable, string, node). The nodes are symmetric about t/2.
        state = np.ascontiguousarray(self._backward(initial, nodes).transpose(2, 1, 0))
        moved = np.ascontiguousarray((paths[-2::-1] * weights[:, None, None].astype(np.float32)).T)
        index, count = self.observable[rows], len(self._source)

        by_key = np.empty((*index.shape, len(self.keys)), np.float32)
        for o in np.unique(index):
            circuits, part = np.nonzero(index == o)
            turned = (moved[o][self._source] * self._factor).reshape(count, size * len(nodes))
            by_key[circuits, part, :count] = state[circuits].reshape(len(circuits), -1) @ turned.T
            shrunk = (self._prep_mask * paths[-1][:, o, None]).astype(np.float32)
            by_key[circuits, part, count:] = initial[:, circuits].T @ shrunk

        dense: list[Array | None] = []
        for item, order in zip(self.patch.observed, self._orders, strict=True):
            if not item.full:
                dense.append(None)
                continue
            own = index[:, self.columns(item.region)]
            side = 4 ** len(item.region)
            transfer = np.empty((*own.shape, side, side), np.float32)
            for whole in np.unique(own[:, -1]):  # the circuits with one basis on the region
                circuits = np.flatnonzero(own[:, -1] == whole)
                left, right = state[circuits], moved[own[circuits[0]]]
                if order is not None:
                    left, right = left[:, order], right[:, order]
                product = (
                    left.reshape(len(left) * side, -1) @ right.reshape(len(right) * side, -1).T
                )
                transfer[circuits] = product.reshape(len(left), side, -1, side).transpose(
                    0, 2, 1, 3
                )
            entries, table = _unit_blocks(len(item.region))
            gathered = np.take(transfer.reshape(-1, side**2), entries, axis=1).transpose(1, 0, 2)
            result = np.empty((own.size, side, side - 1), np.float32)
            np.matmul(gathered, table, out=result.transpose(1, 0, 2))
            dense.append(result.reshape(*own.shape, -1))
        return by_key, dense

    def columns(self, region: Region) -> list[int]:
        """The parities of a region, in the order of ``subsets``."""
        return [self.parts.index(part) for part in subsets(region)]

    def with_identity(self, region: Region) -> Array:
        """A region's predicted parities, after a column of ones for the empty subset."""
        ones = np.ones((len(self.values), len(readout.masks(len(region)))))
        ones[:, 1:] = self.values[:, self.columns(region)]
        return ones
