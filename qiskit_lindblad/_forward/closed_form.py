"""Parities of idling transmons in closed form.

With only Z, ZZ, Z-type dephasing, decay and heating, write each measured axis in terms of Z and
the coherences X ± iY. A product with coherence orders c on some qubits then evolves into

    Π (x + icy)·exp((2ic·h − 1/T2)·t)  ×  exp(−4·Σ c·c′·G[ZI,IZ]·t)  ×  Π M(Ω, t),

with one factor M for each other qubit that is measured or coupled to them. That qubit's Z value
follows a classical trajectory, M = ⟨exp(iΩ∫Z)⟩ with Ω = 2·Σ c·h[ZZ], and M is linear in the
value that was prepared.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from operator import mul

import numpy as np

from .._algebra.paulis import Array
from .._algebra.regions import Region
from .._algebra.terms import G_Z_Z, G_ZZ, H_Z, H_ZZ, Key
from .evolution import Scene, Slopes
from .idle_model import IdleModel, Orders, population_slopes
from .idle_terms import all_term_slopes
from .parameters import DECAY, HEATING, kind_of

_CODES = {1: {H_Z, G_ZZ, DECAY, HEATING}, 2: {H_ZZ, G_Z_Z}}
_DENSE_NEIGHBOURS = 7  # the derivatives by all terms double in cost with each


def applies(keys: Collection[Key], observed: Region, dense: bool) -> bool:
    """Whether the closed form covers some observed qubits, under parameters ``keys``."""
    inside = set(observed)
    terms = [key for key in keys if kind_of(key).in_generator]
    near = inside.union(*(s for s, _ in terms if not inside.isdisjoint(s)))
    if dense and (len(inside) > 2 or len(near - inside) > _DENSE_NEIGHBOURS):
        return False
    return all(code in _CODES.get(len(s), ()) for s, code in terms if not near.isdisjoint(s))


@dataclass
class _Factor:
    """A value for each circuit, and its derivatives, each with the parameters that it feeds."""

    value: Array
    slopes: Array
    targets: list[Mapping[Key, float]]
    qubit: int
    by_prepared: Mapping[int, Array]  # by components of the qubit's Bloch vector


class ClosedForm:
    """An :class:`Evolution` for idling transmons."""

    def __init__(
        self, scene: Scene, extra: Collection[Key], undephased: Mapping[int, Array]
    ) -> None:
        """``extra`` are absent terms whose derivative is wanted, and ``undephased`` the Bloch
        vectors before the average over slow noise."""
        self._scene, self._undephased = scene, undephased
        observed = scene.qubits[: scene.bases.shape[1]]
        self._model = IdleModel({**dict.fromkeys(extra, 0.0), **scene.parameters})
        self._times, self._which = scene.times, scene.which
        self._counts = np.bincount(scene.which)
        self._factors: dict[tuple[object, ...], _Factor] = {}
        self._axes = {q: scene.axes[j][scene.bases[:, j]] for j, q in enumerate(observed)}
        self.transverse = set(observed[: scene.core])
        near = {p for q in self.transverse for p in self._model.neighbours(q)}
        self.active = [*observed, *sorted(near.difference(observed))]
        self.usable = count = len(scene.which)
        self.truncation, self.values = np.zeros(count), np.zeros((count, len(scene.parts)))
        self._waves = []
        for j, part in enumerate(scene.parts):
            for orders in self._orders(part):
                factors = list(self._product(part, orders))
                weights = [self._weight(q, orders.get(q, 0)) for q in part]
                value = reduce(mul, [f.value for f in factors]) * (1 + bool(orders))
                self.values[:, j] += reduce(mul, weights, value).real
                self._waves.append((j, part, orders, factors, weights, value))

    def _orders(self, part: Region) -> Iterator[Orders]:
        """The coherence orders of a parity, without the complex conjugates."""
        free = [q for q in part if q in self.transverse]
        for orders in product((0, 1, -1), repeat=len(free)):
            if next((c for c in orders if c), 1) == 1:
                yield {q: c for q, c in zip(free, orders, strict=True) if c}

    def _weight(self, qubit: int, order: int) -> Array:
        x, y, z = self._axes[qubit].T
        return (x - 1j * order * y) / 2 if order else z

    def _product(self, part: Region, orders: Orders) -> Iterator[_Factor]:
        model = self._model
        wanted: list[tuple[object, ...]] = [(self._coherence, q, c) for q, c in orders.items()]
        for a, b in combinations(sorted(orders), 2):
            if ((a, b), G_Z_Z) in model.parameters:
                wanted.append((self._correlation, (a, b), orders[a] * orders[b]))
        near = {p for q in orders for p in model.neighbours(q)}.union(part).difference(orders)
        for p in sorted(near):
            links = tuple((q, c) for q, c in orders.items() if q in model.neighbours(p))
            wanted.append((self._population, p, links, p in part))
        for request in wanted:
            if request not in self._factors:
                self._factors[request] = request[0](*request[1:])  # type: ignore[operator]
            yield self._factors[request]

    def _coherence(self, qubit: int, order: int) -> _Factor:
        wave = self._model.coherence(qubit, order, self._times)[self._which]
        x, y, _ = self._scene.prepared[qubit].T
        value = (x + 1j * order * y) * wave
        slope, site = value * self._times[self._which], (qubit,)
        decays: dict[Key, float] = {(site, G_ZZ): -2.0, (site, DECAY): -0.5, (site, HEATING): -0.5}
        targets: list[Mapping[Key, float]] = [decays, {(site, H_Z): 2.0 * order}]
        slopes = np.array([slope, 1j * slope], np.complex64)
        return _Factor(value, slopes, targets, qubit, {0: wave, 1: 1j * order * wave})

    def _correlation(self, pair: Region, sign: int) -> _Factor:
        times = self._times[self._which]
        value = np.exp(-4 * sign * self._model.parameters[pair, G_Z_Z] * times)
        return _Factor(value, (value * times)[None], [{(pair, G_Z_Z): -4.0 * sign}], pair[0], {})

    def _population(self, qubit: int, links: tuple[tuple[int, int], ...], read: bool) -> _Factor:
        model, site = self._model, (qubit,)
        rate = model.phase_rate(qubit, dict(links))
        table = population_slopes(rate, *model.rates(qubit), self._times)[:, int(read)]
        z = self._scene.prepared[qubit][:, 2]
        constant, linear = np.repeat(table[0], self._counts, axis=1)
        slopes = np.repeat(table[1:].astype(np.complex64), self._counts, axis=2)
        slopes = slopes[:, 0] + slopes[:, 1] * z.astype(np.float32)
        couplings = {(tuple(sorted((q, qubit))), H_ZZ): 2.0 * c for q, c in links}
        targets: list[Mapping[Key, float]] = [couplings, {(site, DECAY): 1}, {(site, HEATING): 1}]
        return _Factor(constant + linear * z, slopes, targets, qubit, {2: linear})

    def acting(self, keys: Sequence[Key]) -> list[Key]:
        """See :class:`Evolution`."""
        used = {key for f in self._factors.values() for target in f.targets for key in target}
        return [key for key in keys if key in used]

    def slopes(
        self, keys: Sequence[Key], tilted: Collection[int], dense: Sequence[Region], count: int
    ) -> tuple[Slopes, list[Array]]:
        """See :class:`Evolution`. Every circuit is usable."""
        shape, column = (len(self._scene.parts), count), {key: j for j, key in enumerate(keys)}
        found = Slopes(
            np.zeros((len(keys), *shape), np.float32),
            {q: np.zeros((3, *shape), np.float32) for q in self.active},
            {q: np.zeros((3, *shape), np.float32) for q in tilted},
        )
        for j, part, orders, factors, weights, value in self._waves:
            lead = (reduce(mul, weights) * (1 + bool(orders))).astype(np.complex64)
            others = _all_but_one([f.value.astype(np.complex64) for f in factors], lead)
            for factor, rest in zip(factors, others, strict=True):
                for slope, targets in zip((factor.slopes * rest).real, factor.targets, strict=True):
                    for key in targets.keys() & column.keys():
                        found.terms[column[key], j] += np.float32(targets[key]) * slope
                for axis, slope in factor.by_prepared.items():
                    found.prepared[factor.qubit][axis, j] += (slope * rest).real
            if not set(part).isdisjoint(tilted):
                for q, rest in zip(part, _all_but_one(weights, value), strict=True):
                    if q in tilted and q in orders:
                        found.measured[q][:2, j] += rest.real / 2, orders[q] * rest.imag / 2
                    elif q in tilted:
                        found.measured[q][2, j] += rest.real
        scene = self._scene
        return found, [
            all_term_slopes(self._model, r, scene.times, scene.which, self._undephased, self._axes)
            for r in dense
        ]


def _all_but_one(values: Sequence[Array], lead: Array) -> list[Array]:
    """For each value, ``lead`` times the product of all the others."""
    before = [lead]
    for value in values[:-1]:
        before.append(before[-1] * value)
    after = None
    for j in reversed(range(1, len(values))):
        after = values[j] if after is None else after * values[j]
        before[j - 1] = before[j - 1] * after
    return before
