"""From a timeline to a scheduled circuit."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import RXGate, RZGate, RZZGate, XGate

from ...._algebra.paulis import Array, Floats
from ...._backend.facts import BackendFacts
from ...._backend.timing import Clock
from ...._circuits.trims import trim_label
from .operations import WITHOUT_PARAMETERS
from .timeline import PULSE, Timeline

_NO_ROTATION = 1e-9  # radians: what rounding leaves of angles that cancel
_DELAY, _RZ, _PULSE, _PLAIN, _TURNED, _OTHER = range(6)
# Building a gate object for each angle is ten times slower, and `replace(params=)` leaves an
# instruction's `operation` with the old angle.
_STANDARD = {
    "rz": RZGate._standard_gate,
    "rx": RXGate._standard_gate,
    "rzz": RZZGate._standard_gate,
}


def write(
    timeline: Timeline, trim: Floats, angle: Floats, original: QuantumCircuit, facts: BackendFacts
) -> QuantumCircuit:
    """The circuit with a delay in every gap, and the registers and layout of ``original``.

    ``trim`` is added to each leg's ``rz``, and ``angle`` replaces each step's own.
    """
    outside = ~timeline.boxed[timeline.step]
    turns = np.round((timeline.rz + trim) / (2 * np.pi)) * outside
    rz = (timeline.rz + trim - 2 * np.pi * turns) * outside
    can_wait = [bool(facts.direction("delay", (q,))) for q in range(original.num_qubits)]
    gap = timeline.gap * outside * np.array(can_wait)[timeline.qubit]
    first = np.array([(*op.qubits, -1)[0] for op in timeline.operations])[timeline.kind]
    following = np.nan_to_num(angle - timeline.angle)[timeline.step]
    trims = np.stack([trim, following * (timeline.qubit == first[timeline.step])])
    trims[np.abs(trims) < _NO_ROTATION] = 0

    waits = np.flatnonzero(gap)
    turned = np.flatnonzero((np.abs(rz) > _NO_ROTATION) | trims.any(axis=0))
    turned = turned[np.argsort(timeline.step[turned], kind="stable")]
    pulses = np.flatnonzero((timeline.source == PULSE)[timeline.step])
    legs, own = np.concatenate([waits, turned, pulses]), np.flatnonzero(timeline.source >= 0)
    step = np.concatenate([timeline.step[legs], own])
    what = np.repeat([_DELAY, _RZ, _PULSE], [len(waits), len(turned), len(pulses)])
    what = np.concatenate([what, _handling(timeline)[own]])
    where = np.concatenate([timeline.qubit[legs], timeline.source[own]])
    value = np.concatenate([gap[waits], rz[turned], np.zeros(len(pulses)), angle[own]])
    start = timeline.start[step]
    start[: len(waits)] -= gap[waits]
    order = np.argsort(step, kind="stable")
    rows = zip(*(column[order].tolist() for column in (what, where, value)), strict=True)

    circuit, clock = original.copy_empty_like(), timeline.clock
    circuit.global_phase += (timeline.phase + np.pi * turns.sum()) % (2 * np.pi)
    # Qiskit's checks of each instruction, or the conversions of a pass manager, which alone may set
    # the start times, would take longer than all the rest.
    for instruction in _instructions(original, clock, rows, _labels(trims[:, turned])):
        circuit._append(instruction)
    scale, circuit._unit = (1, "dt") if clock.dt else (clock.tick, "s")
    circuit._op_start_times = (start[order] * scale).tolist()
    circuit._duration = int(timeline.start[-1]) * scale
    return circuit


def _labels(trims: Floats) -> Iterator[str | None]:
    for own, following in zip(*trims.tolist(), strict=True):
        yield trim_label(own, following) if own or following else None


def _handling(timeline: Timeline) -> Array:
    """How each step's own instruction is carried over."""
    plain = np.array([op.name in WITHOUT_PARAMETERS for op in timeline.operations])[timeline.kind]
    return np.select([plain, ~np.isnan(timeline.angle)], [_PLAIN, _TURNED], _OTHER)


def _instructions(
    original: QuantumCircuit,
    clock: Clock,
    rows: Iterator[tuple[int, int, float]],
    labels: Iterator[str | None],
) -> Iterator[CircuitInstruction]:
    """A row has a kind, a qubit or else a place in the original, and ticks or an angle."""
    on, data = [(qubit,) for qubit in original.qubits], original.data
    standard, x = CircuitInstruction.from_standard, CircuitInstruction(XGate())
    delay = cache(lambda ticks: CircuitInstruction(clock.delay(round(ticks))))
    for kind, place, number in rows:
        if kind == _RZ:
            yield standard(_STANDARD["rz"], on[place], (number,), next(labels))
        elif kind == _PLAIN:
            yield data[place]
        elif kind == _DELAY:
            yield delay(number).replace(qubits=on[place])
        elif kind == _PULSE:
            yield x.replace(qubits=on[place])
        elif kind == _TURNED:
            old = data[place]
            yield standard(_STANDARD[old.name], old.qubits, (number,), old.label)
        else:  # a copy, so that binding parameters in place does not reach into the original
            yield data[place].replace(operation=data[place].operation.copy())
