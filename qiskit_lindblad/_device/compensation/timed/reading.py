"""From a transpiled circuit to a timeline, with every operation as late as possible."""

import math
from collections.abc import Hashable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from ...._algebra.regions import Region
from ...._circuits.scheduler import IN_ANNOTATED_BOX, Nature, Room, Scheduler, Step
from ...._circuits.trims import read_label
from ...._core.base.notices import warn
from ...._noise.description import Noise
from .operations import (
    HAS_OWN_ANGLE,
    NATIVE,
    Boundary,
    IdealAction,
    PlacedOperation,
    action_of,
    marker,
)
from .timeline import NO_SOURCE, Timeline, rows_for

_WAIT, _TURN = -1, -2  # in the place of a step's kind: a delay, and an rz by a known angle


class Reader:
    """Schedules a circuit, and turns its steps into the arrays of a timeline.

    Attributes:
        circuit: The circuit, with each symmetric gate in the direction that the backend runs.
        trimmed: Whether it is compensated already.
    """

    def __init__(self, circuit: QuantumCircuit, noise: Noise) -> None:
        facts, self._clock = noise.facts, noise.facts.clock
        scheduler = Scheduler(circuit, facts, self._clock, noise.late)
        gates = {(step.name, step.qubits) for step in scheduler.steps if step.qubits[1:]}
        if turned := {gate for gate in gates if facts.direction(*gate) == gate[1][::-1]}:
            circuit = _turned_round(circuit, turned)
            scheduler = Scheduler(circuit, facts, self._clock, noise.late)
        self.circuit, self._scheduler, self.trimmed = circuit, scheduler, False
        self._operations: list[PlacedOperation] = []
        self._actions: dict[Hashable, IdealAction] = {}
        self._kinds: dict[Hashable, int] = {}
        self._fence = self._marker(Boundary.FENCE, tuple(range(circuit.num_qubits)))
        if kept := {s.name for s in scheduler.steps if s.nature is Nature.UNKNOWN and s.qubits}:
            warn(
                "The circuit has control flow or other operations of unknown duration "
                f"({', '.join(sorted(kept))}). They are left as they are, and the errors that "
                "arise while they run are not compensated."
            )
        if scheduler.untimed:
            warn(
                f"The device lists no duration for {', '.join(sorted(scheduler.untimed))}, so the "
                "errors of idling meanwhile are not compensated."
            )

    def _marker(self, role: Boundary, qubits: Region) -> int:
        """The kind of a step that takes no time."""
        self._operations.append(PlacedOperation("", qubits, 0, marker(role, len(qubits))))
        return len(self._operations) - 1

    def _kind(self, instruction: CircuitInstruction, step: Step) -> int:
        """A step's entry of the operations."""
        if step.nature is Nature.DELAY:
            return _WAIT
        if step.nature is Nature.UNKNOWN:
            return self._marker(Boundary.OPAQUE, step.qubits)
        if step.name == "box":  # its content is followed, and not changed
            role = Boundary.OPAQUE if instruction.operation.annotations else Boundary.FENCE
            return self._marker(role, step.qubits)
        params = () if step.name in NATIVE else instruction.params
        gate = (step.name, len(step.qubits), repr(params) if params else "")
        if (gate, step.qubits) not in self._kinds:
            if gate not in self._actions:
                self._actions[gate] = action_of(instruction.operation)
            self._kinds[gate, step.qubits] = len(self._operations)
            placed = PlacedOperation(step.name, step.qubits, step.demand[1], self._actions[gate])
            self._operations.append(placed)
        return self._kinds[gate, step.qubits]

    def timeline(self, room: Room) -> Timeline:
        """The steps with their legs. Delays are kept, so a scheduled circuit keeps its timing."""
        timed = self._scheduler.place(late=True, room=room)
        kinds, angles = [], []
        native: dict[int, int] = {}
        for instruction, step in zip(timed.instructions, timed.steps, strict=True):
            if (kind := native.get(step.number)) is None:
                kind = self._kind(instruction, step)
                if step.name in NATIVE:
                    native[step.number] = kind
            angle = math.nan
            if step.name in HAS_OWN_ANGLE and not instruction.is_parameterized():
                angle = instruction.params[0]
                if label := instruction.label:
                    self.trimmed |= read_label(label) is not None
                elif step.name == "rz":
                    kind = _TURN - step.qubits[0]
            kinds.append(kind)
            angles.append(angle)
        rows = np.array([kinds, timed.sources, timed.starts], np.int64).T
        # All qubits meet before a step of unknown duration, and at the end.
        unknown = [j for j, step in enumerate(timed.steps) if step.nature is Nature.UNKNOWN]
        starts = [*(timed.starts[j] for j in unknown), timed.end]
        fences = [(self._fence, NO_SOURCE, start) for start in starts]
        boxed = np.insert(rows[:, 1] < 0, at := [*unknown, len(rows)], False)
        kind, source, start = np.insert(rows, at, fences, axis=0).T
        own = np.insert(np.array(angles, float), at, np.nan)

        runs = source != IN_ANNOTATED_BOX
        steps, turns = np.flatnonzero(runs & (kind >= 0)), np.flatnonzero(runs & (kind <= _TURN))
        tables = [list(zip(op.qubits, op.action.keeps, strict=True)) for op in self._operations]
        owner, legs = rows_for(kind[steps], tables, 2)
        qubit, keeps = legs.T.astype(np.int64)
        order = np.argsort(places := qubit * len(kind) + steps[owner])
        following = np.searchsorted(places[order], (_TURN - kind[turns]) * len(kind) + turns)
        return Timeline(
            self._clock,
            list(self._operations),
            kind[steps],
            source[steps],
            start[steps],
            own[steps],
            boxed[steps],
            owner,
            qubit,
            keeps,
            np.bincount(order[following], own[turns], len(owner)).astype(float),
        ).in_order()


def _turned_round(circuit: QuantumCircuit, gates: set[tuple[str, Region]]) -> QuantumCircuit:
    """A copy with the qubits of some gates in the other order."""
    turned = circuit.copy()
    for j, step in enumerate(circuit.data):
        if (step.name, tuple(circuit.find_bit(q).index for q in step.qubits)) in gates:
            turned.data[j] = step.replace(qubits=step.qubits[::-1])
    return turned
