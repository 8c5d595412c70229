"""From a user's circuit or box to plain operations on physical qubits."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction, ControlFlowOp, Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping

from ..._algebra.errors import LindbladError, positive
from ..._backend.facts import BackendFacts
from ..._backend.timing import QISKIT_UNITS, start_times
from ..base.notices import warn
from ..base.units import Units
from .clusters import WAITS, Operation, bit_numbers, box_qubits, checked_operation, find_clusters
from .layer import Layer

LayerLike: TypeAlias = Layer | QuantumCircuit | CircuitInstruction | BoxOp
"""What a user may give as a layer."""

DELAY_IN_SAMPLES = "delay_dt"  # stays in samples until a backend gives their length
MAX_OPERATIONS = 100_000
_STANDARD = get_standard_gate_name_mapping()


def as_record(
    value: LayerLike | None, physical_qubits: Sequence[int], dt: float | None = None
) -> Layer | None:
    """The record of a layer that ran elsewhere.

    No backend times its gates, so it lasts as long as its delays, and without any is untimed.
    """
    if value is None or isinstance(value, Layer):
        return value
    operations = []
    for name, qubits, params in plain_layer(value, physical_qubits):
        if name == DELAY_IN_SAMPLES:
            name, params = "delay", [params[0] * Units(dt=dt).size("dt")]
        operations.append(Operation(name, tuple(qubits), tuple(params)))
    facts = BackendFacts(None)
    length = start_times([(op.qubits, seconds_of(op, facts), 0) for op in operations])[1]
    return Layer(tuple(operations), facts.on_grid(length) or None)


def seconds_of(operation: Operation, facts: BackendFacts) -> float:
    """How long an operation takes; 0 if the backend does not say."""
    name, qubits, params = operation
    return params[0] if name == "delay" else facts.duration(name, qubits) or 0.0


def plain_layer(value: object, physical_qubits: Sequence[int]) -> list[list[Any]]:
    """The ``layer`` option as ``[name, physical qubits, params]`` rows, which JSON keeps.

    It refuses whatever can be refused without a backend, and takes its own result.
    """
    rows = list(_rows(value, physical_qubits))
    if len(rows) > MAX_OPERATIONS:
        raise LindbladError(
            f"The layer has {len(rows):,} operations, above the limit of {MAX_OPERATIONS:,}; give "
            "one layer, which the experiment repeats."
        )
    known, operations = set(physical_qubits), []
    for name, qubits, params in rows:
        operation = checked_operation("delay" if name == DELAY_IN_SAMPLES else name, qubits, params)
        inside = tuple(q for q in operation.qubits if q in known)
        if inside != operation.qubits and operation.name not in WAITS:
            raise LindbladError(
                f"The layer has {name} on physical qubits {list(operation.qubits)}, which are not "
                "all among the experiment's; add them to physical_qubits, or drop the gate."
            )
        if inside:  # scheduling a circuit pads the device's other qubits too
            operations.append(Operation(name, inside, operation.params))
    if all(op.name in ("barrier", "rz") for op in operations):
        raise LindbladError(
            "The layer has no gate that takes time, and no delay; add one, or drop `layer` to "
            "learn the idle noise."
        )
    find_clusters(op for op in operations if op.name != DELAY_IN_SAMPLES)
    return [[name, list(qubits), list(params)] for name, qubits, params in operations]


def _rows(value: object, physical_qubits: Sequence[int]) -> Iterator[Operation]:
    if isinstance(value, Layer):
        yield from value.operations
    elif isinstance(value, CircuitInstruction) and isinstance(value.operation, BoxOp):
        yield from _flatten(value.operation, _box_wires(*box_qubits(value), physical_qubits))
    elif isinstance(value, BoxOp):
        yield from _flatten(value, _bare_box_wires(value, physical_qubits))
    elif isinstance(value, QuantumCircuit):
        wires = _wires(value.num_qubits, physical_qubits, value.layout is not None)
        yield from _flatten_circuit(value, wires)
    elif isinstance(value, list | tuple) and all(map(_is_row, value)):
        yield from (Operation(*row) for row in value)
    else:
        raise LindbladError(
            f"layer must be one QuantumCircuit or one box; got {type(value).__name__}. Run an "
            "experiment for each layer."
        )


def _is_row(row: object) -> bool:
    kinds = (str, list | tuple, list | tuple)
    return isinstance(row, list | tuple) and len(row) == 3 and all(map(isinstance, row, kinds))


def _box_wires(indices: list[int], width: int, physical_qubits: Sequence[int]) -> list[int]:
    """The physical qubits of a box on ``indices`` of a circuit of ``width`` qubits.

    A box does not say whether its circuit was transpiled. That matters only where the experiment
    takes all of that circuit's qubits in another order.
    """
    wires = _wires(width, physical_qubits, False)
    found = [wires[index] for index in indices]
    if found != indices and max(physical_qubits) < width:
        warn(
            f"The box is on wires {indices}, which are taken as the experiment's qubits of those "
            f"places: the physical qubits {found}. If it comes from a transpiled circuit, that is "
            "wrong; give a transpiled circuit that holds only the box, which keeps its layout."
        )
    return found


def _bare_box_wires(box: BoxOp, physical_qubits: Sequence[int]) -> list[int]:
    """A box's body keeps the bits of the circuit that it was written in, in order of first use."""
    indices, width = bit_numbers(box.body.qubits) or (list(range(box.num_qubits)), box.num_qubits)
    wide = width > max(physical_qubits) and set(indices) <= set(physical_qubits)
    if width != len(physical_qubits) and not wide:
        indices, width = [sorted(indices).index(index) for index in indices], len(indices)
    return _box_wires(indices, width, physical_qubits)


