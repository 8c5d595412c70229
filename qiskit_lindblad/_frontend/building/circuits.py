"""The circuits: prepare, wait between barriers, measure."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Gate, Parameter, ParameterVector
from qiskit.exceptions import QiskitError

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Array
from ..._core.base import backend_facts, settings
from ..._core.layers.layer import Layer
from .layer_schedule import append_layers
from .sizing import Piece

# sx, rz(a), sx, rz(b) takes |0> to each preparation; rz(c), sx, rz(d), sx takes each axis to Z.
# Every setting then has the same pulses, so none is timed or treated differently.
_PREPARE = np.pi * np.array([[0.5, 0], [0.5, 1], [0.5, 0.5], [0.5, -0.5], [1, 0], [0, 0]])
_MEASURE = np.pi * np.array([[0, 0.5], [0.5, -0.5], [0, 1]])
# Rz(b) R(θ, φ) = R(θ, φ + b) Rz(b), so the Z rotations move out to |0> and to the readout, where
# they do nothing. The four quarter turns are left with the phases a + b, b, −c and −c − d.
_PHASES = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [0, 0, -1, -1], [0, 0, 0, -1]])
SETTING_INSTRUCTIONS = 73  # IBM's count for init (50), 4 sx (2), 4 rz, a delay and measure (10)


@dataclass
class Design:
    """The delays of a run, and the settings at each: arrays of (delays, settings, qubits).

    Time runs along the settings. They fall into rounds, each of which visits every delay.
    """

    delays: Array
    preps: Array
    bases: Array
    active: list[int]  # the qubits that are not left out
    order: Array  # (settings, delays): a shuffle of the delays for each setting
    rounds: Array  # the round of each setting
    layer: Layer | None = None
    depths: Array | None = None

    def angles(self, delay: int, rows: slice, phased: bool) -> Array:
        """The values of a template's parameters, one row for each setting."""
        preps, bases = (x[delay, rows][:, self.active] for x in (self.preps, self.bases))
        angles = np.concatenate([_PREPARE[preps], _MEASURE[bases]], axis=2)
        return (angles @ _PHASES % (2 * np.pi) if phased else angles).reshape(len(preps), -1)

    def labels(self, delay: int, rows: slice) -> tuple[list[str], list[str]]:
        """The preparations and bases as text."""
        return (
            settings.to_labels(self.preps[delay, rows], settings.PREP_LETTERS),
            settings.to_labels(self.bases[delay, rows], settings.BASIS_LETTERS),
        )

    def metadata(self, delay: int, row: int, sweep: int) -> dict[str, Any]:
        """What a circuit records beside its setting."""
        turn = int(self.rounds[row] + sweep * (self.rounds[-1] + 1))
        depth = {} if self.depths is None else {"depth": int(self.depths[delay])}
        return {"xval": float(self.delays[delay]), "round": turn, **depth}

    def described(self, piece: Piece) -> Iterator[dict[str, Any]]:
        """The metadata of a job's bound circuits, in their order."""
        labels = [self.labels(d, piece.rows) for d in range(len(self.delays))]
        for (j, _), d in np.ndenumerate(self.order[piece.rows, piece.places]):
            prep, basis = (column[j] for column in labels[d])
            row = piece.rows.start + j
            yield {**self.metadata(d, row, piece.sweep), "prep": prep, "basis": basis}


def on_grid(delays: Array, target: Any) -> Array:
    """Round delays to a target's grid. They must stay distinct."""
    if target is None or target.dt is None:
        return delays
    if delays[-1] > backend_facts.MAX_DELAY:
        raise LindbladError(
            f"The longest delay is {delays[-1]:g} s, above the limit of "
            f"{backend_facts.MAX_DELAY:g} s; give delays in seconds, such as 40e-6."
        )
    step = backend_facts.delay_grid(target) * target.dt
    rounded = np.round(delays / step) * step
    if len(np.unique(rounded)) < len(delays):
        raise LindbladError(
            f"{len(delays)} delays up to {delays[-1]:.3g} s collapse to {len(np.unique(rounded))} "
            f"on the backend's grid of {step:.3g} s; use a longer max_delay or fewer delays."
        )
    return rounded


