"""The circuits: prepare, run a group's sequence between barriers, measure."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Gate, Parameter, ParameterVector
from qiskit.exceptions import QiskitError
from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Bools, Floats
from ..._backend import properties
from ..._backend.facts import BackendFacts
from ..._core.base.settings import MEASURE, PREPARE
from ..._design.circuit_group import CircuitGroup
from ..._design.clock import MAX_INSTRUCTIONS, MAX_PAIR_GATES
from .layer_schedule import MiddleCost, append_middle, middle_angles, middle_cost
from .timetable import RowRange, Timetable
from .workload import Costs, JobShare

Pub = tuple[QuantumCircuit, Floats]

_TURNS = np.column_stack([[-1, -1, 0, 0], np.eye(4)])  # from the settings' angles to rz
# Rz(b) R(θ, φ) = R(θ, φ + b) Rz(b), so the Z rotations move out to |0> and to the readout, where
# they do nothing. The four quarter turns are left with the phases a + b, b, −c and −c − d.
_PHASES = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [0, 0, -1, -1], [0, 0, 0, -1]])
_SETTING_INSTRUCTIONS = 74  # IBM's count for init (50), 4 sx (2), 5 rz, a delay and measure (10)
_ECHO_INSTRUCTIONS = 5  # a second delay, and at most two sx


def on_grid(delays: Floats, target: Target | None, halved: Bools | bool = False) -> Floats:
    """Round delays to a target's grid, and their halves if ``halved``. They must stay distinct."""
    if target is None or target.dt is None:
        return delays
    if delays[-1] > properties.MAX_DELAY:
        raise LindbladError(
            f"The longest delay is {delays[-1]:g} s, above the limit of "
            f"{properties.MAX_DELAY:g} s; give delays in seconds, such as 40e-6."
        )
    step, parts = BackendFacts(target).step, np.where(halved, 2, 1)
    rounded = np.round(delays / step / parts) * parts * step
    if len(np.unique(rounded)) < len(delays):
        raise LindbladError(
            f"{len(delays)} delays up to {delays[-1]:.3g} s collapse to {len(np.unique(rounded))} "
            f"on the backend's grid of {step:.3g} s; use a longer max_delay or fewer delays."
        )
    return rounded


def group_costs(
    groups: Sequence[CircuitGroup], active: Sequence[int], target: Target | None
) -> Costs:
    """What a circuit of each group costs. One that no job could hold is refused."""
    rows = []
    for group in groups:
        middle = MiddleCost(group.delay, 0 if group.echoes is None else _ECHO_INSTRUCTIONS, 0, 0)
        if group.layer is not None:
            middle = middle_cost(group, active, target)
        instructions = middle.instructions + _SETTING_INSTRUCTIONS
        _check_limits(group, instructions)
        angles = middle.parameters + _TURNS.shape[1] * len(active)
        rows.append((middle.seconds, instructions, middle.operations, angles))
    return Costs(*map(np.array, zip(*rows, strict=True)))


def _check_limits(group: CircuitGroup, instructions: int) -> None:
    operations = () if group.layer is None else group.layer.operations
    gates = group.depth * sum(len(op.qubits) == 2 and op.name != "barrier" for op in operations)
    for count, limit, what in (
        (instructions, MAX_INSTRUCTIONS, "control instructions on one qubit"),
        (gates, MAX_PAIR_GATES, "two-qubit gates"),
    ):
        if count > limit:
            raise LindbladError(
                f"A circuit of {group.depth:,} layers needs {count:,} {what}, above IBM's limit "
                f"of {limit:,}; use lower depths."
            )


