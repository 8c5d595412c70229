"""The derivatives by every term of one or two qubits, about a model of idling transmons.

On the basis 1, Z, X + iY and X − iY of each qubit, Duhamel's integral for a unit term K is

    ∫ Σ P(t, s)[o, v] · K[v, u] · P(s, 0)[u, w] · start[w] · N(s) · F(s) ds.

P evolves the region alone. N is a product over the neighbours, linear in the Z value that each
was prepared with, and F is the average over slow noise. Both depend only on the coherence orders
before and after s. So the integral is taken once for each wait, and not for each circuit.

Echo pulses give K a sign in each segment. A pulse that turns too far is an h[X] at one instant.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Array
from ..._algebra.regions import Region, positions, subsets
from ..._core.dynamics.evolution import gauss_legendre
from .. import populations
from ..gates.space import unit_generators
from ..parameters import COVARIANCE
from .idle_model import IdleModel, Timing

_LADDER = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1j, 0], [0, 1, -1j, 0]])
_MEMBERS = {0: (0, 1), 1: (2,), -1: (3,)}  # the basis elements of each coherence order
_TABLE_ELEMENTS = 2**20
_ENDS = np.array([0.0, 1.0])
Order = tuple[int, ...]


@cache
def _members(order: Order) -> list[int]:
    """The basis elements with these coherence orders, the first qubit slowest."""
    choices = product(*(_MEMBERS[c] for c in order))
    return [sum(x * 4**j for j, x in enumerate(choice)) for choice in choices]


@cache
def _layout(size: int) -> tuple[list[Order], Array, Array, Array]:
    """The orders, then for each entry of P that is not zero its order, its row and its column."""
    orders = list(product((0, 1, -1), repeat=size))
    entries = [(j, u, w) for j, o in enumerate(orders) for u in _members(o) for w in _members(o)]
    order_of, rows, columns = np.array(entries).T
    return orders, order_of, rows, columns


@cache
def _unit_terms(order: Order) -> Array:
    """K from each entry of P to the elements of one order, for interleaved real and imaginary
    parts: shape (2 · elements · entries, terms)."""
    size = len(order)
    transfer = unit_generators(paulis.all_codes(size), size)
    change = reduce(np.kron, [_LADDER] * size)
    units = (change @ transfer @ np.linalg.inv(change))[:, _members(order)][..., _layout(size)[2]]
    parts = np.stack([units.real, -units.imag], axis=-1).reshape(len(units), -1)
    return parts.T.astype(np.float32, order="C")


@cache
def _toggled_terms(order: Order, flipped: int) -> Array:
    """:func:`_unit_terms`, after a pulse on each qubit of the bit mask ``flipped``."""
    size = len(order)
    row, column = paulis.split(paulis.all_codes(size), size)
    odd = sum((paulis.letter(row ^ column, j) >> 1) * (flipped >> j & 1) for j in range(size))
    return _unit_terms(order) * np.asarray(1 - 2 * (odd & 1), np.float32)


@cache
def _rotations(order: Order, place: int) -> Array:
    """Like :func:`_unit_terms`, with a column for each qubit, of which one is a radian about X."""
    size = len(order)
    own = paulis.all_codes(size) == paulis.join(1 << 2 * place, 0, size)
    return _unit_terms(order)[:, own] * np.eye(size, dtype=np.float32)[place] / 2


@cache
def _waves(size: int) -> list[tuple[int, Order, int]]:
    """Each parity's index with an order that it holds, and the element that it observes there."""
    found = []
    for (j, part), order in product(enumerate(subsets(tuple(range(size)))), _layout(size)[0]):
        coherent = [k for k, c in enumerate(order) if c]
        if set(coherent) <= set(part) and (not coherent or order[coherent[0]] == 1):
            element = sum(4**k * (_MEMBERS[c][0] if c else k in part) for k, c in enumerate(order))
            found.append((j, order, _members(order).index(element)))
    return found


