"""A program as a circuit for Aer."""

import math
from collections.abc import Iterable

import numpy as np
from qiskit import QuantumCircuit

from ..._algebra.paulis import Floats
from ..._circuits.channels import Channel, asymmetry
from ..._circuits.events import Event, Schedule
from ..._circuits.program import Program
from ..._circuits.spectators import excitation
from ..._noise.description import Noise
from .instructions import count_steps, exponential
from .noisy_circuit import NoisyCircuit


def write(
    circuit: QuantumCircuit, noise: Noise, timed: Schedule, program: Program, max_phase: float
) -> NoisyCircuit:
    """The user's operations with their channels. Final measurements come last if they can."""
    used = tuple(sorted({q for step in program.channels if not step.event for q in step.qubits}))
    noisy = NoisyCircuit(circuit, used, lambda q: 1 - 2 * excitation(noise, q, timed.end))
    exponents = {
        c.generator: c.generator.matrix(program.values) for c in program.channels if c.generator
    }
    for step in program.steps:
        if step.event is not None:
            _play(noisy, noise, [step.event])
        if step.generator is not None:
            _add(noisy, step, exponents[step.generator], program, max_phase)
    _play(noisy, noise, (e for e in timed.events if e.final and e.qubits[0] not in program.records))
    return noisy


def _add(
    noisy: NoisyCircuit, step: Channel, generator: Floats, program: Program, max_phase: float
) -> None:
    """A channel. Where a qubit's offset does not commute with its idling, the two take turns."""
    qubit, count = step.qubits[0], 1
    if slow := step.waits and qubit in program.variance:
        offset, rate = math.sqrt(program.values[program.variance[qubit]]), np.abs(generator).max()
        fault = step.time * asymmetry(generator) * offset * (rate + offset)
        count = count_steps(step.time, step.time * math.sqrt(fault) / max_phase)
    channel = exponential(step.time / count * generator) if generator.any() else None
    for j in range(count + (count > 1)):
        if slow:
            noisy.offset(qubit, step.time / count / (1 + (count > 1 and j in (0, count))))
        if channel is not None and j < count:
            noisy.add(channel, step.qubits)


def _play(noisy: NoisyCircuit, noise: Noise, events: Iterable[Event]) -> None:
    """A qubit that is only read is not simulated: its bit is drawn from its chance of |1⟩."""
    for event in events:
        q = event.qubits[0]
        if q in noisy.used or not event.is_measurement:
            noisy.play(event)
        if event.is_measurement:
            up, down = noise.misread(q)
            if q not in noisy.used:
                up += (1 - noisy.rest(q)) / 2 * (1 - up - down)
                down = 1 - up
            noisy.misread.pop(event.clbits[0], None)
            noisy.misread |= {event.clbits[0]: (up, down)} if up or down else {}