class Templates:
    """The parametrised circuit of each group, and the jobs that are made from them.

    Args:
        timetable: The run.
        wires: The circuit's qubit for each physical one, in the experiment's order.
        active: The places, in that order, of the qubits that are not left out.
        width: The number of qubits in a circuit.
        target: The backend's target, or None.
        native: Whether the circuits must be in the target's own operations.
    """

    def __init__(
        self,
        timetable: Timetable,
        wires: Mapping[int, int],
        active: Sequence[int],
        width: int,
        target: Target | None,
        native: bool,
    ) -> None:
        self._timetable, self._wires, self._target = timetable, wires, target
        self._places, self._active = list(active), [list(wires)[j] for j in active]
        self._own = [wires[q] for q in self._active]
        self._native = target if native else None
        pulse = "sx" if self._native is None else properties.pulse_name(target)
        self._turn = None if pulse in ("sx", None) else _phased_turn(target, str(pulse))
        empty = QuantumCircuit(QuantumRegister(width, "q"), ClassicalRegister(len(wires), "c"))
        self._start, self._end = self._ends(empty)
        self._circuits = [self._build(group) for group in timetable.groups]
        if self._native is not None:
            if waiting := [c for c in self._circuits if "delay" in c.count_ops()]:
                _require(target, {"delay": _used(min(waiting, key=len))["delay"]})
            if pulse is None:
                self._circuits = [_translated(circuit, target) for circuit in self._circuits]
            _require(target, _used(self._circuits[0]))

    def _ends(self, empty: QuantumCircuit) -> tuple[QuantumCircuit, QuantumCircuit]:
        """The preparation and the measurement, which all groups share."""
        start, end = empty.copy(), empty.copy()
        count = (_TURNS if self._turn is None else _PHASES).shape[1]
        angles = ParameterVector("angle", count * len(self._own))
        for j, q in enumerate(self._own):
            own = angles[count * j : count * (j + 1)]
            for circuit, pulses in ((start, own[:2]), (end, own[-2:])):
                for angle in pulses:
                    if self._turn is None:
                        circuit.rz(angle, q)
                        circuit.sx(q)
                    else:
                        circuit.append(self._turn(angle), [q])
            if self._turn is None:
                start.rz(own[2], q)
        end.barrier(self._own)
        end.measure(self._own, self._places)
        return start, end

    def _build(self, group: CircuitGroup) -> QuantumCircuit:
        gated = () if group.layer is None else group.layer.qubits
        fence = self._own + [self._wires[q] for q in gated if q not in self._active]
        circuit = self._start.copy()
        circuit.barrier(fence)
        if group.layer is not None:
            append_middle(circuit, group, self._wires, self._active, self._target)
        elif group.echoes is not None:
            pulsed = zip(self._wires, group.echoes, strict=True)
            self._echo(circuit, group.delay, [q for q, count in pulsed if count])
        else:
            self._wait(circuit, group.delay)
        circuit.barrier(fence)
        circuit.compose(self._end, inplace=True, copy=False)
        return circuit

    def _wait(self, circuit: QuantumCircuit, seconds: float) -> None:
        dt = None if self._target is None else self._target.dt
        if length := seconds if dt is None else round(seconds / dt):
            circuit.delay(length, self._own, "s" if dt is None else "dt")

    def _echo(self, circuit: QuantumCircuit, seconds: float, pulsed: Sequence[int]) -> None:
        """A wait with a π pulse at its centre: ``x``, or two quarter turns if that is lacking."""
        target, native = self._target, self._native
        whole = self._turn is None and (
            native is None or all(native.instruction_supported("x", (q,)) for q in pulsed)
        )
        quarter = "sx" if native is None else properties.pulse_name(native) or "sx"
        facts = BackendFacts(target)
        length = facts.longest("x", pulsed) if whole else 2 * facts.longest(quarter, pulsed)
        if seconds <= length:
            raise LindbladError(
                f"A delay of {seconds:.3g} s cannot hold an echo pulse of {length:.3g} s; use "
                "longer delays, or echo_share=0."
            )
        half = float(on_grid(np.array([(seconds - length) / 2]), target)[0])
        self._wait(circuit, half)
        wires = [self._wires[q] for q in pulsed]
        for q in wires if whole else wires * 2:
            if self._turn is not None:
                circuit.append(self._turn(0.0), [q])
            else:
                (circuit.x if whole else circuit.sx)(q)
        circuit.barrier(self._own)
        self._wait(circuit, half)

    def _angles(self, block: RowRange) -> Floats:
        """The values of a template's parameters, one row for each circuit."""
        group = self._timetable.groups[block.group]
        preps, bases = (x[block.rows][:, self._places] for x in (group.preps, group.bases))
        angles = np.concatenate([PREPARE[preps], MEASURE[bases]], axis=2)
        angles = angles @ _TURNS if self._turn is None else angles @ _PHASES % (2 * np.pi)
        angles = angles.reshape(len(preps), -1)
        # Parameters are sorted by name, so those of the pulses come last.
        return (
            angles if group.layer is None else np.hstack([angles, middle_angles(group, block.rows)])
        )

    def bound(self, piece: JobShare | None = None) -> Iterator[QuantumCircuit]:
        """A job's circuits, or all, in time order."""
        for block in self._timetable.blocks(piece, bound=True):
            circuit = self._circuits[block.group].assign_parameters(self._angles(block)[0])
            circuit.metadata = self._timetable.labels(block, bound=True)
            yield circuit

    def pubs(self, piece: JobShare) -> Iterator[Pub]:
        """A job's PUBs, in time order: one for each round and group."""
        for block in self._timetable.blocks(piece, bound=False):
            circuit = self._circuits[block.group].copy()
            circuit.metadata = self._timetable.labels(block, bound=False)
            yield circuit, self._angles(block)


def _phased_turn(target: Target, name: str) -> Callable[[Parameter | float], Gate]:
    """The target's gate for R(π/2, φ), as a function of φ."""
    listed = target.operation_from_name(name)
    free = [p for p in getattr(listed, "params", ()) if isinstance(p, Parameter)]

    def turn(phase: Parameter | float) -> Gate:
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


def _translated(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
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


def _require(target: Target, operations: Mapping[str, set[int]]) -> None:
    for name, qubits in operations.items():
        if lacking := sorted(q for q in qubits if not target.instruction_supported(name, (q,))):
            remedy = "leave those qubits out" if name in target else "use a backend that has it"
            raise LindbladError(
                f"The backend has no {name} on qubits {lacking}, and the experiment needs it; "
                f"{remedy}."
            )