class _Split:
    """The evolution before and after each node of some waits.

    The last axes of its arrays are (waits, nodes), with the nodes of one segment after another.
    """

    def __init__(self, model: IdleModel, region: Region, timing: Timing, nodes: Array) -> None:
        """``nodes`` are shares of a segment, symmetric about its middle."""
        self._model, self._region, self._timing = model, region, timing
        self._partial = timing.lengths[:, :, None] * nodes
        self.shape = (len(timing.lengths), self._partial[0].size)
        self._populations: dict[tuple[int, Order], Array] = {}

    def _time(self, *qubits: int) -> Array:
        """(before or after, ...): the integral of the product of the signs of ``qubits``."""
        timing = self._timing
        signs = reduce(np.multiply, (timing.signs[q] for q in qubits), np.ones_like(timing.lengths))
        steps = signs * timing.lengths
        early = (steps.cumsum(axis=1) - steps)[:, :, None] + signs[:, :, None] * self._partial
        early = early.reshape(self.shape)
        return np.array([early, steps.sum(axis=1)[:, None] - early])

    def population(self, qubit: int, order: Order) -> Array:
        """(before or after, 2, 2, ...): see :mod:`populations`."""
        near = self._model.neighbours(qubit)
        felt = tuple(c * (q in near) for q, c in zip(self._region, order, strict=True))
        if (qubit, felt) not in self._populations:
            self._populations[qubit, felt] = self._follow(qubit, felt)
        return self._populations[qubit, felt]

    def _follow(self, qubit: int, order: Order) -> Array:
        if next((c for c in order if c), 1) < 0:
            return self.population(qubit, tuple(-c for c in order)).conj()
        model, timing = self._model, self._timing
        rate = model.phase_rate(qubit, dict(zip(self._region, order, strict=True)), timing)
        spans = np.dstack([self._partial, timing.lengths])
        own = populations.population(rate[:, :, None], *model.rates(qubit), spans)
        own = populations.toggle(own, timing.signs[qubit][:, :, None]).astype(np.complex64)
        both = np.array([own[..., :-1], own[..., -2::-1]])
        first, last = own[..., 0, -1:], own[..., -1, -1:]
        for j in range(1, spans.shape[1]):
            both[0, ..., j, :] = populations.product(both[0, ..., j, :], first)
            both[1, ..., -1 - j, :] = populations.product(last, both[1, ..., -1 - j, :])
            first = populations.product(own[..., j, -1:], first)
            last = populations.product(last, own[..., -1 - j, -1:])
        return both.reshape(2, 2, 2, *self.shape)

    def blocks(self) -> dict[Order, Array]:
        """P among the elements of each order: (before or after, elements, elements, ...)."""
        model, region, found = self._model, self._region, {}
        time, overlap = self._time(), self._time(*region)
        ahead = {
            q: np.exp(1j * model.turning(q) * self._time(q) - model.fading(q) * time)
            for q in region
        }
        for order in _layout(len(region))[0]:
            block = np.ones((2, 1, 1, *self.shape), np.complex64)
            if len(order) == 2 and all(order):
                block *= model.correlated(region, order[0] * order[1] * overlap)[:, None, None]
            for q, c in zip(region, order, strict=True):
                if c:
                    block *= (ahead[q] if c > 0 else ahead[q].conj())[:, None, None]
                else:
                    both = block[:, :, None, :, None] * self.population(q, order)[:, None, :, None]
                    block = both.reshape(2, 2 * block.shape[1], -1, *self.shape)
            found[order] = block
        return found

    def slow_noise(self, after: Order) -> Array:
        """F: (orders before, ...)."""
        model, region = self._model, self._region
        before = np.array(_layout(len(region))[0]).T
        factor, spent = np.ones((before.shape[1], *self.shape), np.complex64), []
        for q, earlier, later in zip(region, before, after, strict=True):
            early, late = self._time(q)
            own = np.array([0, 1, -1])[:, None, None] * early + later * late
            spent.append(own[earlier])
            if noise := model.noise(q):
                factor *= noise.kept(own)[earlier]
        if (region, COVARIANCE) in model.parameters:
            factor *= model.common(region, spent[0] * spent[1])
        return factor