def _wires(width: int, physical_qubits: Sequence[int], laid_out: bool) -> Sequence[int]:
    """The physical qubit of each wire. A wider or transpiled circuit names them itself."""
    if laid_out or width > max(max(physical_qubits), len(physical_qubits)):
        return range(width)
    if width != len(physical_qubits):
        raise LindbladError(
            f"The layer is on {width} qubits and the experiment on {len(physical_qubits)}. Build "
            f"it as QuantumCircuit({len(physical_qubits)}), whose qubit j is physical_qubits[j], "
            "or on all the backend's qubits."
        )
    return physical_qubits


def _flatten_circuit(circuit: QuantumCircuit, wires: Sequence[int]) -> Iterator[Operation]:
    wire_of = dict(zip(circuit.qubits, wires, strict=True))
    for item in circuit.data:
        yield from _flatten(item.operation, [wire_of[qubit] for qubit in item.qubits])


def _flatten(operation: Instruction, wires: Sequence[int]) -> Iterator[Operation]:
    name, qubits = operation.name, tuple(wires)
    if isinstance(operation, BoxOp):
        if operation.duration is not None:
            raise LindbladError(
                "The layer has a box with a fixed duration, which leaves its gates' times to the "
                "backend; drop the duration, and write the waits as delays."
            )
        yield from _flatten_circuit(operation.body, wires)
    elif operation.num_clbits or isinstance(operation, ControlFlowOp) or name.startswith("reset"):
        raise LindbladError(
            f"The layer has {name} on qubits {list(qubits)}. A layer that measures, resets or "
            "branches never returns to the identity; keep only gates and delays."
        )
    elif name == "delay":
        yield _delay(operation, qubits)
    elif operation.is_parameterized():
        raise LindbladError(
            f"The layer's {name} on qubits {list(qubits)} has a free parameter; give it a value "
            "with assign_parameters."
        )
    elif name in _STANDARD and not isinstance(operation, _STANDARD[name].base_class):
        raise LindbladError(
            f"The layer's {name} on qubits {list(qubits)} is not Qiskit's gate of that name; "
            "transpile the layer to the backend's gates first."
        )
    elif qubits:
        numbers = map(float, operation.params) if name in _STANDARD else ()
        yield Operation(name, qubits, tuple(numbers))


def _delay(delay: Instruction, qubits: tuple[int, ...]) -> Operation:
    if delay.is_parameterized() or delay.unit not in (*QISKIT_UNITS, "dt"):
        raise LindbladError(
            f"The layer's delay on qubit {qubits[0]} is a parameter or a stretch; give it a "
            "length, such as delay(2, qubit, unit='us')."
        )
    length = positive("A delay", float(delay.params[0]), or_zero=True)
    if delay.unit == "dt":
        return Operation(DELAY_IN_SAMPLES, qubits, (length,))
    return Operation("delay", qubits, (length * QISKIT_UNITS[delay.unit],))
