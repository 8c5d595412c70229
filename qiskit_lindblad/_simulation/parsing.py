"""From circuits to programs.

A deep circuit on a whole device has a million instructions, and few distinct ones. So each costs
one look-up here, and their events are laid out afterwards, as arrays.
"""

from bisect import bisect_left
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction, Gate, Instruction, ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array, Bools, Floats, Ints
from .._algebra.regions import Region
from .._backend.timing import QISKIT_UNITS
from .binding import Binds, bound_rows, count_rows, values_of
from .effects.gate_set import GateEvent, GateSet, Played
from .effects.gates import plain_name
from .effects.pulses import rz
from .program import SAME_TIME, TICK, Action, EventTable, tick_array, ticks


class _Swept(Exception):
    """A parameter changes the timing, so the rows cannot share a program."""


class _PendingGates(NamedTuple):
    """Instant one-qubit gates, multiplied up, and the sum of their ``rz`` angles."""

    unitary: Array
    ideal: Array | None
    frame: Floats | float


def parse(
    circuit: QuantumCircuit, binds: Binds, dt: float | None, gates: GateSet
) -> list[EventTable]:
    """Schedule a circuit as soon as possible.

    All rows share one program, unless a parameter sets a delay or a gate that takes time.
    """
    rows = count_rows(circuit.parameters, binds)
    try:
        return [_Parser(circuit, binds, rows, dt, gates).program()]
    except _Swept:
        return [_Parser(c, {}, 1, dt, gates).program() for c in bound_rows(circuit, binds)]


