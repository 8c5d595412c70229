"""Circuits as timelines of instant operations and waits, many parameter rows at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._algebra.regions import Region

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


@dataclass(frozen=True)
class Event:
    """An instant operation: a ``"gate"``, a ``"measure"`` into ``clbit``, or a ``"reset"``."""

    time: float
    kind: str
    qubits: Region
    clbit: int = -1


@dataclass
class Program:
    """Events in order of time. Each gate has unitaries of shape (rows, d, d)."""

    events: tuple[Event, ...]
    unitaries: list[Array]  # one entry for each event; empty for those that are not gates
    rows: int
    num_clbits: int

    @classmethod
    def stack(cls, programs: Sequence["Program"]) -> "Program":
        """Join programs that have the same events."""
        unitaries = [np.concatenate(u) for u in zip(*(p.unitaries for p in programs), strict=True)]
        first = programs[0]
        return cls(first.events, unitaries, sum(p.rows for p in programs), first.num_clbits)


def delay_seconds(operation: Any, dt: float | None) -> float:
    """The length of a delay instruction."""
    if operation.unit == "dt" and dt is None:
        raise LindbladError("A delay is in units of dt, which this backend lacks; use seconds.")
    try:
        return float(operation.duration) * {**_SECONDS, "dt": dt or 0.0}[operation.unit]
    except (TypeError, KeyError, RuntimeError):
        raise LindbladError(
            f"The delay {operation.duration} has no fixed length; bind it before running."
        ) from None


def instant(time: float) -> float:
    """Round a time, so that sums of equal durations in any order agree."""
    return float(f"{time:.12g}")


def parse(circuit: QuantumCircuit, binds: Mapping[Parameter, Any], dt: float | None) -> Program:
    """Schedule a circuit as soon as possible, with gates that take no time."""
    if unbound := [p for p in circuit.parameters if p not in binds]:
        raise LindbladError(f"The parameter {unbound[0]} has no value; bind it before running.")
    rows = max((np.size(values) for values in binds.values()), default=1)
    index = {bit: j for j, bit in enumerate(circuit.qubits)}
    clock = dict.fromkeys(range(circuit.num_qubits), 0.0)
    waiting: dict[int, Array] = {}  # one-qubit gates, multiplied up until something else comes
    timeline: list[tuple[Event, Array]] = []
    nothing = np.zeros(0)

    def flush(qubits: Sequence[int]) -> None:
        for q in qubits:
            if q in waiting:
                matrix = np.broadcast_to(waiting.pop(q), (rows, 2, 2))
                timeline.append((Event(clock[q], "gate", (q,)), matrix))

    for instruction in circuit.data:
        name, qubits = instruction.name, tuple(index[bit] for bit in instruction.qubits)
        if not qubits:
            continue
        if name not in ("barrier", "delay", "measure", "reset"):
            matrix = _matrix(instruction, binds, rows)
            if len(qubits) == 1:
                waiting[qubits[0]] = matrix @ waiting[qubits[0]] if qubits[0] in waiting else matrix
                continue
        flush(qubits)
        now = max(clock[q] for q in qubits)
        if name == "delay":
            now = instant(now + delay_seconds(instruction.operation, dt))
        elif name in ("measure", "reset"):
            clbit = circuit.find_bit(instruction.clbits[0]).index if name == "measure" else -1
            timeline.append((Event(now, name, qubits, clbit), nothing))
        elif name != "barrier":
            shape = (rows, *matrix.shape[-2:])
            timeline.append((Event(now, "gate", qubits), np.broadcast_to(matrix, shape)))
        clock.update(dict.fromkeys(qubits, now))
    flush(list(waiting))
    timeline.sort(key=lambda item: item[0].time)
    return Program(
        tuple(e for e, _ in timeline), [u for _, u in timeline], rows, circuit.num_clbits
    )


def _matrix(instruction: Any, binds: Mapping[Parameter, Any], rows: int) -> Array:
    if not instruction.is_parameterized():
        if instruction.is_standard_gate():
            return instruction.matrix
        return _unitary(instruction.operation)
    if instruction.name == "rz" and isinstance(instruction.params[0], Parameter):
        half = np.exp(0.5j * np.asarray(binds[instruction.params[0]], float).reshape(-1, 1, 1))
        return half.conj() * _projector(0) + half * _projector(1)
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


@lru_cache
def _projector(bit: int) -> Array:
    return np.diag(np.eye(2)[bit])


def _unitary(operation: Any) -> Array:
    try:
        return Operator(operation).data
    except (QiskitError, TypeError):
        raise LindbladError(
            f"LindbladSimulator cannot run {operation.name!r}. It runs gates, delays, barriers, "
            "resets and measurements; transpile or decompose the circuit first."
        ) from None
