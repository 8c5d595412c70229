"""The derivatives by every term of one or two qubits, about a model of idling transmons.

On the basis 1, Z, X + iY and X − iY of each qubit, Duhamel's integral for a unit term K is

    ∫ Σ P(t − s)[o, v] · K[v, u] · P(s)[u, w] · start[w] · N(s) · F(s) ds.

P evolves the region alone. N is a product over the neighbours, linear in the Z value that each
was prepared with, and F is the average over slow noise. Both depend only on the coherence orders
before and after s. So the integral is taken once for each delay, and not for each circuit.
"""

from collections.abc import Iterator, Mapping
from functools import cache, reduce
from itertools import product

import numpy as np

from .._algebra import paulis
from .._algebra.paulis import Array
from .._algebra.regions import Region, positions, subsets
from .._algebra.terms import G_Z_Z
from .._core.dynamics.averaging import coherence
from .._core.dynamics.evolution import gauss_legendre
from .idle_model import IdleModel, population

_LADDER = np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1j, 0], [0, 1, -1j, 0]])
_MEMBERS = {0: (0, 1), 1: (2,), -1: (3,)}  # the basis elements of each coherence order
_TABLE_ELEMENTS = 2**20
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
    shifts, table = paulis.action(paulis.all_codes(size), size)
    strings = np.arange(4**size)
    transfer = np.zeros((len(shifts), 4**size, 4**size))
    transfer[np.arange(len(shifts))[:, None], strings, strings ^ shifts[:, None]] = table
    change = reduce(np.kron, [_LADDER] * size)
    units = (change @ transfer @ np.linalg.inv(change))[:, _members(order)][..., _layout(size)[2]]
    parts = np.stack([units.real, -units.imag], axis=-1).reshape(len(shifts), -1)
    return parts.T.astype(np.float32, order="C")


def _block(model: IdleModel, region: Region, order: Order, times: Array) -> Array:
    """P among the elements of one order: (elements, elements, *times.shape)."""
    orders = {q: c for q, c in zip(region, order, strict=True) if c}
    exponent = sum((model.exponent(q, c) for q, c in orders.items()), 0j)
    if len(orders) == 2:
        exponent -= 4 * order[0] * order[1] * model.parameters.get((region, G_Z_Z), 0.0)
    block = np.exp(exponent * times)[None, None]
    for q in region:
        if q not in orders:
            own = population(model.phase_rate(q, orders), *model.rates(q), times)
            block = (block[:, None, :, None] * own[:, None]).reshape(
                2 * len(block), -1, *times.shape
            )
    return block.astype(np.complex64)


def _speed(model: IdleModel, region: Region) -> float:
    """A bound on the rate at which anything in the integrand turns or decays."""
    total = 0.0
    for q in region:
        variance, quartic = model.moments(q)
        total += abs(model.exponent(q, 1)) + quartic**0.25 + np.sqrt(abs(variance - quartic**0.5))
        total += sum(
            2 * abs(h) * (0.5 if p in region else 1) for p, h in model.neighbours(q).items()
        )
    return total


def _waves(region: Region) -> Iterator[tuple[int, Order, int]]:
    """Each parity's index with an order that it holds, and the element that it observes there."""
    for j, part in enumerate(subsets(region)):
        inside = positions(part, region)
        for order in _layout(len(region))[0]:
            lies_inside = all(k in inside for k, c in enumerate(order) if c)
            if lies_inside and next((c for c in order if c), 1) == 1:
                element = sum(
                    4**k * (_MEMBERS[c][0] if c else k in inside) for k, c in enumerate(order)
                )
                yield j, order, _members(order).index(element)


