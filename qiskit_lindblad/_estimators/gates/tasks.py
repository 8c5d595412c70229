"""From a layer's counts to one self-contained task for each cluster."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._algebra import paulis
from ..._algebra.paulis import Floats
from ..._algebra.regions import Region
from ..._backend import properties
from ..._core.base import settings
from ..._core.data import ShadowData, circuits_of, tallies_of
from ..._core.layers.clusters import WAITS, Cluster, Operation
from ..._core.layers.known_terms import interactions
from ..._core.layers.layer import Layer
from ..._forward.gates import fields
from ..._forward.gates.batches import batches_of
from ..._forward.gates.cluster_model import ClusterCircuits
from ..._forward.gates.errors import errors_of_size
from ..._forward.gates.exposure import LAYERS, PULSES, Exposures
from ..._forward.gates.spam import product_of
from .background import Background

# What is assumed of the fields before the counts are seen, as standard deviations.
_SLOW_HERTZ = 3e3  # of slow noise that the other fit missed: a typical parity splitting
_UNTIMED_SLOW = 2e-3  # the same in rad for one layer, where layers have no duration
_SLOW_DOUBT = 0.5  # of the slow noise that it found, as a share of its square
_CROSSTALK = 0.02  # rad for one layer: several times a Heron's static zz
_GATE_CROSSTALK = 4e-3  # the same beyond a known static zz
_PULSE_CROSSTALK = 1e-3  # rad for one round of pulses, beyond doubt about the static zz
_FLIP_DOUBT = 0.5  # of the logarithm of a neighbour's rate of flipping; twice that in pulses
_PULSE_FLIPS = 0.7  # that rate during pulses, as a share of that during a layer
_STRINGS = 2  # of a neighbour's cluster that are followed: a CX target's Z alternates between two
_FAINT_STRING = 0.05  # of the strongest one's squared exposure


class Coupling(NamedTuple):
    """The phase on |11⟩ of a qubit and its neighbour in one layer.

    Attributes:
        pair: The physical qubits, sorted.
        place: That of its parameter.
        static: What idling gives, and its error.
        shared: Whether the neighbour has a gate too.
    """

    pair: Region
    place: int
    static: tuple[float, float]
    shared: bool


@dataclass(frozen=True, eq=False)
class ClusterTask:
    """All that the fit of one cluster needs. Times are in layers.

    Attributes:
        qubits: Physical, in rising order.
        gate: Its one gate, or an operation named ``layer`` if it has several.
        axes: For the roles of each two-qubit gate, the letters of its own interaction.
        seconds: The gate's duration; 0 if it is unknown.
        circuits: The circuits.
        counts: (circuits, outcomes).
        apart: Whether the idle generator is known, so that E is the gate's own error.
        h: The idle Hamiltonian if so, and otherwise a guess of E's.
        dissipator: The idle dissipator, or a guess of E's.
        decay: Each qubit's chance of decaying in a layer.
        field_prior: (2, parameters of the fields): their means and standard deviations.
        slow: The places of each qubit's squared width and splitting, and its exposure in a layer.
        couplings: The neighbours.
    """

    qubits: Region
    gate: Operation
    axes: dict[tuple[int, int], tuple[int, int]]
    seconds: float
    circuits: ClusterCircuits
    counts: Floats
    apart: bool
    h: Floats
    dissipator: Floats
    decay: Floats
    field_prior: Floats
    slow: Sequence[tuple[paulis.Ints, float]]
    couplings: Sequence[Coupling]


class _FieldList:
    """The fields of one cluster, as they are collected."""

    def __init__(self, size: int) -> None:
        self._first = errors_of_size(size).count
        self.prior: list[tuple[float, float]] = []
        self.fields: list[fields.Field] = []
        self.slow: list[tuple[paulis.Ints, float]] = []
        self.couplings: list[Coupling] = []

    def take(self, *priors: tuple[float, float]) -> list[int]:
        """The places of new parameters with these means and standard deviations."""
        self.prior += priors
        end = self._first + len(self.prior)
        return list(range(end - len(priors), end))


class LayerTasks:
    """The circuits of one layer in some data, which may hold others too."""

    def __init__(self, data: ShadowData, layer: Layer, background: Background) -> None:
        self.layer, self._known = layer, background
        circuits, tallies = circuits_of(data), tallies_of(data)
        rows = np.flatnonzero(circuits.under(layer))
        depths = np.round(circuits.delays[rows] / layer.step).astype(int)
        order, self.batches = batches_of(depths, circuits.variants[rows].tolist())
        rows = rows[order]
        self._column = {q: j for j, q in enumerate(data.physical_qubits)}
        self._names = {j: q for q, j in background.number.items()}
        self._preps, self._bases = circuits.preps[rows], circuits.bases[rows]
        place = np.full(len(circuits.delays), -1)
        place[rows] = np.arange(len(rows))
        mine = np.flatnonzero(place[tallies.circuit] >= 0)
        self._circuit, self._weights = place[tallies.circuit[mine]], tallies.weights[mine]
        self._bytes = np.ascontiguousarray(tallies.outcomes[mine].T)
        self._exposures = Exposures(self.batches)
        self._home = {q: cluster for cluster in layer.clusters for q in cluster.qubits}
        self._pulse_time = self._each([batch.seconds / layer.step for batch in self.batches])
        usable = self._column.keys() & background.number.keys()
        self.clusters = [cluster for cluster in layer.clusters if usable.issuperset(cluster.qubits)]
        if not any(batch.depth and not batch.bare for batch in self.batches):
            self.clusters = []

    def _each(self, by_batch: Sequence[float]) -> Floats:
        return np.repeat(np.array(by_batch, float), [batch.count for batch in self.batches])

    def __iter__(self) -> Iterator[ClusterTask]:
        return map(self._task, self.clusters)

    def _task(self, cluster: Cluster) -> ClusterTask:
        known, step, size = self._known, self.layer.step, len(cluster.qubits)
        columns, numbers = ([x[q] for q in cluster.qubits] for x in (self._column, known.number))
        h, dissipator = (step * part for part in known.generator(numbers))
        gate, seconds = self._gate(cluster)
        found = _FieldList(size)
        self._add_slow_noise(cluster, found)
        self._add_neighbours(cluster, found)
        errors = errors_of_size(size)
        idle = errors.space.lift(dissipator) + np.tensordot(h, errors.terms.matrices[: len(h)], 1)
        circuits = ClusterCircuits(
            cluster.unitary,
            idle * known.idle,
            seconds / step if seconds else 1.0,
            step,
            self.batches,
            self._preps[:, columns],
            self._bases[:, columns],
            found.fields,
            known.pulse_width * h * (paulis.weight(np.arange(1, 4**size)) > 1),
        )
        return ClusterTask(
            cluster.qubits,
            gate,
            interactions(cluster),
            seconds,
            circuits,
            self._counts(columns),
            known.idle,
            h,
            dissipator,
            np.array([2 * step * max(known.flips(q)[1], 0) for q in numbers]),
            np.reshape(found.prior, (-1, 2)).T,
            found.slow,
            found.couplings,
        )

    def _gate(self, cluster: Cluster) -> tuple[Operation, float]:
        """A cluster's gate, and how long it takes. Without a target it has the whole layer."""
        own = [
            op
            for op in self.layer.operations
            if op.name not in (*WAITS, "id") and op.qubits[0] in cluster.qubits
        ]
        gate = own[0] if len(own) == 1 else Operation("layer", cluster.qubits)
        return gate, self._known.facts.duration(*gate[:2]) or self.layer.duration or 0.0

    def _counts(self, columns: Sequence[int]) -> Floats:
        outcome = sum((self._bytes[q // 8] >> q % 8 & 1) << j for j, q in enumerate(columns))
        width = 2 ** len(columns)
        flat = np.bincount(width * self._circuit + outcome, self._weights, width * len(self._preps))
        return np.asarray(flat, float).reshape(-1, width)

    def _add_slow_noise(self, cluster: Cluster, found: _FieldList) -> None:
        known, layer = self._known, self.layer
        unseen = 2 * np.pi * _SLOW_HERTZ * layer.duration if layer.duration else _UNTIMED_SLOW
        for role, q in enumerate(cluster.qubits):
            alone = self._exposures.alone(cluster.unitary, role)
            hertz = (
                f(known.number[q]) for f in (known.slow_noise.width, known.slow_noise.splitting)
            )
            squares = [(2 * np.pi * layer.step * f) ** 2 for f in hertz]
            places = np.array(found.take(*((x, _SLOW_DOUBT * x + unseen**2) for x in squares)))
            exposure = alone[LAYERS] + self._pulse_time[:, None] * alone[PULSES]
            nothing = np.zeros((len(exposure), 0))
            found.fields.append(fields.Field(fields.slow_noise, places, exposure[None], nothing, 2))
            z = 1 - 2 * (np.arange(len(cluster.unitary)) >> role & 1)
            kept = z @ np.abs(cluster.unitary) ** 2 @ z / len(z)
            found.slow.append((places, float(1 + kept) / 2))

    def _links(self, cluster: Cluster) -> dict[Region, list[tuple[int, int]]]:
        """For each other cluster or spectator, the coupled pairs of a role and a physical qubit."""
        links = defaultdict(list)
        for role, q in enumerate(cluster.qubits):
            for other in map(self._names.get, self._known.neighbours(self._known.number[q])):
                if other is None or other in cluster.qubits or other not in self._column:
                    continue
                if other in self._home:
                    links[self._home[other].qubits].append((role, other))
                elif (self._preps[:, self._column[other]] != settings.GROUND).any():
                    links[other,].append((role, other))
        return links

    def _add_neighbours(self, cluster: Cluster, found: _FieldList) -> None:
        every, own = [], []
        for qubits, links in self._links(cluster).items():
            other = self._home[qubits[0]].unitary if qubits[0] in self._home else None
            places, joint = [], []
            for role, neighbour in links:
                places += self._couple(cluster.qubits[role], neighbour, found)
                joint += [
                    *self._exposures.joint(cluster.unitary, role, other, qubits.index(neighbour))
                ]
                own += [*self._exposures.alone(cluster.unitary, role)]
            every += places
            places += found.take((0.0, _FLIP_DOUBT), (0.0, 2 * _FLIP_DOUBT))
            exposure = np.array(joint)
            strength = np.square(exposure).sum(axis=(0, 1, 2))
            for string in np.argsort(-strength)[:_STRINGS].tolist():
                if strength[string] > _FAINT_STRING * strength.max():
                    constants = self._telegraph(qubits, string)
                    found.fields.append(
                        fields.Field(
                            fields.telegraph,
                            np.array(places),
                            exposure[..., string].copy(),
                            constants,
                        )
                    )
        if every:
            nothing = np.zeros((len(self._preps), 0))
            found.fields.append(
                fields.Field(fields.steady, np.array(every), np.array(own), nothing)
            )

    def _couple(self, qubit: int, neighbour: int, found: _FieldList) -> list[int]:
        """The places of a pair's phases in a layer and in a round of pulses."""
        rate, error = self._known.phase_rate(*(self._known.number[q] for q in (qubit, neighbour)))
        static = rate * self.layer.step
        pulsed = static * self._pulse_time.max()
        # A layer's cycle may have echoed a coupling that acts in full during the pulses.
        sure = self._known.idle and error < np.inf
        doubts = (_GATE_CROSSTALK, _PULSE_CROSSTALK) if sure else (_CROSSTALK, _CROSSTALK / 2)
        places = found.take((static, doubts[0]), (pulsed, abs(pulsed) + doubts[1]))
        pair, shared = tuple(sorted((qubit, neighbour))), neighbour in self._home
        found.couplings.append(Coupling(pair, places[0], (static, error * self.layer.step), shared))
        return places

    def _telegraph(self, qubits: Region, string: int) -> Floats:
        """A neighbour's string in each circuit: its mean, η, and γ in layers and in pulses."""
        acting = [role for role in range(len(qubits)) if paulis.letter(string, role)]
        flips, bias = np.sum([self._flips(qubits[role]) for role in acting], axis=0)
        bias *= string == 3 << 2 * acting[0]
        cluster = self._home.get(qubits[0])
        in_layer, in_pulse = flips, 0.0
        if cluster is not None:
            in_layer = max(flips, self._published_flips(self._gate(cluster)[0]))
            in_pulse = self._published_flips(Operation("x", (qubits[acting[0]],)))
        depths = self._each([batch.depth for batch in self.batches])
        gated = depths * self._each([not batch.bare for batch in self.batches])
        pulsed = self._each([batch.flips[acting[0]] for batch in self.batches]) * bool(cluster)
        waited = _PULSE_FLIPS * self._pulse_time
        return np.column_stack(
            [
                product_of([self._bloch(q) for q in qubits])[:, string],
                bias * (gated + depths * self._pulse_time) * (1 - pulsed),
                in_layer * gated,
                depths * np.maximum(flips * waited, in_pulse * pulsed),
            ]
        )

    def _flips(self, qubit: int) -> Floats:
        """γ and η of a physical qubit in one layer, by the other fit."""
        if qubit not in self._known.number:
            return np.zeros(2)
        return self.layer.step * np.array(self._known.flips(self._known.number[qubit]))

    def _published_flips(self, gate: Operation) -> float:
        """γ in a gate that depolarises by its published error, if that is known and sound."""
        error = self._known.facts.error(*gate[:2]) or 0.0
        return error / (2 - 2 * 0.5 ** len(gate.qubits)) * (error < properties.USELESS_GATE)

    def _bloch(self, qubit: int) -> Floats:
        """A physical qubit's Pauli expectations at the start. One without results was in |0⟩."""
        if qubit not in self._known.number or qubit not in self._column:
            return settings.BLOCH[[settings.GROUND]]
        lost = 2 * self._known.prep_error[self._known.number[qubit]] * np.array([0, 1, 1, 1])
        return (1 - lost) * settings.BLOCH[self._preps[:, self._column[qubit]]]