class _Parser:
    """Goes through a circuit once, and notes what is played when."""

    def __init__(
        self, circuit: QuantumCircuit, binds: Binds, rows: int, dt: float | None, gates: GateSet
    ) -> None:
        self.circuit, self.binds, self.rows, self.dt, self.gates = circuit, binds, rows, dt, gates
        self.clock = [0] * circuit.num_qubits
        self.played: list[Played] = []
        self.numbers: dict[Hashable, int] = {}  # places in ``played``
        self.angles = [np.zeros(rows)]
        self.angle_numbers: dict[Hashable, int] = {}
        self.lengths: dict[Hashable, tuple[CircuitInstruction, int]] = {}  # of delays
        self.notes: list[int] = []  # in threes: the place in ``played``, the tick, the angle
        self.waiting: dict[int, _PendingGates] = {}  # from a qubit's first gate that mixes
        self.prepared: dict[int, bool] = {}  # whether one with a gate has had its phase too

    def program(self) -> EventTable:
        self._run(self.circuit, range(self.circuit.num_qubits), range(self.circuit.num_clbits))
        self._align(tuple(self.waiting))
        numbers, angle = (np.array(self.notes[k::3], np.int64) for k in (0, 2))
        starts = tick_array([*self.notes[1::3], max(self.clock, default=0)])[:-1]
        parts = [part for played in self.played for part in played.parts]
        sizes = np.array([len(played.parts) for played in self.played], np.int64)
        note = np.repeat(np.arange(len(numbers)), sizes[numbers])
        which = np.arange(len(note)) + (sizes.cumsum()[numbers] - sizes[numbers].cumsum())[note]
        if self.gates.conditional:
            kept = self._arising(parts, which, numbers, starts, note)
            note, which = note[kept], which[kept]
        times = starts[note] + np.array([part.tick for part in parts], starts.dtype)[which]
        actions = [part.action for part in parts]
        angle = angle[note] * np.array([part.turns for part in parts], bool)[which]
        angles = _with_turning(actions, which, times, angle, np.array(self.angles))
        order = np.argsort(times, kind="stable")
        width = self.circuit.num_clbits
        return EventTable(actions, which[order], times[order], angle[order], angles, width)

    def _run(self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]) -> None:
        number = dict(zip((*circuit.qubits, *circuit.clbits), (*qubits, *clbits), strict=True))
        known: dict[Hashable, Region] = {}
        virtual = self.gates.virtual_rz
        for step in circuit.data:
            name, bits = step.name, step.qubits
            if (wires := known.get(bits)) is None:
                wires = known[bits] = tuple([number[bit] for bit in bits])
            if not wires:
                continue
            if name == "rz" and virtual:
                self._rz(wires, step.params[0])
            elif name == "delay":
                self.clock[wires[0]] = self._fence(wires) + self._delay(step, wires)
            elif step.is_standard_gate():
                self._gate(step, name, wires)
            else:
                self._other(step, wires, [number[bit] for bit in step.clbits])

    def _other(self, step: CircuitInstruction, qubits: Region, clbits: Sequence[int]) -> None:
        name, operation = plain_name(step.name), step.operation
        if name == "barrier":
            self._fence(qubits)
        elif name == "box":
            self._box(operation, qubits, clbits)
        elif name in ("measure", "reset"):  # the first acts as it starts, the second as it ends
            start = self._align(qubits)
            self.clock[qubits[0]] += ticks(self.gates.facts.duration(step.name, qubits) or 0.0)
            if name == "measure":
                self._play_once(Action("measure", qubits, clbit=clbits[0]), start)
            else:
                self._play_once(Action("reset", qubits), self.clock[qubits[0]])
        elif _is_circuit(operation) and not self.gates.names(name):
            self._run(operation.definition, qubits, clbits)
        else:
            self._gate(step, name, qubits)

    def _box(self, box: BoxOp, qubits: Region, clbits: Sequence[int]) -> None:
        start = self._fence(qubits)
        self._run(box.body, qubits, clbits)
        needed = self._fence(qubits) - start
        if box.duration is not None:
            given = self._ticks(box)
            if needed * (1 - SAME_TIME) > given:
                raise LindbladError(
                    f"A box lasts {given * TICK:.4g} s, and its content takes "
                    f"{needed * TICK:.4g} s; lengthen it."
                )
            for q in qubits:
                self.clock[q] = start + max(given, needed)

    def _delay(self, step: CircuitInstruction, qubits: Region) -> int:
        """The ticks of a delay. Its unit is slow to read, so it is compared with an earlier one."""
        length = step.params[0]
        if not isinstance(length, int | float):
            return self._ticks(step.operation)
        known = self.lengths.get((qubits, length))
        if known is None or known[0] != step:
            known = self.lengths[qubits, length] = step, self._ticks(step.operation)
        return known[1]

    def _ticks(self, wait: Instruction) -> int:
        """The length of a delay or a box."""
        if isinstance(wait.duration, ParameterExpression) and self.binds:
            raise _Swept
        return ticks(_seconds(wait, self.dt))

    def _fence(self, qubits: Region) -> int:
        """A barrier or a delay, the first of which ends a qubit's preparation."""
        if self.gates.pulses.phased:
            for q in qubits:
                if self.prepared.get(q) is False:
                    self._multiply(q, self.gates.pulses.phase_gate(q))
                    self.prepared[q] = True
        return self._align(qubits)

    def _align(self, qubits: Region) -> int:
        """Play the waiting gates, and bring the qubits to one time."""
        clock = self.clock
        for q in self.waiting.keys() & qubits if self.waiting else ():
            unitary, ideal, frame = self.waiting.pop(q)
            self.angles.append(self.angles[0] + frame)
            self._play_once(Action("gate", (q,), unitary, ideal), clock[q], len(self.angles) - 1)
        if len(qubits) == 1:
            return clock[qubits[0]]
        now = max([clock[q] for q in qubits], default=0)
        for q in qubits:
            clock[q] = now
        return now

    def _play_once(self, action: Action, tick: int, angle: int = 0) -> None:
        self.notes += (len(self.played), tick, angle)
        self.played.append(Played(action.qubits, 0, [GateEvent(0, action, turns=True)]))

    def _multiply(
        self, qubit: int, unitary: Array, ideal: Array | None = None, frame: Floats | float = 0.0
    ) -> None:
        if (old := self.waiting.get(qubit)) is not None:
            if ideal is not None or old.ideal is not None:
                ideal = (unitary if ideal is None else ideal) @ (
                    old.unitary if old.ideal is None else old.ideal
                )
            unitary, frame = unitary @ old.unitary, frame + old.frame
        self.waiting[qubit] = _PendingGates(unitary, ideal, frame)

    def _rz(self, qubits: Region, value: ParameterExpression | float) -> None:
        q = qubits[0]
        self.prepared.setdefault(q, False)
        if (angle := self.angle_numbers.get(value)) is None:
            angle = self.angle_numbers[value] = len(self.angles)
            self.angles.append(values_of(value, self.binds, self.rows))
        if q in self.waiting:
            values = self.angles[angle]
            turn = rz(values if isinstance(value, ParameterExpression) else value)
            self._multiply(q, turn, None, values)
        elif q in self.numbers:
            self.notes += (self.numbers[q], self.clock[q], angle)
        else:
            self.numbers[q] = len(self.played)
            self._play_once(Action("rz", qubits), self.clock[q], angle)

    def _gate(self, step: CircuitInstruction, name: str, qubits: Region) -> None:
        fixed = step.is_standard_gate() and not step.is_parameterized()
        key = (name, qubits, *step.params) if fixed else None
        number = self.numbers.get(key)
        played = self._played(step, qubits, key) if number is None else self.played[number]
        if played.bare and (qubits[0] in self.waiting or played.parts[0].action.flips is None):
            self._multiply(qubits[0], played.parts[0].action.unitary, played.parts[0].action.ideal)
            return
        start = self._align(qubits)
        if number is None:
            number = len(self.played)
            self.played.append(played)
            if fixed:
                self.numbers[key] = number
        self.notes += (number, start, 0)
        for q in qubits:
            self.clock[q] = start + played.duration

    def _played(self, step: CircuitInstruction, qubits: Region, key: Hashable) -> Played:
        for q in qubits:
            self.prepared.setdefault(q, False)
        if key is not None:
            return self.gates.played.get(key) or self.gates.play(
                step.name, qubits, step.matrix, key
            )
        if step.is_parameterized() and self.binds and self.gates.takes_time(step.name, qubits):
            raise _Swept
        return self.gates.play(step.name, qubits, _matrix(step, self.binds, self.rows))

    def _arising(
        self, parts: Sequence[GateEvent], which: Ints, numbers: Ints, starts: Array, note: Ints
    ) -> Bools:
        """Which events happen: an error may need another gate to run at the same time."""
        spans: dict[frozenset[int], list[tuple[int, int]]] = {}
        for number, start in zip(numbers.tolist(), starts.tolist(), strict=True):
            if not (played := self.played[number]).bare:
                spans.setdefault(frozenset(played.qubits), []).append(
                    (start, start + played.duration)
                )
        kept = np.array([not part.only_with for part in parts], bool)[which]
        for j in np.flatnonzero(~kept).tolist():
            start = int(starts[note[j]])
            others = spans.get(frozenset(parts[which[j]].only_with), [])
            kept[j] = _overlaps(others, start, start + self.played[numbers[note[j]]].duration)
        return kept


