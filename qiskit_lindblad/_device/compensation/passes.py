"""Compensation as a transpiler pass and as a function, and its steps.

1. ``timed.reading`` schedules the circuit, and ``states`` finds where its qubits are polarised.
2. ``decoupling`` puts pulses into the waits where they pay, and balances their signs.
3. ``phases`` cancels Z, and ZZ where there is an ``rzz``, exactly.
4. ``absorption`` fits the remaining angles against all other coherent errors.
5. ``timed.writing`` makes the circuit.

Steps 2 to 4 are tried with several numbers of pulses, and the least predicted infidelity wins. The
schedule is made longer only where a train of ``cz`` leaves no room for an echo that would pay.
"""

import inspect
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..._algebra.errors import LindbladError, positive
from ..._algebra.paulis import Floats
from ..._circuits.scheduler import Room
from ..._core.base.notices import warn
from ..._noise.description import Noise
from ..record import DeviceRecord
from ..rules import noise_of
from . import decoupling, phases
from .absorption import Absorber
from .beliefs import DRIFT, Beliefs
from .states import polarisation
from .timed.reading import Reader
from .timed.timeline import Timeline
from .timed.writing import write

_Pass = TypeVar("_Pass", bound=type)

# The weights of known ZZ in the choice of pulses; most of it is absorbed in the end. How much shows
# only in the fit, so a small circuit tries less and more than the first.
_CAUTIONS = (0.3, 0.08, 1.0)
# Effort falls with the work of one round of the fit. Up to the first figure, a few hundred gates,
# all those weights are tried. Up to the second, strings on three qubits are followed, for as many
# rounds as take about a tenth of a second. Beyond it the time is in proportion to the circuit.
_SMALL, _MEDIUM = 40_000, 300_000
_FEWEST_ROUNDS, _MOST_ROUNDS = 20, 150


def own_signature(cls: _Pass) -> _Pass:
    """Show a pass's arguments in the reference, where Qiskit's metaclass hides them."""
    _, *arguments = inspect.signature(vars(cls)["__init__"]).parameters.values()
    setattr(cls, "__signature__", inspect.Signature(arguments))  # noqa: B010
    return cls


def as_device(device: object) -> DeviceRecord:
    """Return ``device``, which must be a device's model."""
    if not isinstance(device, DeviceRecord):
        raise LindbladError(
            "device must be a DeviceModel, from DeviceLearning or DeviceModel.from_backend; got "
            f"{type(device).__name__}."
        )
    return device