class Templates:
    """The parametrised circuit of each delay, and the jobs that are made from them.

    Args:
        design: The run.
        wires: The circuit's qubit for each physical one, in the experiment's order.
        width: The number of qubits in a circuit.
        target: The backend's target, or None.
        native: Whether the circuits must be in the target's own operations.
    """

    def __init__(
        self, design: Design, wires: Mapping[int, int], width: int, target: Any, native: bool
    ) -> None:
        self.design, self._wires, self._width, self._target = design, wires, width, target
        native = native and target is not None
        pulse = backend_facts.pulse_name(target) if native else "sx"
        self._phased = pulse not in ("sx", None)
        self._turn = _phased_turn(target, str(pulse)) if self._phased else None
        self._circuits = [self._build(d) for d in range(len(design.delays))]
        if native:
            _require(target, {"delay": _used(self._circuits[-1]).get("delay", set())})
            if pulse is None:
                self._circuits = [_translated(circuit, target) for circuit in self._circuits]
            _require(target, _used(self._circuits[0]))

    def _build(self, delay: int) -> QuantumCircuit:
        design, names = self.design, list(self._wires)
        active = [names[j] for j in design.active]
        wires = [self._wires[q] for q in active]
        gated = () if design.layer is None else design.layer.qubits
        fence = wires + [self._wires[q] for q in gated if q not in active]
        angles = ParameterVector("angle", 4 * len(wires))
        circuit = QuantumCircuit(
            QuantumRegister(self._width, "q"), ClassicalRegister(len(names), "c")
        )
        for j, q in enumerate(wires):
            for angle in angles[4 * j : 4 * j + 2]:
                self._pulse(circuit, q, angle, preparing=True)
        circuit.barrier(fence)
        if design.layer is not None and design.depths is not None:
            depth = int(design.depths[delay])
            append_layers(circuit, design.layer, depth, self._wires, active, self._target)
        elif seconds := float(design.delays[delay]):
            dt = None if self._target is None else self._target.dt
            circuit.delay(
                *((seconds, wires, "s") if dt is None else (round(seconds / dt), wires, "dt"))
            )
        circuit.barrier(fence)
        for j, q in enumerate(wires):
            for angle in angles[4 * j + 2 : 4 * j + 4]:
                self._pulse(circuit, q, angle, preparing=False)
        circuit.barrier(wires)
        circuit.measure(wires, design.active)
        return circuit

    def _pulse(self, circuit: QuantumCircuit, qubit: int, angle: Any, preparing: bool) -> None:
        if self._turn is not None:
            circuit.append(self._turn(angle), [qubit])
        elif preparing:
            circuit.sx(qubit)
            circuit.rz(angle, qubit)
        else:
            circuit.rz(angle, qubit)
            circuit.sx(qubit)

    def bound(self, piece: Piece | None = None) -> Iterator[QuantumCircuit]:
        """A job's circuits, or all. Each setting visits the delays in an order of its own."""
        design = self.design
        piece = piece or Piece(0, 0, slice(0, len(design.order)), slice(None))
        angles = [design.angles(d, piece.rows, self._phased) for d in range(len(design.delays))]
        places = np.ndenumerate(design.order[piece.rows, piece.places])
        for ((j, _), d), metadata in zip(places, design.described(piece), strict=True):
            circuit = self._circuits[d].assign_parameters(angles[d][j])
            circuit.metadata = metadata
            yield circuit

    def pubs(self, piece: Piece) -> Iterator[tuple[QuantumCircuit, Array]]:
        """A job's PUBs, in time order: one for each round and delay."""
        design, first = self.design, piece.rows.start
        _, starts, sizes = np.unique(
            design.rounds[piece.rows], return_index=True, return_counts=True
        )
        for start, size in zip((first + starts).tolist(), sizes.tolist(), strict=True):
            rows = slice(start, start + size)
            for d in design.order[start, piece.places]:
                circuit = self._circuits[d].copy()
                preps, bases = design.labels(d, rows)
                circuit.metadata = {
                    **design.metadata(d, start, piece.sweep),
                    "preps": preps,
                    "bases": bases,
                    # A plain ExperimentData refuses a PUB of several rows without this flag.
                    "average_params": True,
                }
                yield circuit, design.angles(d, rows, self._phased)


def _phased_turn(target: Any, name: str) -> Callable[[Any], Gate]:
    """The target's gate for R(π/2, φ), as a function of φ."""
    listed = target.operation_from_name(name)
    free = [p for p in getattr(listed, "params", ()) if isinstance(p, Parameter)]

    def turn(phase: Any) -> Gate:
        circuit = QuantumCircuit(1)
        if listed.name == name and len(free) == 2:
            circuit.append(listed, [0])
            bound = circuit.assign_parameters(dict(zip(free, (np.pi / 2, phase), strict=True)))
            return bound.data[0].operation
        circuit.r(np.pi / 2, phase, 0)
        if name == "r":
            return circuit.data[0].operation
        gate = Gate(name, 1, [np.pi / 2, phase])
        gate.definition = circuit
        return gate

    return turn


def _translated(circuit: QuantumCircuit, target: Any) -> QuantumCircuit:
    layout = list(range(circuit.num_qubits))
    try:
        return transpile(circuit, target=target, initial_layout=layout, optimization_level=0)
    except QiskitError as error:
        raise LindbladError(
            "The backend's operations cannot prepare and measure in every basis on these qubits; "
            f"choose others, or a backend with sx and rz, or with r. ({error})"
        ) from error


def _used(circuit: QuantumCircuit) -> dict[str, set[int]]:
    """The qubits on which each one-qubit operation acts."""
    index = {qubit: j for j, qubit in enumerate(circuit.qubits)}
    used: dict[str, set[int]] = {}
    for item in circuit.data:
        if len(item.qubits) == 1 and item.name != "barrier":
            used.setdefault(item.name, set()).add(index[item.qubits[0]])
    return used


def _require(target: Any, operations: Mapping[str, set[int]]) -> None:
    for name, qubits in operations.items():
        if lacking := sorted(q for q in qubits if not target.instruction_supported(name, (q,))):
            remedy = "leave those qubits out" if name in target else "use a backend that has it"
            raise LindbladError(
                f"The backend has no {name} on qubits {lacking}, and the experiment needs it; "
                f"{remedy}."
            )