def _overlaps(spans: Sequence[tuple[int, int]], start: int, end: int) -> bool:
    """Whether one of some rising spans covers a time from ``start`` to ``end``."""
    later = bisect_left(spans, (max(end, start + 1),))
    return later > 0 and (spans[later - 1][1] > start or spans[later - 1][0] == start)


def _with_turning(
    actions: Sequence[Action], which: Ints, times: Array, angle: Ints, angles: Floats
) -> Floats:
    """The table of angles, with those of the turning errors, which are entered in ``angle``.

    The events are in the circuit's order. A qubit's frame is the sum of its ``rz`` so far.
    """
    turnings = {j: a.turning for j, a in enumerate(actions) if a.turning is not None}
    if not turnings:
        return angles
    events = _by_value(which, len(actions))
    turned = np.flatnonzero(angle)
    owner = np.array([action.qubits[0] for action in actions])[which[turned]]
    own = _by_value(owner, 1 + max(max(action.qubits) for action in actions))

    def frame(qubit: int, at: Ints) -> Floats:
        mine = turned[own[qubit]]
        return angles[np.append(0, angle[mine])].cumsum(axis=0)[np.searchsorted(mine, at)]

    table, size = [angles], len(angles)
    for j, (other, hertz, sign) in turnings.items():
        at = events[j]
        drift = 2 * np.pi * hertz * TICK * times[at].astype(float)[:, None]
        table.append(sign * (drift + frame(actions[j].qubits[0], at) - frame(other, at)))
        angle[at], size = size + np.arange(len(at)), size + len(at)
    return np.concatenate(table)


def _by_value(values: Ints, count: int) -> list[Ints]:
    """The rising places of each of the values 0 to ``count`` − 1."""
    ends = np.bincount(values, minlength=count).cumsum()
    return np.split(np.argsort(values, kind="stable"), ends[:-1])


def _seconds(wait: Instruction, dt: float | None) -> float:
    if wait.unit == "dt" and dt is None:
        raise LindbladError(
            f"A {wait.name} is in units of dt, which this backend lacks; use seconds."
        )
    try:
        return float(wait.duration) * {**QISKIT_UNITS, "dt": dt or 0.0}[wait.unit]
    except (TypeError, KeyError, RuntimeError):
        raise LindbladError(
            f"The {wait.name} {wait.duration} has no fixed length; bind it before running."
        ) from None


def _is_circuit(operation: Instruction) -> bool:
    """Whether an instruction is run part by part: it is no gate, or hides a delay."""
    if not isinstance(operation, Instruction) or hasattr(operation, "__array__"):
        return False
    if operation.definition is None or not isinstance(operation, Gate):
        return operation.definition is not None
    return any(
        step.name == "delay" or (not step.is_standard_gate() and _is_circuit(step.operation))
        for step in operation.definition.data
    )


def _matrix(step: CircuitInstruction, binds: Binds, rows: int) -> Array:
    if not step.is_parameterized():
        return _unitary(step.operation)
    if not step.is_standard_gate():
        alone = QuantumCircuit(len(step.qubits))
        alone.append(step.operation, alone.qubits)
        return np.array([_unitary(c.data[0].operation) for c in bound_rows(alone, binds)])
    matrices = []
    for values in zip(*(values_of(p, binds, rows).tolist() for p in step.params), strict=True):
        bound = step.operation.copy()
        bound.params = list(values)
        matrices.append(_unitary(bound))
    return np.array(matrices)


def _unitary(operation: Instruction) -> Array:
    try:
        return Operator(operation).data
    except (QiskitError, TypeError):
        raise LindbladError(
            f"LindbladSimulator cannot run {operation.name!r}. It runs gates, delays, barriers, "
            "resets and measurements; transpile or decompose the circuit first."
        ) from None
