"""From circuits to programs."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region
from .effects.gates import GateSet
from .effects.pulses import PulseErrors, rz
from .program import NOTHING, Event, Program, delay_seconds, ticks

Binds = Mapping[Parameter, Any]


def count_rows(parameters: Iterable[Parameter], binds: Binds) -> int:
    """The number of values that each parameter takes."""
    if unbound := [p for p in parameters if p not in binds]:
        raise LindbladError(f"The parameter {unbound[0]} has no value; bind it before running.")
    sizes = {np.size(values) for values in binds.values()} or {1}
    if len(sizes) > 1:
        raise LindbladError(
            f"The parameters have {min(sizes)} to {max(sizes)} values; give as many for each."
        )
    return int(sizes.pop())


def bound_rows(circuit: QuantumCircuit, binds: Binds) -> list[QuantumCircuit]:
    """One circuit for each row of values. A delay in dt is rounded to a whole number."""
    rows = count_rows(circuit.parameters, binds)
    columns = {p: np.ravel(binds[p]).tolist() for p in circuit.parameters}
    waits = [i.operation for i, _, _ in _flat(circuit) if i.name == "delay"]
    for wait in waits:
        if isinstance(wait.duration, Parameter):
            if not all(0 <= value < np.inf for value in columns[wait.duration]):
                raise LindbladError(
                    f"The delay {wait.duration} must be finite and zero or more; fix its values."
                )
            if wait.unit == "dt":
                columns[wait.duration] = [round(value) for value in columns[wait.duration]]
    found = []
    for row in range(rows):
        found.append(circuit.assign_parameters({p: column[row] for p, column in columns.items()}))
        found[-1].name = circuit.name
    return found


def parse(
    circuit: QuantumCircuit, binds: Binds, dt: float | None, gates: GateSet, pulses: PulseErrors
) -> list[Program]:
    """Schedule a circuit as soon as possible.

    All rows share one program, unless a parameter sets a delay or a gate that takes time.
    """
    rows = count_rows(circuit.parameters, binds)
    if circuit.num_parameters and any(
        (i.name == "delay" or gates.takes_time(i.name, qubits)) and i.is_parameterized()
        for i, qubits, _ in _flat(circuit)
    ):
        bound = bound_rows(circuit, binds)
        return [_Schedule(c, {}, 1, gates, pulses).program(dt) for c in bound]
    return [_Schedule(circuit, binds, rows, gates, pulses).program(dt)]


def _flat(
    circuit: QuantumCircuit, qubits: Sequence[int] = (), clbits: Sequence[int] = ()
) -> Iterator[tuple[Any, Region, Region]]:
    """Each instruction with the numbers of its bits. A box is its body between barriers."""
    qubit = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    clbit = dict(zip(circuit.clbits, clbits or range(circuit.num_clbits), strict=True))
    for instruction in circuit.data:
        wires = tuple([qubit[bit] for bit in instruction.qubits])
        written = tuple([clbit[bit] for bit in instruction.clbits])
        if instruction.name == "box":
            yield instruction, wires, ()
            yield from _flat(instruction.operation.blocks[0], wires, written)
            yield instruction, wires, ()
        elif wires:
            yield instruction, wires, written


class _Schedule:
    def __init__(
        self, circuit: QuantumCircuit, binds: Binds, rows: int, gates: GateSet, pulses: PulseErrors
    ) -> None:
        self.circuit, self.binds, self.rows = circuit, binds, rows
        self.gates, self.pulses = gates, pulses
        self.clock = [0] * circuit.num_qubits
        self.waiting: dict[int, Array] = {}  # instant one-qubit gates, multiplied up
        self.timeline: list[tuple[Event, Array]] = []
        self.started: set[int] = set()  # the qubits that have had a gate
        self.prepared: set[int] = set()  # those that have had their phase at zero delay too
        self.spans: dict[frozenset[int], list[tuple[int, int]]] = {}
        self.conditions: dict[int, tuple[Region, int, int]] = {}  # by place in the timeline

    def program(self, dt: float | None) -> Program:
        for instruction, qubits, clbits in _flat(self.circuit):
            name = instruction.name
            if name in ("barrier", "box", "delay"):
                if self.pulses.phased:
                    self._end_preparation(qubits)
                now = self._align(qubits)
                if name == "delay":
                    self.clock[qubits[0]] = now + ticks(delay_seconds(instruction.operation, dt))
            elif name in ("measure", "reset"):
                event = Event(self._align(qubits), name, qubits, clbits[0] if clbits else -1)
                self.timeline.append((event, NOTHING))
            else:
                self._gate(instruction, qubits)
        for q in list(self.waiting):
            self._align((q,))
        dropped = {j for j, needed in self.conditions.items() if not self._runs(*needed)}
        kept = [item for j, item in enumerate(self.timeline) if j not in dropped]
        kept.sort(key=lambda item: item[0].time)
        events, unitaries = tuple(e for e, _ in kept), [u for _, u in kept]
        return Program(events, unitaries, self.rows, self.circuit.num_clbits)

    def _align(self, qubits: Region) -> int:
        """Play the waiting gates, and bring the qubits to one time."""
        now = max([self.clock[q] for q in qubits], default=0)
        for q in qubits:
            if q in self.waiting:
                self.timeline.append((Event(self.clock[q], "gate", (q,)), self.waiting.pop(q)))
            self.clock[q] = now
        return now

    def _turn(self, qubit: int, matrix: Array) -> None:
        self.waiting[qubit] = matrix @ self.waiting[qubit] if qubit in self.waiting else matrix

    def _end_preparation(self, qubits: Region) -> None:
        for q in self.started.intersection(qubits) - self.prepared:
            self._turn(q, self.pulses.phase_gate(q))
            self.prepared.add(q)

    def _gate(self, instruction: Any, qubits: Region) -> None:
        name = instruction.name
        self.started.update(qubits)
        if instruction.is_standard_gate() and not instruction.is_parameterized():
            key = (name, qubits, *instruction.params)
            played = self.gates.played.get(key) or self.gates.play(
                name, qubits, self.pulses.distort(instruction.matrix, qubits), key
            )
        else:
            matrix = _matrix(instruction, self.binds, self.rows)
            played = self.gates.play(name, qubits, self.pulses.distort(matrix, qubits))
        if len(qubits) == 1 and not played.duration and len(played.parts) == 1:
            self._turn(qubits[0], played.parts[0].unitary)
            return
        start = self._align(qubits)
        end = start + played.duration
        for event, unitary, only_with in played.parts:
            if only_with:
                self.conditions[len(self.timeline)] = (only_with, start, end)
            self.timeline.append((Event(start + event.time, *event[1:]), unitary))
        if self.gates.conditional:
            self.spans.setdefault(frozenset(qubits), []).append((start, end))
        for q in qubits:
            self.clock[q] = end

    def _runs(self, qubits: Region, start: int, end: int) -> bool:
        """Whether a gate on these qubits runs at some time from ``start`` to ``end``."""
        spans = self.spans.get(frozenset(qubits), [])
        later = bisect_left(spans, (max(end, start + 1),))
        return later > 0 and (spans[later - 1][1] > start or spans[later - 1][0] == start)


def _matrix(instruction: Any, binds: Binds, rows: int) -> Array:
    if not instruction.is_parameterized():
        return _unitary(instruction.operation)
    if instruction.name == "rz" and isinstance(instruction.params[0], Parameter):
        return rz(np.ravel(binds[instruction.params[0]]).astype(float))
    matrices = []
    for row in range(rows):
        bound = instruction.operation.copy()
        bound.params = [
            float(p.bind({x: np.ravel(binds[x])[row] for x in p.parameters}))
            if isinstance(p, ParameterExpression)
            else p
            for p in bound.params
        ]
        matrices.append(_unitary(bound))
    return np.array(matrices)


def _unitary(operation: Any) -> Array:
    try:
        return Operator(operation).data
    except (QiskitError, TypeError):
        raise LindbladError(
            f"LindbladSimulator cannot run {operation.name!r}. It runs gates, delays, barriers, "
            "resets and measurements; transpile or decompose the circuit first."
        ) from None
