"""From a transpiled circuit to a timeline, with every operation as late as possible."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Bit, CircuitInstruction
from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError
from ..._algebra.regions import Region
from ..._core.base.notices import warn
from .clock import Clock
from .operations import HAS_OWN_ANGLE, Action, Operation, Role, action_of, marker
from .timeline import NO_SOURCE, Room, Timeline, rows_for


def read(circuit: QuantumCircuit, target: Target) -> "Reader":
    """Check and read a circuit, whose ``timeline()`` can then be had."""
    if circuit.num_qubits > target.num_qubits:
        raise LindbladError(
            f"The circuit has {circuit.num_qubits} qubits and the device {target.num_qubits}; "
            "transpile it for this device."
        )
    reader = Reader(target, circuit.num_qubits, circuit.num_clbits)
    reader.read(circuit, reader.wires)
    reader.mark(Role.FENCE, reader.qubits)
    if reader.kept:
        warn(
            "The circuit has control flow or other operations of unknown duration "
            f"({', '.join(sorted(reader.kept))}). They are left as they are, and the errors that "
            "arise while they run are not compensated."
        )
    if reader.untimed:
        warn(
            f"The device lists no duration for {', '.join(sorted(reader.untimed))}, so the errors "
            "of idling meanwhile are not compensated."
        )
    return reader


@dataclass(slots=True)
class _Step:
    """``waits`` and ``rz`` come before it, on each of its qubits. It also holds ``others``."""

    kind: int
    source: int
    angle: float
    boxed: bool
    waits: list[int]
    rz: list[float]
    others: Region


def _is_timed(instruction: CircuitInstruction) -> bool:
    """Whether an instruction's duration is known before the circuit runs."""
    if instruction.name == "delay":
        return isinstance(instruction.params[0], Real)
    if instruction.name == "box":
        box = instruction.operation
        return isinstance(box.duration, Real | None) and all(map(_is_timed, box.body.data))
    return bool(instruction.qubits) and not instruction.is_control_flow()


