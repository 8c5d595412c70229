"""The forward model: preparation, evolution, the average over slow noise, and measurement."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations
from operator import iadd
from typing import Any

import numpy as np

from .._algebra import paulis
from .._algebra.paulis import Array
from .._algebra.regions import Region, positions, subsets
from .._algebra.terms import H_Z, Key
from .._core.base import settings
from .._core.dynamics import averaging
from .._core.dynamics.averaging import QUARTIC, VARIANCE
from . import closed_form, pulses, readout
from .evolution import Evolution, Scene, Slopes
from .parameters import (
    AXIS_TILTS,
    CONTRAST,
    CROSSTALK,
    OFFSET,
    PHASE,
    PREP,
    PREP_TILTS,
    Ties,
    kind_of,
    value_of,
)
from .string_evolution import StringEvolution

_SLOW = (VARIANCE, QUARTIC)


@dataclass
class LocalCircuits:
    """Settings on a neighbourhood, in order of delay.

    Attributes:
        qubits: Those that are observed, then the rest in order of distance.
        core: Observed qubits beyond this many are witnesses: read along Z, or not at all.
        preps: (circuits, qubits).
        bases: (circuits, observed qubits).
        delays: In the inverse unit of the rates.
        groups: Numbers the circuits by delay, joining delays that have few.
        echoes: (circuits, qubits): the number of pulses in each wait; None if there are none.
    """

    qubits: Region
    core: int
    preps: Array
    bases: Array
    delays: Array
    groups: Array
    echoes: Array | None = None

    @property
    def observed(self) -> Region:
        """The qubits that have a basis."""
        return self.qubits[: self.bases.shape[1]]


@dataclass
class Request:
    """The columns of one region's Jacobian: all its terms if ``dense``, and then ``keys``.

    Each circuit's rows are multiplied by ``weights``, of shape (circuits, parities, parities).
    """

    region: Region
    keys: Sequence[Key]
    dense: bool
    weights: Array


@cache
def _own_terms(size: int) -> list[Key]:
    found: dict[int, Key] = {}
    for part in subsets(tuple(range(size))):
        codes = paulis.exact_codes(len(part))
        moved = paulis.move(codes, len(part), part, size)
        found.update(zip(moved.tolist(), ((part, code) for code in codes.tolist()), strict=True))
    return [found[code] for code in paulis.all_codes(size).tolist()]


def all_terms(region: Region) -> list[Key]:
    """The term behind each column of a dense Jacobian."""
    parts = {p: tuple(region[j] for j in p) for p in subsets(tuple(range(len(region))))}
    return [(parts[part], code) for part, code in _own_terms(len(region))]


class Forward:
    """What parameters predict for the parities of some regions, and how that changes with each.

    Attributes:
        truncation: For each circuit, the estimated RMS error of truncating the neighbourhood.
        usable: The number of circuits, from the shortest delay on, that can be followed.
    """

    def __init__(
        self,
        parameters: Mapping[Key, float],
        ties: Ties,
        circuits: LocalCircuits,
        regions: Sequence[Region],
        extra: Collection[Key] = (),
        dense: bool = False,
        threads: int = 1,
        rough: bool = False,
    ) -> None:
        """Derivatives will be asked for by the absent terms ``extra``, and by all if ``dense``.

        ``rough`` spends little on the average over slow noise.
        """
        self.parameters, self._ties, self._circuits = parameters, ties, circuits
        self._parts = sorted({part for region in regions for part in subsets(region)})
        self._times, self._which = np.unique(circuits.delays, return_inverse=True)
        self._bases = np.minimum(circuits.bases, settings.Z_AXIS)
        self._axes = [pulses.axes(parameters, q) for q in circuits.observed]
        self._pulses = _Lazy(lambda q: pulses.preparations(parameters, q))
        self._plain = _Lazy(lambda q: self._pulses[q][0][self._preps(q)])
        self._coherence = _Lazy(
            lambda q: averaging.coherence(*self._moments(q), self._times)[:, self._which]
        )
        plain = averaging.Sample(1.0, {}, {})
        self._main: Evolution
        if len(regions) == 1 and closed_form.applies({*parameters, *extra}, regions[0], dense):
            self._main = closed_form.ClosedForm(self._scene({}), extra, self._plain)
            samples = [plain]
        else:
            self._main = general = StringEvolution(self._scene({}), circuits.groups, threads)
            moments = {q: self._moments(q) for q in general.transverse}
            samples = averaging.samples(
                general.terms, moments, self._times[-1], general.strings, rough
            )
        self._mixture: list[tuple[averaging.Sample, Evolution]] = [
            (s, StringEvolution(self._scene(s.offsets), circuits.groups, threads))
            if s.offsets
            else (s, self._main)
            for s in samples
        ]
        self._ideal: Array = np.sum([s.weight * e.values for s, e in self._mixture], axis=0)
        self.truncation = np.max([evolution.truncation for _, evolution in self._mixture], axis=0)
        self.usable = min(evolution.usable for _, evolution in self._mixture)

    def _preps(self, qubit: int) -> Array:
        return self._circuits.preps[:, self._circuits.qubits.index(qubit)]

    def _moments(self, qubit: int) -> tuple[float, float]:
        variance, quartic = (self.parameters.get(((qubit,), code), 0.0) for code in _SLOW)
        return variance, quartic

    def _shrinking(self, qubit: int, sharp: Collection[int]) -> Array | float:
        """What slow noise leaves of each component of a prepared vector."""
        if qubit in sharp or not self._moments(qubit)[0]:
            return 1.0
        kept = self._coherence[qubit][0]
        return np.column_stack([kept, kept, np.ones(len(kept))])

    def _scene(self, sharp: Mapping[int, float]) -> Scene:
        """The qubits in ``sharp`` have one frequency offset in place of their slow noise."""
        parameters, circuits = dict(self.parameters), self._circuits
        for q, offset in sharp.items():
            parameters[(q,), H_Z] = parameters.get(((q,), H_Z), 0.0) + offset / 2
        return Scene(
            parameters,
            self._ties,
            circuits.qubits,
            circuits.core,
            self._parts,
            self._times,
            self._which,
            _Lazy(lambda q: self._plain[q] * self._shrinking(q, sharp)),
            self._bases,
            np.array([axes for axes, _ in self._axes]),
            circuits.echoes,
        )

    def relevant(self, keys: Sequence[Key]) -> list[Key]:
        """The keys that act through preparation or evolution, in their order."""
        main, core = self._main, self._circuits.observed[: self._circuits.core]
        qubits = dict.fromkeys((PREP, *PREP_TILTS), main.active)
        qubits |= dict.fromkeys((PHASE, *_SLOW), list(main.transverse))
        qubits |= dict.fromkeys(AXIS_TILTS, list(core))
        acting = set(main.acting([key for key in keys if kind_of(key).in_generator]))
        return [key for key in keys if key in acting or key[0][0] in qubits.get(key[1], ())]

    def valid(self, region: Region) -> Array:
        """(circuits, parities): whether all the qubits of each parity were read."""
        unread = self._circuits.bases[:, positions(region, self._circuits.observed)]
        return (unread == settings.UNREAD) @ readout.membership(len(region))[:, 1:] == 0

    def _readout(self, region: Region) -> tuple[Array, list[Array], Array, dict[Key, Array]]:
        """The ideal parities after a column of ones, each qubit's readout matrix, the crosstalk
        matrix, and its derivative by each of its parameters."""
        ideal = np.ones((len(self._ideal), 2 ** len(region)))
        ideal[:, 1:] = self._ideal[:, [self._parts.index(part) for part in subsets(region)]]
        factors = [
            readout.mixing(*(value_of(self.parameters, ((q,), c)) for c in (OFFSET, CONTRAST)))
            for q in region
        ]
        units: dict[Key, Array] = {}
        for pair in combinations(region[: self._circuits.core], 2):
            matrices = readout.crosstalk(len(region), positions(pair, region))
            units |= {(pair, code): m for code, m in zip(CROSSTALK, matrices, strict=True)}
        leak = np.eye(ideal.shape[1]) + sum(self.parameters.get(k, 0) * m for k, m in units.items())
        return ideal, factors, leak, units

    def predict(self, region: Region) -> Array:
        """(circuits, parities): the means as measured. An unread qubit is a fair coin."""
        ideal, factors, leak, _ = self._readout(region)
        valid = self.valid(region)
        alone = ideal @ readout.tensor(factors).T
        alone[:, 1:] *= valid
        return (alone @ leak.T)[:, 1:] * valid

    def jacobians(self, requests: Sequence[Request]) -> list[Array]:
        """For each request: (usable circuits, parities, columns)."""
        asked = (key for r in requests for key in r.keys)
        keys = list(dict.fromkeys(k for k in asked if k[1] not in (OFFSET, CONTRAST, *CROSSTALK)))
        ideal, blocks = self._ideal_slopes(keys, [r.region for r in requests if r.dense])
        row = {key: j for j, key in enumerate(keys)}
        return [self._measured(r, ideal, row, blocks.pop(0) if r.dense else None) for r in requests]

    def _ideal_slopes(self, keys: list[Key], dense: list[Region]) -> tuple[Array, list[Array]]:
        terms = [key for key in keys if kind_of(key).in_generator]
        tilted = {key[0][0] for key in keys if key[1] in AXIS_TILTS}
        totals: list[Array] = []
        for sample, evolution in self._mixture:
            slopes, blocks = evolution.slopes(terms, tilted, dense, self.usable)
            arrays = [self._chain(slopes, keys, terms, sample.offsets), *blocks]
            for array in arrays if sample.weight != 1 else ():
                array *= np.float32(sample.weight)
            for j, ((q, *_), code) in enumerate(keys):
                if code in _SLOW and q in sample.slopes:
                    arrays[0][j] = (
                        sample.slopes[q][_SLOW.index(code)] * evolution.values[: self.usable].T
                    )
            totals = list(map(iadd, totals, arrays)) if totals else arrays
        return totals[0], totals[1:]

    def _chain(
        self, slopes: Slopes, keys: list[Key], terms: list[Key], sharp: Collection[int]
    ) -> Array:
        """(keys, parts, circuits): derivatives by pulses and slow noise, by the chain rule."""
        rows, at = slice(0, self.usable), {key: j for j, key in enumerate(terms)}
        result = np.zeros((len(keys), len(self._parts), self.usable), np.float32)
        shrunk = _Lazy(
            lambda q: (
                slopes.prepared[q]
                * np.broadcast_to(self._shrinking(q, sharp), self._plain[q].shape)[rows]
                .T[:, None]
                .astype(np.float32)
            )
        )
        for j, key in enumerate(keys):
            q, code = key[0][0], key[1]
            if key in at:
                result[j] = slopes.terms[at[key]]
            elif code in AXIS_TILTS:
                slot = self._circuits.observed.index(q)
                result[j] = _along(
                    slopes.measured[q], self._axes[slot][1][code], self._bases[rows, slot]
                )
            elif q not in slopes.prepared:
                continue
            elif code not in _SLOW:
                result[j] = _along(shrunk[q], self._pulses[q][1][code], self._preps(q)[rows])
            elif q not in sharp:
                change = (
                    self._plain[q][rows, :2].T * self._coherence[q][1 + _SLOW.index(code), rows]
                )
                result[j] = (slopes.prepared[q][:2] * change[:, None]).sum(axis=0)
        return result

    def _measured(
        self, request: Request, slopes: Array, row: Mapping[Key, int], dense: Array | None
    ) -> Array:
        """Take derivatives through the readout, and add those by the readout itself."""
        region, count = request.region, self.usable
        ideal, factors, leak, units = self._readout(region)
        valid, mixing = self.valid(region)[:count], readout.tensor(factors)
        read = np.column_stack([np.ones(count), valid])
        outer = request.weights * valid[:, None]
        inner = (outer.reshape(-1, valid.shape[1]) @ leak[1:]).reshape(count, valid.shape[1], -1)
        inner *= read[:, None]
        through = (inner.reshape(-1, len(mixing)) @ mixing[:, 1:]).reshape(outer.shape)
        parts = [self._parts.index(part) for part in subsets(region)]
        first = 0 if dense is None else dense.shape[2]
        result = np.empty((count, len(parts), first + len(request.keys)), np.float32)
        columns = np.zeros((len(request.keys), len(parts), count), np.float32)
        own, alone = [], ideal[:count] @ mixing.T * read
        for j, key in enumerate(request.keys):
            if key in row:
                columns[j] = slopes[row[key], parts]
            elif key in units:
                own.append((j, np.einsum("cpq,cq->cp", outer, alone @ units[key][1:].T)))
            else:
                unit = np.outer([0, 1], [key[1] == OFFSET, key[1] == CONTRAST])
                change = [
                    unit if (q,) == key[0] else f for q, f in zip(region, factors, strict=True)
                ]
                own.append(
                    (j, np.einsum("cpq,cq->cp", inner, ideal[:count] @ readout.tensor(change).T))
                )
        through = through.astype(np.float32)
        np.matmul(through, np.ascontiguousarray(columns.T), out=result[:, :, first:])
        for j, column in own:
            result[:, :, first + j] = column
        if dense is not None:
            np.matmul(through, dense, out=result[:, :, :first])
        return result


def _along(slopes: Array, directions: Array, settings_used: Array) -> Array:
    """The derivative along the direction that each circuit's setting has."""
    picked = directions.T.astype(np.float32)[:, settings_used]
    axes = np.flatnonzero(directions.any(axis=0))
    return reduce(iadd, (slopes[axis] * picked[axis] for axis in axes), np.zeros_like(slopes[0]))


class _Lazy(dict[int, Any]):
    """A value for each qubit, computed when first needed."""

    def __init__(self, compute: Callable[[int], Any]) -> None:
        self._compute = compute

    def __missing__(self, qubit: int) -> Any:
        return self.setdefault(qubit, self._compute(qubit))
