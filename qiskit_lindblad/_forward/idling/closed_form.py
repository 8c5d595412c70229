"""Parities of idling transmons in closed form.

With only Z, ZZ, Z-type dephasing, decay and heating, write each measured axis in terms of Z and
the coherences X ± iY. A product with coherence orders c on some qubits then evolves into

    Π (x + icy)·exp((2ic·h − 1/T2)·t)  ×  exp(−4·Σ c·c′·G[ZI,IZ]·t)  ×  Π M(Ω, t),

with one factor M for each other qubit that is measured or coupled to them. That qubit's Z value
follows a classical trajectory, M = ⟨exp(iΩ∫Z)⟩ with Ω = 2·Σ c·h[ZZ], and M is linear in the
value that was prepared. Under echoes every Z and every order has its sign from a ``Timing``,
and M is a product over the segments.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from operator import mul

import numpy as np

from ..._algebra.paulis import Array
from ..._algebra.regions import Region
from ..._algebra.terms import G_Z_Z, G_ZZ, H_Z, H_ZZ, Key
from ..evolution import Scene, Slopes
from ..parameters import COVARIANCE, DECAY, HEATING, PAIR_PHASE, is_idle, kind_of
from ..populations import in_turn, population_slopes, toggle
from .idle_model import IdleModel, Orders, Timing
from .idle_terms import Response

_DENSE_NEIGHBOURS = 7  # the derivatives by all terms double in cost with each


def applies(keys: Collection[Key], observed: Region, dense: bool) -> bool:
    """Whether the closed form covers some observed qubits, under parameters ``keys``."""
    inside = set(observed)
    terms = [key for key in keys if kind_of(key).in_generator]
    near = inside.union(*(s for s, _ in terms if not inside.isdisjoint(s)))
    if dense and (len(inside) > 2 or len(near - inside) > _DENSE_NEIGHBOURS):
        return False
    return all(is_idle(key) for key in terms if not near.isdisjoint(key[0]))


@dataclass
class _Factor:
    """A value for each circuit, and its derivatives, each with the parameters that it feeds."""

    value: Array
    slopes: Array
    targets: list[Mapping[Key, float]]
    qubit: int
    by_prepared: Mapping[int, Array]  # by components of the qubit's Bloch vector


@dataclass
class _Wave:
    """One product of coherences and Z values within a parity."""

    column: int
    part: Region
    orders: Orders
    factors: list[_Factor]
    weights: list[Array]  # of each qubit's measured axis
    value: Array


class ClosedForm:
    """An :class:`Evolution` for idling transmons."""

    def __init__(
        self, scene: Scene, extra: Collection[Key], unaveraged: Mapping[int, Array]
    ) -> None:
        """``extra`` are absent parameters whose derivative is wanted, and ``unaveraged`` the Bloch
        vectors before the average over slow noise."""
        self._scene, self._unaveraged = scene, unaveraged
        observed = scene.qubits[: scene.bases.shape[1]]
        self._model = IdleModel({**dict.fromkeys(extra, 0.0), **scene.parameters})
        self._timing = Timing.of(scene.times, scene.which, scene.qubits, scene.echoes)
        self._factors: dict[tuple[object, ...], _Factor] = {}
        self._axes = _toggled_axes(scene, self._timing)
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
                self._waves.append(_Wave(j, part, orders, factors, weights, value))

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
        for q, c in orders.items():
            yield self._factor(self._coherence, q, c)
        for a, b in combinations(sorted(orders), 2):
            if ((a, b), G_Z_Z) in model.parameters:
                yield self._factor(self._correlation, (a, b), orders[a] * orders[b])
            if ((a, b), COVARIANCE) in model.parameters:
                yield self._factor(self._common, (a, b), orders[a] * orders[b])
        near = {p for q in orders for p in model.neighbours(q)}.union(part).difference(orders)
        for p in sorted(near):
            links = tuple((q, c) for q, c in orders.items() if q in model.neighbours(p))
            yield self._factor(self._population, p, links, p in part)

    def _factor(self, make: Callable[..., _Factor], *arguments: object) -> _Factor:
        """Each factor is made once, though several waves hold it."""
        if (key := (make.__name__, *arguments)) not in self._factors:
            self._factors[key] = make(*arguments)
        return self._factors[key]

    def _coherence(self, qubit: int, order: int) -> _Factor:
        model, timing, site = self._model, self._timing, (qubit,)
        time, signed = timing.signed_time(), timing.signed_time(qubit)
        wave = np.exp(1j * order * model.turning(qubit) * signed - model.fading(qubit) * time)
        wave = wave[timing.index]
        x, y, _ = self._scene.prepared[qubit].T
        value = (x + 1j * order * y) * wave
        decays: dict[Key, float] = {(site, G_ZZ): -2.0, (site, DECAY): -0.5, (site, HEATING): -0.5}
        targets: list[Mapping[Key, float]] = [decays, {(site, H_Z): 2.0 * order}]
        slopes = (np.array([time, 1j * signed])[:, timing.index] * value).astype(np.complex64)
        return _Factor(value, slopes, targets, qubit, {0: wave, 1: 1j * order * wave})

    def _correlation(self, pair: Region, sign: int) -> _Factor:
        overlap = sign * self._timing.signed_time(*pair)[self._timing.index]
        value = self._model.correlated(pair, overlap)
        return _Factor(value, (value * overlap)[None], [{(pair, G_Z_Z): -4.0}], pair[0], {})

    def _common(self, pair: Region, sign: int) -> _Factor:
        first, second = (self._timing.signed_time(q)[self._timing.index] for q in pair)
        value = self._model.common(pair, spent := sign * first * second)
        return _Factor(value, (value * spent)[None], [{(pair, COVARIANCE): -1.0}], pair[0], {})

    def _population(self, qubit: int, links: tuple[tuple[int, int], ...], read: bool) -> _Factor:
        model, timing, site = self._model, self._timing, (qubit,)
        rate = model.phase_rate(qubit, dict(links), timing)
        table = np.moveaxis(population_slopes(rate, *model.rates(qubit), timing.lengths), 0, 2)
        by_link = [table[:, :, 1:2] * timing.signs[q] for q, _ in links]
        table = np.concatenate([table[:, :, :1], *by_link, table[:, :, 2:]], axis=2)
        table = in_turn(toggle(table, timing.signs[qubit]))[int(read)]
        pairs = {q: tuple(sorted((q, qubit))) for q, _ in links}
        targets: list[Mapping[Key, float]] = [{(pairs[q], H_ZZ): 2.0 * c} for q, c in links]
        targets += [{(site, DECAY): 1}, {(site, HEATING): 1}]
        for q, c in links:
            if (key := (pairs[q], PAIR_PHASE)) in model.parameters:
                # Half of it comes after the wait, where a pulse on one qubit reverses it.
                share = c * (1 + timing.signs[q][:, -1] * timing.signs[qubit][:, -1])
                angle = model.parameters[key] * share
                table = table * np.cos(angle) + 1j * table[::-1] * np.sin(angle)
                table = np.concatenate([table, 1j * table[::-1, :1] * share], axis=1)
                targets.append({key: 1.0})
        z = self._scene.prepared[qubit][:, 2]
        constant, linear = np.take(table[:, 0], timing.index, axis=1)
        slopes = np.take(table[:, 1:].astype(np.complex64), timing.index, axis=2)
        slopes = slopes[0] + slopes[1] * z.astype(np.float32)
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
        for wave in self._waves:
            _add_by_factors(wave, column, found)
            if not set(wave.part).isdisjoint(tilted):
                _add_by_axes(wave, found.measured)
        for q, slopes in found.measured.items():
            slopes *= self._timing.toggled(q).T[:, None]
        responses = (
            Response(self._model, r, self._timing, self._unaveraged, self._axes) for r in dense
        )
        return found, [response.to_terms() for response in responses]


def rotation_slopes(scene: Scene, region: Region, unaveraged: Mapping[int, Array]) -> Array:
    """(circuits, parities, qubits): see :meth:`Response.to_rotations`.

    It is a small correction, so terms that idling transmons lack are left out of it.
    """
    timing = Timing.of(scene.times, scene.which, scene.qubits, scene.echoes)
    axes = _toggled_axes(scene, timing)
    return Response(IdleModel(scene.parameters), region, timing, unaveraged, axes).to_rotations()


def _toggled_axes(scene: Scene, timing: Timing) -> dict[int, Array]:
    """Each observed qubit's measured axes, (circuits, 3), as they were before its pulses."""
    observed = enumerate(scene.qubits[: scene.bases.shape[1]])
    return {q: scene.axes[j][scene.bases[:, j]] * timing.toggled(q) for j, q in observed}


def _add_by_factors(wave: _Wave, column: Mapping[Key, int], found: Slopes) -> None:
    """Add a wave's derivatives by the rates and by the prepared vectors."""
    lead = (reduce(mul, wave.weights) * (1 + bool(wave.orders))).astype(np.complex64)
    others = _all_but_one([f.value.astype(np.complex64) for f in wave.factors], lead)
    for factor, rest in zip(wave.factors, others, strict=True):
        for slope, targets in zip((factor.slopes * rest).real, factor.targets, strict=True):
            for key in targets.keys() & column.keys():
                found.terms[column[key], wave.column] += np.float32(targets[key]) * slope
        for axis, slope in factor.by_prepared.items():
            found.prepared[factor.qubit][axis, wave.column] += (slope * rest).real


def _add_by_axes(wave: _Wave, measured: Mapping[int, Array]) -> None:
    """Add a wave's derivatives by the measured axes."""
    for q, rest in zip(wave.part, _all_but_one(wave.weights, wave.value), strict=True):
        if q in measured and q in wave.orders:
            measured[q][:2, wave.column] += rest.real / 2, wave.orders[q] * rest.imag / 2
        elif q in measured:
            measured[q][2, wave.column] += rest.real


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
