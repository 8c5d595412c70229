"""The circuits: prepare, wait between barriers, measure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import ParameterVector

from .._algebra.errors import LindbladError
from .._algebra.paulis import Array
from .._core import device, settings

# sx, rz(a), sx, rz(b) takes |0> to each preparation; rz(c), sx, rz(d), sx takes each axis to Z.
# Every setting then has the same pulses, so none is timed or treated differently.
_PREPARE = np.pi * np.array([[0.5, 0], [0.5, 1], [0.5, 0.5], [0.5, -0.5], [1, 0], [0, 0]])
_MEASURE = np.pi * np.array([[0, 0.5], [0.5, -0.5], [0, 1]])
_LONGEST_ON_HARDWARE = 1.0


@dataclass
class Design:
    """The delays of a run, and the settings at each: arrays of (delays, settings, qubits)."""

    delays: Array
    preps: Array
    bases: Array
    active: list[int]  # the qubits that are not left out
    order: Array  # (settings, delays): the order in which each round visits the delays

    def angles(self, delay: int, rows: slice) -> Array:
        """The values of a template's parameters, one row for each setting."""
        preps, bases = (x[delay, rows][:, self.active] for x in (self.preps, self.bases))
        return np.concatenate([_PREPARE[preps], _MEASURE[bases]], axis=2).reshape(len(preps), -1)

    def labels(self, delay: int, rows: slice) -> tuple[list[str], list[str]]:
        """The preparations and bases as text."""
        return (
            settings.to_labels(self.preps[delay, rows], settings.PREP_LETTERS),
            settings.to_labels(self.bases[delay, rows], settings.BASIS_LETTERS),
        )


def on_grid(delays: Array, target: Any) -> Array:
    """Round delays to a target's grid. They must stay distinct."""
    if target is None or target.dt is None:
        return delays
    if delays[-1] > _LONGEST_ON_HARDWARE:
        raise LindbladError(
            f"The longest delay is {delays[-1]:g} s, above the limit of "
            f"{_LONGEST_ON_HARDWARE:g} s; give delays in seconds, such as 40e-6."
        )
    step = device.delay_grid(target) * target.dt
    rounded = np.round(delays / step) * step
    if len(np.unique(rounded)) < len(delays):
        raise LindbladError(
            f"{len(delays)} delays up to {delays[-1]:.3g} s collapse to {len(np.unique(rounded))} "
            f"on the backend's grid of {step:.3g} s; use a longer max_delay or fewer delays."
        )
    return rounded


def template(
    design: Design, delay: int, qubits: Sequence[int], width: int, target: Any, native: bool
) -> QuantumCircuit:
    """The parametrised circuit of one delay, with experiment qubit j on ``qubits[j]``."""
    wires = [qubits[j] for j in design.active]
    angles = ParameterVector("angle", 4 * len(wires))
    circuit = QuantumCircuit(QuantumRegister(width, "q"), ClassicalRegister(len(qubits), "c"))
    for j, q in enumerate(wires):
        for angle in angles[4 * j : 4 * j + 2]:
            circuit.sx(q)
            circuit.rz(angle, q)
    circuit.barrier(wires)
    if seconds := float(design.delays[delay]):
        dt = None if target is None else target.dt
        circuit.delay(
            *((seconds, wires, "s") if dt is None else (round(seconds / dt), wires, "dt"))
        )
    circuit.barrier(wires)
    for j, q in enumerate(wires):
        for angle in angles[4 * j + 2 : 4 * j + 4]:
            circuit.rz(angle, q)
            circuit.sx(q)
    circuit.barrier(wires)
    circuit.measure(wires, design.active)
    if native and target is not None and not {"sx", "rz"} <= set(target.operation_names):
        return transpile(
            circuit, target=target, initial_layout=list(range(width)), optimization_level=0
        )
    return circuit


def bound_circuits(design: Design, templates: Sequence[QuantumCircuit]) -> Iterator[QuantumCircuit]:
    """Every circuit. Each round takes one setting at every delay, in an order of its own."""
    everything = slice(None)
    angles = [design.angles(d, everything) for d in range(len(templates))]
    labels = [design.labels(d, everything) for d in range(len(templates))]
    for row, order in enumerate(design.order):
        for d in order:
            circuit = templates[d].assign_parameters(angles[d][row])
            prep, basis = (column[row] for column in labels[d])
            circuit.metadata = {"xval": float(design.delays[d]), "prep": prep, "basis": basis}
            yield circuit


def pubs(
    design: Design, templates: Sequence[QuantumCircuit], rows: slice
) -> list[tuple[QuantumCircuit, Array]]:
    """One job's PUBs: some settings at every delay, so that drift between jobs hits all alike."""
    found = []
    for d in design.order[rows.start]:
        circuit = templates[d].copy()
        preps, bases = design.labels(d, rows)
        circuit.metadata = {"xval": float(design.delays[d]), "preps": preps, "bases": bases}
        found.append((circuit, design.angles(d, rows)))
    return found
