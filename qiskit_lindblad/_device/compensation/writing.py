"""From a timeline to a scheduled circuit."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import RXGate, RZGate, RZZGate, XGate
from qiskit.transpiler import Target

from ..._algebra.paulis import Array
from .clock import Clock
from .operations import WITHOUT_PARAMETERS
from .timeline import PULSE, TRIMMED, Timeline

_NO_ROTATION = 1e-9  # radians: what rounding leaves of angles that cancel
_DELAY, _RZ, _MARKED_RZ, _PULSE, _PLAIN, _TURNED, _OTHER = range(7)
# Building a gate object for each angle is ten times slower, and `replace(params=)` leaves an
# instruction's `operation` with the old angle.
_STANDARD = {
    "rz": RZGate._standard_gate,
    "rx": RXGate._standard_gate,
    "rzz": RZZGate._standard_gate,
}


def write(timeline: Timeline, original: QuantumCircuit, target: Target) -> QuantumCircuit:
    """The circuit, with a delay in every gap, and the registers and layout of ``original``."""
    outside = ~timeline.boxed[timeline.step]
    turns = np.round(timeline.rz / (2 * np.pi)) * outside
    rz = (timeline.rz - 2 * np.pi * turns) * outside
    can_wait = [target.instruction_supported("delay", (q,)) for q in range(original.num_qubits)]
    gap = timeline.gap * outside * np.array(can_wait)[timeline.qubit]

    waits, turned = np.flatnonzero(gap), np.flatnonzero(np.abs(rz) > _NO_ROTATION)
    pulses = np.flatnonzero((timeline.source == PULSE)[timeline.step])
    legs, own = np.concatenate([waits, turned, pulses]), np.flatnonzero(timeline.source >= 0)
    step = np.concatenate([timeline.step[legs], own])
    what = np.repeat([_DELAY, _RZ, _PULSE], [len(waits), len(turned), len(pulses)])
    if timeline.trimmed and len(turned):
        what[len(waits) + np.argmin(timeline.step[turned])] = _MARKED_RZ
    what = np.concatenate([what, _handling(timeline)[own]])
    where = np.concatenate([timeline.qubit[legs], timeline.source[own]])
    value = np.concatenate([gap[waits], rz[turned], np.zeros(len(pulses)), timeline.angle[own]])
    start = timeline.start[step]
    start[: len(waits)] -= gap[waits]
    order = np.argsort(step, kind="stable")

    circuit, clock = original.copy_empty_like(), timeline.clock
    circuit.global_phase += (timeline.phase + np.pi * turns.sum()) % (2 * np.pi)
    # Qiskit's checks of each instruction, or the conversions of a pass manager, which alone may set
    # the start times, would take longer than all the rest.
    for instruction in _instructions(original, clock, what[order], where[order], value[order]):
        circuit._append(instruction)
    circuit._op_start_times = (start[order] * (1 if clock.sampled else clock.tick)).tolist()
    return circuit


def _handling(timeline: Timeline) -> Array:
    """How each step's own instruction is carried over."""
    plain = np.array([op.name in WITHOUT_PARAMETERS for op in timeline.operations])[timeline.kind]
    return np.select([plain, ~np.isnan(timeline.angle)], [_PLAIN, _TURNED], _OTHER)


def _instructions(
    original: QuantumCircuit, clock: Clock, what: Array, where: Array, value: Array
) -> Iterator[CircuitInstruction]:
    """``where`` is a qubit for what is new, and otherwise a place in the original."""
    on, data = [(qubit,) for qubit in original.qubits], original.data
    standard, x = CircuitInstruction.from_standard, CircuitInstruction(XGate())
    delay = cache(lambda ticks: CircuitInstruction(clock.delay(round(ticks))))
    for kind, place, number in zip(what.tolist(), where.tolist(), value.tolist(), strict=True):
        if kind == _RZ:
            yield standard(_STANDARD["rz"], on[place], (number,))
        elif kind == _PLAIN:
            yield data[place]
        elif kind == _DELAY:
            yield delay(number).replace(qubits=on[place])
        elif kind == _PULSE:
            yield x.replace(qubits=on[place])
        elif kind == _MARKED_RZ:
            yield standard(_STANDARD["rz"], on[place], (number,), TRIMMED)
        elif kind == _TURNED:
            old = data[place]
            yield standard(_STANDARD[old.name], old.qubits, (number,), old.label)
        else:  # a copy, so that binding parameters in place does not reach into the original
            yield data[place].replace(operation=data[place].operation.copy())
