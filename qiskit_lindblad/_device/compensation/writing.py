"""From a timeline to a scheduled circuit."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import RZGate, XGate
from qiskit.transpiler import Target

from .operations import Role
from .timeline import PULSE, Timeline

_NO_ROTATION = 1e-9  # radians: what rounding leaves of angles that cancel


def write(timeline: Timeline, original: QuantumCircuit, target: Target) -> QuantumCircuit:
    """The circuit, with a delay in every gap, and the registers and layout of ``original``."""
    outside = ~timeline.boxed[timeline.step]
    turns = np.round(timeline.rz / (2 * np.pi)) * outside
    rz = timeline.rz - 2 * np.pi * turns
    can_wait = [target.instruction_supported("delay", (q,)) for q in range(original.num_qubits)]
    gap = timeline.gap * np.array(can_wait)[timeline.qubit]
    legs = np.flatnonzero(outside & ((gap > 0) | (np.abs(rz) > _NO_ROTATION)))
    legs = legs[np.argsort(timeline.step[legs], kind="stable")]
    ends = np.searchsorted(timeline.step[legs], np.arange(len(timeline.kind)), side="right")
    fillers = list(zip(*(x[legs].tolist() for x in (timeline.qubit, gap, rz)), strict=True))

    output, done = _Output(timeline, original), 0
    columns = (timeline.kind, timeline.source, timeline.start, timeline.angle, ends)
    for kind, source, start, angle, end in zip(*(x.tolist() for x in columns), strict=True):
        for filler in fillers[done:end]:
            output.fill(start, *filler)
        output.add_step(start, kind, source, angle)
        done = end
    output.circuit.global_phase += (timeline.phase + np.pi * turns.sum()) % (2 * np.pi)
    return output.scheduled()


class _Output:
    """A circuit that grows without Qiskit's checks, which would take most of the time."""

    def __init__(self, timeline: Timeline, original: QuantumCircuit) -> None:
        self.circuit, self._timeline = original.copy_empty_like(), timeline
        self._starts: list[int] = []
        self._on = [(qubit,) for qubit in original.qubits]
        self._rz, self._x = (CircuitInstruction(g, self._on[0]) for g in (RZGate(0.0), XGate()))
        self._delay = cache(lambda ticks: CircuitInstruction(timeline.clock.delay(ticks)))

    def _add(self, instruction: CircuitInstruction, start: int) -> None:
        self.circuit._append(instruction)
        self._starts.append(start)

    def fill(self, until: int, qubit: int, ticks: int, angle: float) -> None:
        """Add the delay and the ``rz`` that lead up to a step."""
        if ticks:
            self._add(self._delay(ticks).replace(qubits=self._on[qubit]), until - ticks)
        if abs(angle) > _NO_ROTATION:
            self._add(self._rz.replace(qubits=self._on[qubit], params=(angle,)), until)

    def add_step(self, start: int, kind: int, source: int, angle: float) -> None:
        """Add a step's instruction, if it has one."""
        operation = self._timeline.operations[kind]
        if source == PULSE:
            self._add(self._x.replace(qubits=self._on[operation.qubits[0]]), start)
        elif source >= 0:
            instruction = self._timeline.instructions[source]
            if angle == angle:
                instruction = instruction.replace(params=(angle,))
            elif operation.action.role in (Role.FENCE, Role.OPAQUE) or instruction.params:
                # Binding parameters in place must not reach into the original's boxes and gates.
                instruction = instruction.replace(operation=instruction.operation.copy())
            self._add(instruction, start)

    def scheduled(self) -> QuantumCircuit:
        """The circuit, with its ``op_start_times``."""
        clock = self._timeline.clock
        # Qiskit lets only a pass manager set these, and its conversions would double the time.
        self.circuit._op_start_times = (
            self._starts if clock.sampled else [start * clock.tick for start in self._starts]
        )
        return self.circuit
