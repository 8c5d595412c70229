"""The forward model: preparation, evolution, the average over slow noise, and measurement."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from operator import iadd

import numpy as np

from .._algebra import paulis
from .._algebra.paulis import Array
from .._algebra.regions import Region, maximal, positions, subsets
from .._algebra.terms import H_Z, Key
from .._core.base import settings
from .._core.dynamics import averaging
from . import prepared, readout
from .evolution import Evolution, Scene, Slopes
from .idling import closed_form
from .parameters import (
    CONTRAST,
    CROSSTALK,
    ECHO_ROTATION,
    MEMORY,
    OFFSET,
    Role,
    Ties,
    is_readout,
    kind_of,
    role_of,
    value_of,
)
from .prepared import LocalCircuits, Prepared, along_setting
from .string_evolution import StringEvolution

# The parameters that act through the whole prepared vector, through its coherence alone, and only
# on qubits that are observed.
_ON_VECTORS = (Role.PREP, Role.PREP_TILT, Role.ECHO_LOSS, Role.ECHO_SQUARE, Role.MEMORY)
_ON_COHERENCE = (
    Role.PHASE,
    Role.ECHO_PHASE,
    Role.VARIANCE,
    Role.QUARTIC,
    Role.LINES,
    Role.WANDERING,
    Role.EXCESS,
)
_ONLY_CLOSED = (Role.COVARIANCE, Role.PAIR_PHASE)
_ON_OBSERVED = (Role.AXIS_TILT, Role.ECHO_ROTATION)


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
        self._bases = np.minimum(circuits.bases, settings.Z_AXIS)
        self._axes = [prepared.axes(parameters, q) for q in circuits.observed]
        self._closed = len(regions) == 1 and closed_form.applies(
            {*parameters, *extra}, regions[0], dense
        )
        self._extra, self._threads, self._rough = extra, threads, rough
        self._rotations: dict[int, Array] = {}
        self._evolve({})
        if any(parameters.get(((q,), MEMORY)) for q in circuits.observed):
            self._evolve(self._outcomes())
        self._prepared.outcomes = self._prepared.outcomes or self._outcomes()
        for q in circuits.observed[: circuits.core]:
            if angle := parameters.get(((q,), ECHO_ROTATION)):
                self._ideal += angle * self._by_rotation(q)
        self.truncation = np.max([evolution.truncation for _, evolution in self._mixture], axis=0)
        self.usable = min(evolution.usable for _, evolution in self._mixture)

    def _evolve(self, outcomes: Mapping[int, Array]) -> None:
        """Find the ideal parities, if the shots before had these mean outcomes."""
        self._prepared = prepared = Prepared(self.parameters, self._circuits, outcomes)
        groups, scene = self._circuits.groups, self._scene({})
        self._main: Evolution
        if self._closed:
            self._main = closed_form.ClosedForm(scene, self._extra, prepared.unaveraged())
            samples = [averaging.Sample(1.0, {}, {})]
        else:
            self._main = general = StringEvolution(scene, groups, self._threads, self._rough)
            noises = {q: prepared.noise[q] for q in general.transverse}
            moments = {q: (noise.variance, noise.quartic) for q, noise in noises.items()}
            samples = averaging.samples(
                general.terms, moments, prepared.times[-1], general.strings, self._rough
            )
        self._mixture: list[tuple[averaging.Sample, Evolution]] = [
            (s, StringEvolution(self._scene(s.offsets), groups, self._threads, self._rough))
            if s.offsets
            else (s, self._main)
            for s in samples
        ]
        self._ideal: Array = np.sum([s.weight * e.values for s, e in self._mixture], axis=0)

    def _outcomes(self) -> dict[int, Array]:
        """The ideal mean outcome of each observed qubit."""
        read = self._circuits.bases != settings.UNREAD
        observed = enumerate(self._circuits.observed)
        return {q: self._ideal[:, self._parts.index((q,))] * read[:, j] for j, q in observed}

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
            self._prepared.times,
            self._prepared.which,
            self._prepared.vectors(sharp),
            self._bases,
            np.array([axes for axes, _ in self._axes]),
            circuits.echoes,
        )

    def _by_rotation(self, qubit: int) -> Array:
        """(circuits, parts): the derivative by the angle of a qubit's echo pulses.

        It is left out of the parities of more than two qubits, and of controls.
        """
        if not self._rotations:
            core = self._circuits.observed[: self._circuits.core]
            self._rotations = {q: np.zeros(self._ideal.shape) for q in core}
            scene, vectors = self._scene({}), self._prepared.unaveraged()
            for region in maximal(p for p in self._parts if len(p) <= 2 and set(p) <= set(core)):
                slopes = closed_form.rotation_slopes(scene, region, vectors)
                for j, part in enumerate(subsets(region)):
                    for place, q in enumerate(region):
                        self._rotations[q][:, self._parts.index(part)] = slopes[:, j, place]
        return self._rotations[qubit]

    def _evolves(self, key: Key) -> bool:
        """Whether a parameter acts through the evolution. Some do so only in the closed form."""
        return kind_of(key).in_generator or (self._closed and role_of(key) in _ONLY_CLOSED)

    def relevant(self, keys: Sequence[Key]) -> list[Key]:
        """The keys that act through preparation or evolution, in their order."""
        main, core = self._main, self._circuits.observed[: self._circuits.core]
        qubits: dict[Role, Collection[int]] = dict.fromkeys(_ON_VECTORS, main.active)
        qubits |= dict.fromkeys(_ON_COHERENCE, main.transverse) | dict.fromkeys(_ON_OBSERVED, core)
        acting = set(main.acting(list(filter(self._evolves, keys))))
        return [key for key in keys if key in acting or key[0][0] in qubits.get(role_of(key), ())]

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
        keys = [
            k for k in dict.fromkeys(asked) if not (is_readout(k) or role_of(k) is Role.CROSSTALK)
        ]
        ideal, blocks = self._ideal_slopes(keys, [r.region for r in requests if r.dense])
        row = {key: j for j, key in enumerate(keys)}
        return [self._measured(r, ideal, row, blocks.pop(0) if r.dense else None) for r in requests]

    def _ideal_slopes(self, keys: list[Key], dense: list[Region]) -> tuple[Array, list[Array]]:
        """(keys, parts, circuits), and the blocks of the ``dense`` regions."""
        terms = list(filter(self._evolves, keys))
        tilted = {key[0][0] for key in keys if role_of(key) is Role.AXIS_TILT}
        totals: list[Array] = []
        for sample, evolution in self._mixture:
            slopes, blocks = evolution.slopes(terms, tilted, dense, self.usable)
            arrays = [self._chain(slopes, keys, terms, sample.offsets), *blocks]
            for array in arrays if sample.weight != 1 else ():
                array *= np.float32(sample.weight)
            for q, by_moment in sample.slopes.items():
                for key, slope in zip(averaging.moment_keys(q), by_moment, strict=True):
                    if key in keys:
                        arrays[0][keys.index(key)] = slope * evolution.values[: self.usable].T
            totals = list(map(iadd, totals, arrays)) if totals else arrays
        return totals[0], totals[1:]

    def _chain(
        self, slopes: Slopes, keys: list[Key], terms: list[Key], sharp: Collection[int]
    ) -> Array:
        """(keys, parts, circuits): derivatives by pulses and slow noise, by the chain rule."""
        rows, at = slice(0, self.usable), {key: j for j, key in enumerate(terms)}
        result = np.zeros((len(keys), len(self._parts), self.usable), np.float32)
        through_vectors = self._prepared.chain(slopes.prepared, sharp)
        for j, key in enumerate(keys):
            q, role = key[0][0], role_of(key)
            if key in at:
                result[j] = slopes.terms[at[key]]
            elif role is Role.AXIS_TILT:
                place = self._circuits.observed.index(q)
                directions = self._axes[place][1][key[1]]
                result[j] = along_setting(slopes.measured[q], directions, self._bases[rows, place])
            elif role is Role.ECHO_ROTATION:
                result[j] = self._by_rotation(q)[rows].T
            elif q in slopes.prepared and role not in _ONLY_CLOSED:
                result[j] = through_vectors(key)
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
                unit = np.outer([0, 1], [role_of(key) is r for r in (Role.OFFSET, Role.CONTRAST)])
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
