"""From a transpiled circuit to a timeline, with every operation as late as possible."""

import math
from collections.abc import Hashable, Sequence
from itertools import chain
from numbers import Real
from operator import add

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Bit, BoxOp, CircuitInstruction
from qiskit.transpiler import Target

from ...._algebra.compiled import compiled
from ...._algebra.errors import LindbladError
from ...._algebra.paulis import Ints
from ...._algebra.regions import Region
from ...._circuits.trims import read_label
from ...._core.base.notices import warn
from .clock import Clock, listed_duration
from .operations import (
    HAS_OWN_ANGLE,
    WITHOUT_PARAMETERS,
    Boundary,
    IdealAction,
    PlacedOperation,
    action_of,
    marker,
)
from .timeline import NO_SOURCE, Room, Timeline, rows_for


def read(circuit: QuantumCircuit, target: Target) -> "Reader":
    """Check and read a circuit, whose ``timeline()`` can then be had."""
    if circuit.num_qubits > target.num_qubits:
        raise LindbladError(
            f"The circuit has {circuit.num_qubits} qubits and the device {target.num_qubits}; "
            "transpile it for this device."
        )
    reader = Reader(circuit, target)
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


def _is_timed(instruction: CircuitInstruction) -> bool:
    """Whether an instruction's duration is known before the circuit runs."""
    if instruction.name == "delay":
        return isinstance(instruction.params[0], Real)
    if instruction.name == "box":
        box = instruction.operation
        return isinstance(box.duration, Real | None) and all(map(_is_timed, box.body.data))
    return bool(instruction.qubits) and not instruction.is_control_flow()