@own_signature
class CompensateNoise(TransformationPass):
    """Schedule a transpiled circuit, and undo the coherent errors that a device's model predicts.

    Known phases are cancelled by virtual ``rz``. Pulse errors and ZZ are absorbed into the angles
    that the circuit has. A wait gets ``x`` pulses where they remove more error than they add. Each
    correction is weighed by its error bar, and a bad row gives none.

    The pass takes the place of a scheduling stage, and must come last: a later optimisation would
    undo it. Qubits must start in ``|0⟩``. Parameters stay free. Measurements, barriers and boxes
    are kept. Control flow is left as it is, with a warning. Run the result without the service's
    own decoupling and gate twirling.

    Args:
        device: A ``DeviceModel``.
        decouple: Whether pulses may be added. Without them only angles and signs change.
        drift: How far detunings may have moved since the model was learned, in Hz RMS. Trims do
            not follow a drift and pulses do, so a larger value decouples shorter waits.
    """

    def __init__(
        self, device: DeviceRecord, *, decouple: bool = True, drift: float = DRIFT
    ) -> None:
        super().__init__()
        if not isinstance(decouple, bool):
            raise LindbladError(f"decouple must be True or False; got {decouple!r}.")
        self._device, self._decouple = as_device(device), decouple
        self._drift = positive("drift", drift, or_zero=True)
        device.warn_if_recalibrated()

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Compensate a circuit, and record its start times as a scheduling pass does.

        Args:
            dag: On physical qubits, in the device's own gates.
        """
        if not dag.num_qubits():
            return dag
        circuit = self._apply(dag_to_circuit(dag, copy_operations=False))
        result = circuit_to_dag(circuit, copy_operations=False)
        starts = dict(zip(result.op_nodes(), circuit.op_start_times, strict=True))
        self.property_set["node_start_time"] = starts
        self.property_set["time_unit"] = "dt" if self._device.target.dt else "s"
        return result

    def _apply(self, circuit: object) -> QuantumCircuit:
        if not isinstance(circuit, QuantumCircuit):
            raise LindbladError(
                f"circuit must be a QuantumCircuit or a list of them; got {type(circuit).__name__}."
            )
        return compensated(noise_of(self._device), circuit, self._decouple, self._drift)


def compensate(
    device: DeviceRecord, circuit: object, *, decouple: bool = True, drift: float = DRIFT
) -> QuantumCircuit | list[QuantumCircuit]:
    """Do what :class:`CompensateNoise` does to a circuit or a list of them, and keep the layout."""
    apply = CompensateNoise(device, decouple=decouple, drift=drift)._apply
    return list(map(apply, circuit)) if isinstance(circuit, list | tuple) else apply(circuit)


def compensated(
    noise: Noise, circuit: QuantumCircuit, decouple: bool, drift: float
) -> QuantumCircuit:
    """The scheduled circuit with its pulses and trims."""
    if not circuit.num_qubits:
        return circuit.copy()
    reader = Reader(circuit, noise)
    timeline, circuit = reader.timeline({}), reader.circuit
    if reader.trimmed:
        warn(
            "The circuit is compensated already, and a second set of trims would spoil the first. "
            "It is only scheduled; compensate the original circuit instead."
        )
        return write(timeline, 0 * timeline.rz, timeline.angle, circuit, noise.facts)
    qubits = np.flatnonzero(timeline.touched).tolist()
    if lacking := [q for q in qubits if not noise.facts.direction("rz", (q,))]:
        raise LindbladError(
            f"Compensation is made of virtual rz gates, and the device has none on qubit "
            f"{lacking[0]}; run the circuit as it is."
        )
    search = _Compensator(timeline, Beliefs(noise, qubits, drift), decouple)
    best = search.best(timeline)
    if decouple and best.room:
        best = min(best, search.best(reader.timeline(best.room)), key=attrgetter("cost"))
    return write(best.timeline, best.rz, best.angle, circuit, noise.facts)


class _Option(NamedTuple):
    """One way to compensate a circuit.

    Attributes:
        timeline: With its pulses.
        rz: The trim of each leg's ``rz``.
        angle: Each step's new angle.
        cost: The predicted infidelity, up to a constant.
        room: The gaps that further echoes would need.
    """

    timeline: Timeline
    rz: Floats
    angle: Floats
    cost: float
    room: Room


class _Compensator:
    """Compensates the schedules of one circuit, with an effort that suits its size."""

    def __init__(self, timeline: Timeline, beliefs: Beliefs, decouple: bool) -> None:
        self._beliefs, self._pairs = beliefs, phases.pairs_of(timeline, beliefs)
        work = _work(timeline, self._pairs)
        rounds = min(max(_FEWEST_ROUNDS * _MEDIUM // work, _FEWEST_ROUNDS), _MOST_ROUNDS)
        self._absorber = Absorber(timeline.num_qubits, self._pairs, work <= _MEDIUM, rounds)
        self._cautions = (_CAUTIONS if work <= _SMALL else _CAUTIONS[:1]) if decouple else ()

    def best(self, timeline: Timeline) -> _Option:
        """The best option for one schedule."""
        means = polarisation(timeline)
        plans = self._decoupled(timeline, means) if self._cautions else [(timeline, 0.0)]
        options = (self._trimmed(pulsed, means, cost) for pulsed, cost in plans)
        best = min(options, key=attrgetter("cost"))
        return best._replace(cost=best.cost + _decoherence(timeline, self._beliefs))

    def _decoupled(self, timeline: Timeline, means: Floats) -> Iterator[tuple[Timeline, float]]:
        """The distinct ways of pulsing, each with its cost apart from known coherent errors."""
        cut = phases.segments(timeline, self._beliefs, self._pairs, means)
        planner, seen = decoupling.PulsePlanner(timeline, self._beliefs, cut, means), set()
        for pulses in map(planner.plan, self._cautions):
            if (key := pulses.qubit.tobytes() + pulses.start.tobytes()) not in seen:
                seen.add(key)
                yield decoupling.with_pulses(timeline, pulses, planner.pulse_ticks), pulses.cost

    def _trimmed(self, pulsed: Timeline, means: Floats, cost: float) -> _Option:
        beliefs = self._beliefs
        signed = decoupling.balanced(pulsed, beliefs)
        cut = phases.segments(signed, beliefs, self._pairs, means)
        exact = phases.trims(signed, beliefs, cut)
        fitted = self._absorber.fit(signed, beliefs, exact)
        angle = phases.within_bounds(signed, beliefs, exact.angle + fitted.angle)
        room = decoupling.room_for_echoes(signed, beliefs, cut, exact)
        return _Option(signed, exact.rz + fitted.rz, angle, cost + fitted.cost, room)


def _decoherence(timeline: Timeline, beliefs: Beliefs) -> float:
    """What T1 and T2 cost while qubits are away from |0⟩ and |1⟩."""
    time = timeline.time[timeline.step] * timeline.clock.tick
    exposed = (time - timeline.previous(time)) * ~timeline.settled[timeline.stretch]
    return float((exposed * beliefs.decoherence[timeline.qubit]).sum())


def _work(timeline: Timeline, pairs: Sequence[tuple[int, int]]) -> int:
    """About how many strings a pass through the circuit turns, if triples are followed."""
    degree = Counter(chain.from_iterable(pairs))
    triples = np.zeros(timeline.num_qubits, np.int64)
    for a, b in pairs:
        triples[[a, b]] += degree[a] + degree[b] - 2
    return int((1 + 9 * triples)[timeline.qubit].sum())