def _tables(model: IdleModel, region: Region, outside: list[int], times: Array) -> Iterator[Array]:
    """For each of :func:`_waves`, the integral without K and the start.

    The shape is (times, products of the neighbours' Z values, elements v · entries (u, w)).
    """
    orders, order_of, _, _ = _layout(len(region))
    nodes, weights = gauss_legendre(_speed(model, region) * times[-1])
    early = times[:, None] * nodes
    blocks = {order: _block(model, region, order, early) for order in orders}
    before = np.concatenate([b.reshape(-1, *early.shape) for b in blocks.values()])
    before = (before * (times[:, None] * weights).astype(np.float32)).transpose(1, 2, 0)
    signs = np.array(orders)
    followed = []  # for each neighbour: (2, 2, orders, times, nodes)
    for p in outside:
        couplings = [2 * model.neighbours(p).get(q, 0.0) for q in region]
        rates, index = np.unique(signs @ couplings, return_inverse=True)
        own = population(rates[:, None, None], *model.rates(p), early).astype(np.complex64)
        followed.append(own[:, :, index])
    integrands: dict[Order, Array] = {}
    for _, order, element in _waves(region):
        if order not in integrands:
            surround = np.ones((1, len(orders), *early.shape), np.complex64)
            for k, q in enumerate(region):
                if model.moments(q)[0]:
                    spent = np.array([0, 1, -1])[:, None, None] * early + order[k] * early[:, ::-1]
                    surround *= coherence(*model.moments(q), spent)[0][signs[:, k]]
            for own in followed:  # the nodes are symmetric, so reversing them gives t − s
                late = own[0, :, orders.index(order), :, ::-1]
                both = late[0] * own[0] + late[1] * own[1]
                surround = (both[:, None] * surround).reshape(-1, *surround.shape[1:])
            integrands[order] = surround.transpose(2, 0, 3, 1)[..., order_of] * before[:, None]
        after = blocks[order][element, :, :, ::-1].transpose(1, 0, 2)[:, None]
        table = np.ascontiguousarray(after) @ integrands[order]
        yield table.reshape(*table.shape[:2], -1)


def all_term_slopes(
    model: IdleModel,
    region: Region,
    times: Array,
    which: Array,
    prepared: Mapping[int, Array],
    axes: Mapping[int, Array],
) -> Array:
    """(circuits, parities, terms), with the terms in the order of ``all_codes``."""
    size, count = len(region), len(which)
    outside = sorted({p for q in region for p in model.neighbours(q)}.difference(region))
    patterns, start = np.ones((count, 1), np.float32), np.ones((count, 1), np.complex64)
    for p in outside:
        patterns = np.hstack([patterns, patterns * prepared[p][:, 2:].astype(np.float32)])
    for q in region:
        own = (_LADDER[:, 0] + prepared[q] @ _LADDER[:, 1:].T).astype(np.complex64)
        start = (own[:, :, None] * start[:, None]).reshape(count, -1)
    start = start[:, _layout(size)[3]]
    nodes = len(gauss_legendre(_speed(model, region) * times[-1])[0])
    step = max(1, _TABLE_ELEMENTS // (nodes * patterns.shape[1] * start.shape[1]))
    chunks = [
        _tables(model, region, outside, times[j : j + step]) for j in range(0, len(times), step)
    ]
    tables = zip(*map(list, chunks), strict=True)
    result = np.zeros((count, 2**size - 1, len(paulis.all_codes(size))), np.float32)
    for (j, order, _), parts in zip(_waves(region), tables, strict=True):
        weight = np.full(count, 1.0 + any(order), complex)
        for q in subsets(region)[j]:
            c, (x, y, z) = order[region.index(q)], axes[q].T
            weight *= (x - 1j * c * y) / 2 if c else z
        rows = np.flatnonzero(weight)
        table, chosen = np.concatenate(parts).view(np.float32), patterns[rows]
        ends = np.searchsorted(which[rows], np.arange(len(times) + 1))
        mixed = np.empty((len(rows), table.shape[2]), np.float32)
        for t, (first, last) in enumerate(zip(ends[:-1], ends[1:], strict=True)):
            np.matmul(chosen[first:last], table[t], out=mixed[first:last])
        by_element = mixed.view(np.complex64).reshape(
            len(rows), len(_members(order)), start.shape[1]
        )
        by_element *= (start[rows] * weight[rows, None].astype(np.complex64))[:, None]
        result[rows, j] += mixed @ _unit_terms(order)
    return result