class Reader:
    """Collects steps and legs in flat lists, as an object for each would triple the time.

    Wires are the qubits and then the classical bits. A leg's wait and ``rz`` come before its step.

    Attributes:
        kept: The names of the operations of unknown duration.
        untimed: Those of the gates for which the target lists none.
        trimmed: Whether the circuit is compensated already.
    """

    def __init__(self, circuit: QuantumCircuit, target: Target) -> None:
        self.kept: set[str] = set()
        self.untimed: set[str] = set()
        self.trimmed = False
        self._target, self._clock, self._in_box = target, Clock.of(target), False
        self._qubits = tuple(range(circuit.num_qubits))
        self._wires = tuple(range(circuit.num_qubits + circuit.num_clbits))
        self._waited, self._turned = [0] * circuit.num_qubits, [0.0] * circuit.num_qubits
        self._operations: list[PlacedOperation] = []
        self._actions: dict[Hashable, IdealAction] = {}
        self._kinds: dict[Hashable, int] = {}
        self._kind: list[int] = []
        self._source: list[int] = []
        self._angle: list[float] = []
        self._waits: list[int] = []
        self._rz: list[float] = []
        self._boxed: list[range] = []
        self._holds: list[tuple[int, int]] = []  # a step, and a wire that it takes without a leg
        self._read(circuit, self._wires)
        self._mark(Boundary.FENCE, self._qubits)

    def _read(self, circuit: QuantumCircuit, wires: Sequence[int]) -> None:
        """Add the steps of a circuit whose qubits and classical bits are ``wires``."""
        wire: dict[Bit, int] = dict(zip((*circuit.qubits, *circuit.clbits), wires, strict=True))
        plain: dict[Hashable, int] = {}  # the kinds of gates without parameters or classical bits
        for source, instruction in enumerate(circuit.data):
            name, bits = instruction.name, instruction.qubits
            if name == "rz" and not (instruction.is_parameterized() or instruction.label):
                self._turned[wire[bits[0]]] += float(instruction.params[0])
            elif (kind := plain.get((name, bits))) is not None:
                self._add(kind, source)
            else:
                qubits, clbits = (
                    tuple(map(wire.__getitem__, x)) for x in (bits, instruction.clbits)
                )
                self._other(instruction, source, qubits, clbits)
                if name in WITHOUT_PARAMETERS:
                    plain[name, bits] = self._kind[-1]

    def _other(
        self, instruction: CircuitInstruction, source: int, qubits: Region, clbits: Region
    ) -> None:
        if not _is_timed(instruction):
            self.kept.update([instruction.name] if qubits else [])
            self._mark(Boundary.FENCE, self._qubits)  # all qubits meet before it, and after it
            self._mark(Boundary.OPAQUE, qubits, source, self._wires)
        elif instruction.name == "delay":
            delay = instruction.operation
            self._waited[qubits[0]] += self._clock.ticks(delay.duration, delay.unit)
        elif instruction.name == "box":
            self._box(instruction.operation, source, qubits, clbits)
        else:
            self._gate(instruction, source, qubits, clbits)

    def _add(self, kind: int, source: int, angle: float = math.nan, holds: Region = ()) -> None:
        for wire in holds:
            self._holds.append((len(self._kind), wire))
        self._kind.append(kind)
        self._source.append(NO_SOURCE if self._in_box else source)
        self._angle.append(angle)
        for q in self._operations[kind].qubits:
            self._waits.append(self._waited[q])
            self._rz.append(self._turned[q])
            self._waited[q], self._turned[q] = 0, 0.0

    def _mark(
        self, role: Boundary, qubits: Region, source: int = NO_SOURCE, holds: Region = ()
    ) -> None:
        """Add a step that takes no time."""
        self._operations.append(PlacedOperation("", qubits, 0, marker(role, len(qubits))))
        self._add(len(self._operations) - 1, source, holds=holds)

    def _gate(
        self, instruction: CircuitInstruction, source: int, qubits: Region, clbits: Region
    ) -> None:
        name, params, angle = instruction.name, instruction.params, math.nan
        if name in HAS_OWN_ANGLE:
            self.trimmed |= read_label(instruction.label) is not None
            angle, params = math.nan if instruction.is_parameterized() else float(params[0]), ()
        gate = (name, len(qubits), repr(params) if params else "")
        kind = self._kinds.get((gate, qubits))
        if kind is None:
            ticks = self._ticks(name, qubits)
            if gate not in self._actions:
                self._actions[gate] = action_of(instruction.operation)
            kind = self._kinds[gate, qubits] = len(self._operations)
            self._operations.append(PlacedOperation(name, qubits, ticks, self._actions[gate]))
        self._add(kind, source, angle, clbits)

    def _ticks(self, name: str, qubits: Region) -> int:
        if name == "barrier":
            return 0
        if not self._target.instruction_supported(name, qubits):
            raise LindbladError(
                f"The device has no {name} on qubits {list(qubits)}. Transpile the circuit for it "
                "first, or use device.pass_manager(), which does both."
            )
        duration = listed_duration(self._target, name, qubits)
        if duration is None and name != "rz" and not name.startswith("measure"):
            self.untimed.add(name)
        return self._clock.ticks(duration or 0.0)

    def _box(self, box: BoxOp, source: int, qubits: Region, clbits: Region) -> None:
        """Follow a box's content without changing it.

        An annotation, such as a twirl, changes what runs, so then only the duration counts.
        """
        role, outer = Boundary.OPAQUE if box.annotations else Boundary.FENCE, self._in_box
        self._mark(role, qubits, source, clbits)
        step, leg, holds = len(self._kind), len(self._waits), len(self._holds)
        self._in_box = True
        self._read(box.body, qubits + clbits)
        self._mark(role, qubits, holds=clbits)
        least = 0 if box.duration is None else self._clock.ticks(box.duration, box.unit)
        length = self._make_rigid(step, leg, least)
        if box.annotations:
            del self._kind[step:], self._source[step:], self._angle[step:]
            del self._waits[leg:], self._rz[leg:], self._holds[holds:]
            self._boxed = [steps for steps in self._boxed if steps.start < step]
            self._mark(role, qubits, holds=clbits)
            self._waits[leg:] = [length] * len(qubits)
        self._boxed.append(range(step, len(self._kind)))
        self._in_box = outer

    def _make_rigid(self, first: int, leg: int, least: int) -> int:
        """Fix a box's steps as soon as possible, and its end at ``least`` ticks or later."""
        free = dict.fromkeys(self._operations[self._kind[-1]].qubits, 0)
        for step in range(first, len(self._kind)):
            operation = self._operations[self._kind[step]]
            legs = slice(leg, leg := leg + len(operation.qubits))
            ready = map(add, map(free.__getitem__, operation.qubits), self._waits[legs])
            start = self._clock.on_grid(max(*ready, least if step == len(self._kind) - 1 else 0))
            self._waits[legs] = [start - free[q] for q in operation.qubits]
            free.update(dict.fromkeys(operation.qubits, start + operation.ticks))
        return start

    def timeline(self, room: Room) -> Timeline:
        """Schedule the steps. Delays are kept, so a circuit that is scheduled keeps its timing."""
        kind, source, waits = np.array(self._kind), np.array(self._source), np.array(self._waits)
        tables = [list(zip(op.qubits, op.action.keeps, strict=True)) for op in self._operations]
        step, legs = rows_for(kind, tables, 2)
        qubit, keeps = legs.T.astype(np.int64)
        for leg in np.flatnonzero(np.isin(source[step], list(room))).tolist():
            q, ticks = room[source[step[leg]]]
            waits[leg] = max(waits[leg], ticks * (q == qubit[leg]))
        boxed = np.zeros(len(kind), bool)
        boxed[list(chain.from_iterable(self._boxed))] = True
        return Timeline(
            self._clock,
            self._operations,
            kind,
            source,
            self._starts(kind, np.stack([step, qubit, waits], axis=1)),
            np.array(self._angle),
            boxed,
            step,
            qubit,
            keeps,
            np.array(self._rz),
        ).in_order()

    def _starts(self, kind: Ints, legs: Ints) -> Ints:
        holds = np.array([(*hold, 0) for hold in self._holds], np.int64).reshape(-1, 3)
        rows = np.concatenate([holds, legs])
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        first = np.searchsorted(rows[:, 0], np.arange(len(kind) + 1))
        ticks = np.array([operation.ticks for operation in self._operations], np.int64)[kind]
        taken = np.zeros(len(self._wires), np.int64)
        to_end = _count_back(first, rows, ticks, self._clock.grid, taken)
        return self._clock.on_grid(int(taken.max())) - to_end


@compiled
def _count_back(first: Ints, rows: Ints, ticks: Ints, grid: int, taken: Ints) -> Ints:
    """The time from each step's start to the end, from its rows of (step, wire, wait before it)."""
    to_end = np.zeros(len(ticks), np.int64)
    for step in range(len(ticks) - 1, -1, -1):
        for row in range(first[step], first[step + 1]):
            to_end[step] = max(to_end[step], taken[rows[row, 1]] + ticks[step])
        to_end[step] += -to_end[step] % grid
        for row in range(first[step], first[step + 1]):
            taken[rows[row, 1]] = to_end[step] + rows[row, 2]
    return to_end