@dataclass
class Reader:
    """Collects steps. Wires are the qubits and then the classical bits."""

    target: Target
    num_qubits: int
    num_clbits: int
    steps: list[_Step] = field(default_factory=list)
    operations: list[Operation] = field(default_factory=list)
    instructions: list[CircuitInstruction] = field(default_factory=list)
    kept: set[str] = field(default_factory=set)
    untimed: set[str] = field(default_factory=set)
    boxed: bool = False

    def __post_init__(self) -> None:
        self.clock = Clock.of(self.target)
        self.qubits = tuple(range(self.num_qubits))
        self.wires = tuple(range(self.num_qubits + self.num_clbits))
        self._waits, self._rz = [0] * self.num_qubits, [0.0] * self.num_qubits
        self._kinds: dict[Hashable, int] = {}
        self._actions: dict[Hashable, Action] = {}

    def read(self, circuit: QuantumCircuit, wires: Sequence[int]) -> None:
        """Add the steps of a circuit whose qubits and classical bits are ``wires``."""
        wire: dict[Bit, int] = dict(zip((*circuit.qubits, *circuit.clbits), wires, strict=True))
        place = wire.__getitem__
        for instruction in circuit.data:
            name, qubits = instruction.name, tuple(map(place, instruction.qubits))
            if name == "rz" and not instruction.is_parameterized():
                self._rz[qubits[0]] += float(instruction.params[0])
            elif not _is_timed(instruction):
                self._leave(instruction, qubits)
            elif name == "delay":
                delay = instruction.operation
                self._waits[qubits[0]] += self.clock.ticks(delay.duration, delay.unit)
            elif name == "box":
                self._box(instruction, qubits, tuple(map(place, instruction.clbits)))
            else:
                self._gate(instruction, qubits, tuple(map(place, instruction.clbits)))

    def _add(
        self, kind: int, instruction: CircuitInstruction | None, angle: float, others: Region
    ) -> None:
        source = NO_SOURCE
        if instruction is not None and not self.boxed:
            source = len(self.instructions)
            self.instructions.append(instruction)
        step = _Step(kind, source, angle, self.boxed, [], [], others)
        for q in self.operations[kind].qubits:
            step.waits.append(self._waits[q])
            step.rz.append(self._rz[q])
            self._waits[q], self._rz[q] = 0, 0.0
        self.steps.append(step)

    def mark(
        self,
        role: Role,
        qubits: Region,
        instruction: CircuitInstruction | None = None,
        others: Region = (),
    ) -> None:
        """Add a step that takes no time."""
        self.operations.append(Operation("", qubits, 0, marker(role, len(qubits))))
        self._add(len(self.operations) - 1, instruction, math.nan, others)

    def _leave(self, instruction: CircuitInstruction, qubits: Region) -> None:
        """Keep an instruction of unknown duration, for which all qubits meet."""
        if qubits:
            self.kept.add(instruction.name)
        self.mark(Role.FENCE, self.qubits)
        self.mark(Role.OPAQUE, qubits, instruction, self.wires)

    def _gate(self, instruction: CircuitInstruction, qubits: Region, clbits: Region) -> None:
        name, params, angle = instruction.name, instruction.params, math.nan
        if name in HAS_OWN_ANGLE:
            angle, params = math.nan if instruction.is_parameterized() else float(params[0]), ()
        gate = (name, len(qubits), repr(params) if params else "")
        kind = self._kinds.get((gate, qubits))
        if kind is None:
            ticks = self._ticks(name, qubits)
            if gate not in self._actions:
                self._actions[gate] = action_of(instruction.operation)
            kind = self._kinds[gate, qubits] = len(self.operations)
            self.operations.append(Operation(name, qubits, ticks, self._actions[gate]))
        self._add(kind, instruction, angle, clbits)

    def _ticks(self, name: str, qubits: Region) -> int:
        if name == "barrier":
            return 0
        if not self.target.instruction_supported(name, qubits):
            raise LindbladError(
                f"The device has no {name} on qubits {list(qubits)}. Transpile the circuit for it "
                "first, or use device.pass_manager(), which does both."
            )
        duration = getattr(self.target[name].get(qubits), "duration", None)
        if duration is None and name != "rz" and not name.startswith("measure"):
            self.untimed.add(name)
        return self.clock.ticks(duration or 0.0)

    def _box(self, instruction: CircuitInstruction, qubits: Region, clbits: Region) -> None:
        """Follow a box's content without changing it.

        An annotation, such as a twirl, changes what runs, so then only the duration counts.
        """
        box, outer = instruction.operation, self.boxed
        role = Role.OPAQUE if box.annotations else Role.FENCE
        self.mark(role, qubits, instruction, clbits)
        first, self.boxed = len(self.steps), True
        self.read(box.body, qubits + clbits)
        self.mark(role, qubits, None, clbits)
        least = 0 if box.duration is None else self.clock.ticks(box.duration, box.unit)
        length = self._make_rigid(self.steps[first:], least)
        if box.annotations:
            del self.steps[first:-1]
            self.steps[-1].waits = [length] * len(qubits)
        self.boxed = outer

    def _make_rigid(self, steps: Sequence[_Step], least: int) -> int:
        """Fix a box's steps as soon as possible, and its end at ``least`` ticks or later."""
        free = dict.fromkeys(self.operations[steps[-1].kind].qubits, 0)
        for step in steps:
            operation = self.operations[step.kind]
            ready = (free[q] + wait for q, wait in zip(operation.qubits, step.waits, strict=True))
            start = self.clock.on_grid(max(*ready, least if step is steps[-1] else 0))
            step.waits = [start - free[q] for q in operation.qubits]
            free.update(dict.fromkeys(operation.qubits, start + operation.ticks))
        return start

    def _starts(self, room: Room) -> list[int]:
        """Each step's start, found by counting back from the end."""
        taken, starts, on_grid = [0] * len(self.wires), [], self.clock.on_grid
        for step in reversed(self.steps):
            operation = self.operations[step.kind]
            latest = max(map(taken.__getitem__, operation.qubits + step.others))
            start = on_grid(latest + operation.ticks)
            for wire in step.others:
                taken[wire] = start
            for q, wait in zip(operation.qubits, step.waits, strict=True):
                taken[q] = start + wait
            if step.source in room:
                q, ticks = room[step.source]
                taken[q] = max(taken[q], start + ticks)
            starts.append(start)
        length = on_grid(max(taken))
        return [length - start for start in reversed(starts)]

    def timeline(self, room: Room) -> Timeline:
        """Schedule the steps. Delays are kept, so a circuit that is scheduled keeps its timing."""
        kind = np.array([step.kind for step in self.steps])
        tables = [list(zip(op.qubits, op.action.keeps, strict=True)) for op in self.operations]
        step, legs = rows_for(kind, tables, 2)
        qubit, keeps = legs.T.astype(np.int64)
        return Timeline(
            self.clock,
            self.operations,
            self.instructions,
            kind,
            np.array([step.source for step in self.steps]),
            np.array(self._starts(room)),
            np.array([step.angle for step in self.steps]),
            np.array([step.boxed for step in self.steps]),
            step,
            qubit,
            keeps,
            np.array([angle for step in self.steps for angle in step.rz]),
        ).in_order()