@dataclass
class Response:
    """How a region's parities respond to what is inserted into their waits.

    Attributes:
        model: The rates.
        region: One or two qubits.
        timing: The waits.
        prepared: Each qubit's Bloch vectors, without the slow noise that holds for a shot.
        axes: The measured axes of the region's qubits, in the toggled frame.
    """

    model: IdleModel
    region: Region
    timing: Timing
    prepared: Mapping[int, Array]
    axes: Mapping[int, Array]

    def to_terms(self) -> Array:
        """(circuits, parities, terms), with the terms in the order of ``all_codes``."""
        size, pulsed = len(self.region), self._pulsed([*self.region, *self._outside])
        shape = (len(pulsed), 2**size - 1, len(paulis.all_codes(size)))
        result = np.zeros(shape, np.float32)
        for rows in filter(len, (np.flatnonzero(~pulsed), np.flatnonzero(pulsed))):
            timing = self._timing_of(rows)
            nodes, weights = gauss_legendre(self._speed * timing.lengths.max())
            masks = sum((timing.signs[q] < 0) << j for j, q in enumerate(self.region))
            kinds = np.unique(masks)
            shares = (masks == kinds[:, None, None]) * timing.lengths
            found = self._integrals(rows, timing, nodes, shares[..., None] * weights)
            for k, j, order, chosen, mixed in found:
                result[chosen, j] += mixed @ _toggled_terms(order, int(kinds[k]))
        return result

    def to_rotations(self) -> Array:
        """(circuits, parities, qubits): by the angle by which each qubit's pulses turn too far."""
        size, rows = len(self.region), np.flatnonzero(self._pulsed(self.region))
        result = np.zeros((len(self.timing.index), 2**size - 1, size), np.float32)
        if len(rows):
            timing = self._timing_of(rows)
            starts = np.array([np.diff(timing.signs[q], prepend=1) != 0 for q in self.region])
            found = self._integrals(rows, timing, _ENDS, starts[..., None] * (1 - _ENDS))
            for k, j, order, chosen, mixed in found:
                result[chosen, j] += mixed @ _rotations(order, k)
        return result

    @property
    def _outside(self) -> list[int]:
        near = {p for q in self.region for p in self.model.neighbours(q)}
        return sorted(near.difference(self.region))

    @property
    def _speed(self) -> float:
        """A bound on the rate at which anything in the integrand turns or decays."""
        model, total = self.model, 0.0
        for q in self.region:
            noise, near = model.noise(q), model.neighbours(q)
            total += np.hypot(model.fading(q), model.turning(q)) + noise.splitting
            total += np.sqrt(abs(noise.variance - noise.splitting**2))
            total += sum(abs(h) * (1 if p in self.region else 2) for p, h in near.items())
        return total

    def _pulsed(self, qubits: Region | list[int]) -> Array:
        timing = self.timing
        return np.any([(timing.signs[q] < 0).any(axis=1) for q in qubits], axis=0)[timing.index]

    def _timing_of(self, rows: Array) -> Timing:
        """The waits of some circuits: one for each, if sharing them would save nothing."""
        timing, outside = self.timing.circuits(rows), self._outside
        if len(timing.lengths) * 2 ** len(outside) > 2 * len(rows):
            return timing.waits(timing.index)
        return timing

    def _integrals(
        self, rows: Array, timing: Timing, nodes: Array, weights: Array
    ) -> Iterator[tuple[int, int, Order, Array, Array]]:
        """The integrals without K, under each of ``weights``: (kinds, waits, segments, nodes).

        Yields a kind, a parity, its coherence order, the circuits, and their interleaved real and
        imaginary parts of elements v · entries (u, w).
        """
        size, outside = len(self.region), self._outside
        values = np.array([self.prepared[p][rows, 2] for p in outside], np.float32)
        shared, patterns = len(timing.lengths) < len(rows), np.ones((len(rows), 1), np.float32)
        for z in values if shared else ():
            patterns = np.hstack([patterns, patterns * z[:, None]])
        start, seen = self._start(rows), self._seen(rows)
        step = max(1, _TABLE_ELEMENTS // (weights[0, 0].size * patterns.shape[1] * start.shape[1]))
        by_wait = np.argsort(timing.index, kind="stable")
        for first in range(0, len(timing.lengths), step):
            waits = slice(first, first + step)
            own = by_wait[slice(*np.searchsorted(timing.index[by_wait], [first, first + step]))]
            split = _Split(self.model, self.region, timing.waits(waits), nodes)
            known = None if shared else values.reshape(len(outside), len(rows))[:, own]
            tables = self._tables(split, weights[:, waits].reshape(-1, *split.shape), known)
            for (j, order, _), weight, table in zip(_waves(size), seen, tables, strict=True):
                for k, counts in enumerate(np.asarray(weights.any(axis=(2, 3)))):
                    chosen = own[(weight[own] != 0) & counts[timing.index[own]]]
                    mixed = _mix(table[:, :, k], timing.index[chosen] - first, patterns[chosen])
                    shape = (len(chosen), len(_members(order)), start.shape[1])
                    by_element = mixed.view(np.complex64).reshape(shape)
                    by_element *= (start[chosen] * weight[chosen, None])[:, None]
                    yield k, j, order, rows[chosen], mixed

    def _start(self, rows: Array) -> Array:
        """(circuits, entries of P): the prepared element that each entry takes."""
        start = np.ones((len(rows), 1), np.complex64)
        for q in self.region:
            own = (_LADDER[:, 0] + self.prepared[q][rows] @ _LADDER[:, 1:].T).astype(np.complex64)
            start = (own[:, :, None] * start[:, None]).reshape(len(rows), -1)
        return start[:, _layout(len(self.region))[3]]

    def _seen(self, rows: Array) -> list[Array]:
        """For each of :func:`_waves`, its weight in each circuit's parity."""
        parts, found = subsets(self.region), []
        for j, order, _ in _waves(len(self.region)):
            weight = np.full(len(rows), 1.0 + any(order), complex)
            for q, place in zip(parts[j], positions(parts[j], self.region), strict=True):
                x, y, z = self.axes[q][rows].T
                weight *= (x - 1j * order[place] * y) / 2 if order[place] else z
            found.append(weight.astype(np.complex64))
        return found

    def _tables(self, split: _Split, weights: Array, known: Array | None) -> Iterator[Array]:
        """For each of :func:`_waves`, the integral without K and the start.

        The shape is (waits, products of the neighbours' Z values, kinds, interleaved elements v ·
        entries (u, w)). There is only one product if the Z values of each wait are ``known``.
        """
        orders, order_of, _, _ = _layout(len(self.region))
        blocks = split.blocks()
        before = np.concatenate([b[0].reshape(-1, *split.shape) for b in blocks.values()])
        before, followed = before.transpose(1, 2, 0), []
        for j, p in enumerate(self._outside):
            early = np.stack([split.population(p, order)[0] for order in orders], axis=2)
            if known is not None:
                early = early[:, :1] + early[:, 1:] * known[j][:, None]
            followed.append((p, early))
        integrands: dict[Order, Array] = {}
        for _, order, element in _waves(len(self.region)):
            if order not in integrands:
                surround = split.slow_noise(order)[None]
                for p, early in followed:
                    late = split.population(p, order)[1, 0]
                    both = late[0] * early[0] + late[1] * early[1]
                    surround = (both[:, None] * surround).reshape(-1, *surround.shape[1:])
                integrands[order] = surround.transpose(2, 0, 3, 1)[..., order_of] * before[:, None]
            after = blocks[order][1, element] * weights[:, None].astype(np.float32)
            after = np.ascontiguousarray(after.reshape(-1, *split.shape).transpose(1, 0, 2))
            table = after[:, None] @ integrands[order]
            yield table.reshape(*table.shape[:2], len(weights), -1).view(np.float32)


def _mix(table: Array, waits: Array, patterns: Array) -> Array:
    """Each circuit's sum over the products of its neighbours' Z values. ``waits`` rise."""
    if patterns.shape[1] == 1:
        return np.ascontiguousarray(table[waits, 0])
    ends = np.searchsorted(waits, np.arange(len(table) + 1))
    mixed = np.empty((len(waits), table.shape[2]), np.float32)
    for wait, rows in enumerate(map(slice, ends[:-1], ends[1:])):
        np.matmul(patterns[rows], table[wait], out=mixed[rows])
    return mixed
