"""A layer on a backend: its gates, its timing, and its repetition in a circuit."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    Delay,
    Instruction,
    Parameter,
    ParameterVector,
)
from qiskit.circuit.library import RZGate
from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError
from ..._algebra.paulis import Floats
from ..._backend import properties
from ..._backend.facts import BackendFacts
from ..._backend.timing import start_times
from ..._core.layers.clusters import WAITS, Operation, instruction
from ..._core.layers.from_circuit import DELAY_IN_SAMPLES, seconds_of
from ..._core.layers.layer import SCHEDULING, Layer
from ..._core.layers.variants import Variant, flip, num_roles, parse_variant, roles
from ..._design.circuit_group import CircuitGroup

MAX_CYCLE = 48  # beyond it, a gate of today's quality leaves too few depths with any signal
# What IBM's control system spends on each operation. Any other counts as the dearest gate.
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2}
_DEAREST = 5


def scheduled_layer(
    rows: Iterable[Sequence[Any]], target: Target | None, locality: int = 2
) -> Layer:
    """The record of the option ``rows`` on a backend's target, or on None.

    Delays move onto the backend's grid. A gate without a published duration takes no time beside
    delays; without delays, the layer then has no duration.
    """
    layer = _timed([_native(Operation(n, tuple(q), tuple(p)), target) for n, q, p in rows], target)
    for cluster in layer.clusters:
        if len(cluster.qubits) > locality:
            raise LindbladError(
                f"The layer spreads too far: its gates join qubits {list(cluster.qubits)}, and an "
                f"error on one can reach them all. Set locality={len(cluster.qubits)}, or use "
                "gates that share no qubit."
            )
    if layer.cycle > MAX_CYCLE:
        periods = sorted({cluster.period for cluster in layer.clusters})
        raise LindbladError(
            f"The layer does not close in time: its parts have periods {periods}, so the whole "
            f"takes {layer.cycle} layers, above the limit of {MAX_CYCLE}. Learn the parts apart."
        )
    return layer


def _timed(operations: Sequence[Operation], target: Target | None) -> Layer:
    gates = [op for op in operations if op.name not in (*WAITS, "rz")]
    facts = BackendFacts(target)
    timed = all(facts.duration(op.name, op.qubits) is not None for op in gates)
    waits = any(op.name == "delay" and op.params[0] for op in operations)
    duration = facts.on_grid(_padded(operations, target)[1], up=True) if timed or waits else 0
    if not gates and not waits:
        raise LindbladError(
            "The layer's delays come to nothing on the backend's grid; use longer ones, and check "
            "their unit."
        )
    return Layer(tuple(operations), duration or None)


def _native(operation: Operation, target: Target | None) -> Operation:
    """The operation as the backend runs it."""
    name, qubits, params = operation
    if name in (DELAY_IN_SAMPLES, "delay"):
        return Operation("delay", qubits, (_native_delay(name, params[0], target),))
    if target is None or name == "barrier":
        return operation
    if name not in target.operation_names:
        gates = ", ".join(sorted(set(target.operation_names) - {"measure", "reset"})[:16])
        hint = " IBM's backends offer it with use_fractional_gates=True." * (name in ("rzz", "rx"))
        raise LindbladError(
            f"The layer uses {name}, which the backend lacks; write it in the backend's gates "
            f"({gates}).{hint}"
        )
    facts = BackendFacts(target)
    if (direction := facts.direction(name, qubits)) is None:
        turned = facts.direction(name, qubits[::-1])
        remedy = f"it has it on {list(qubits[::-1])}" if turned else "choose qubits that have it"
        raise LindbladError(f"The backend lacks {name} on qubits {list(qubits)}; {remedy}.")
    if not facts.allows(name, params):
        raise LindbladError(
            f"The backend lacks {name} at the angle {params[0]:g}; choose one in its calibrated "
            "range, which is 0 to π/2 for IBM's rzz."
        )
    return Operation(name, direction, params)


def _native_delay(name: str, length: float, target: Target | None) -> float:
    """A delay in seconds, on the backend's grid."""
    dt = None if target is None else target.dt
    if name == DELAY_IN_SAMPLES:
        if dt is None:
            raise LindbladError(
                "The layer has a delay in samples (dt), and no backend gives their length; give "
                "it in seconds, as in delay(2, qubit, unit='us')."
            )
        length *= dt
    if dt and length > properties.MAX_DELAY:
        raise LindbladError(f"The layer has a delay of {length:g} s; check its unit.")
    return BackendFacts(target).on_grid(length)


def _padded(
    operations: Sequence[Operation],
    target: Target | None,
    qubits: Sequence[int] = (),
    end: float = 0.0,
) -> tuple[list[Operation], float]:
    """Start everything as early as it can, write each wait as a delay, and give the length.

    ``qubits`` are padded to ``end``. Simulators attach idle noise only to explicit delays.
    """
    clock: dict[int, float] = {}
    written = []

    def wait(sites: Iterable[int], until: float) -> None:
        for q in sites:
            if (gap := until - clock.get(q, 0.0)) > 1e-9 * until:
                written.append(Operation("delay", (q,), (gap,)))

    facts = BackendFacts(target)
    steps = [(op.qubits, seconds_of(op, facts), 0) for op in operations]
    starts, total = start_times(steps)
    for op, start, (_, length, _) in zip(operations, starts, steps, strict=True):
        wait(op.qubits, start)
        clock.update(dict.fromkeys(op.qubits, start + length))
        if length or op.name != "delay":
            written.append(op)
    wait(qubits, end)
    return written, total


def _written(layer: Layer, qubits: Sequence[int], target: Target | None) -> list[Operation]:
    if layer.duration is None or layer.purpose == SCHEDULING:
        return list(layer.operations)
    return _padded(layer.operations, target, sorted({*qubits, *layer.qubits}), layer.duration)[0]


class MiddleCost(NamedTuple):
    """What runs between a circuit's preparation and its measurement.

    Attributes:
        seconds: Its duration; 0 if the layer has none.
        instructions: The control instructions of its busiest qubit, by IBM's table.
        operations: Those of all qubits, as a circuit lists them.
        parameters: The length of the vector ``pulse``.
    """

    seconds: float
    instructions: int
    operations: int
    parameters: int


def append_middle(
    circuit: QuantumCircuit,
    group: CircuitGroup,
    wires: Mapping[int, int],
    spectators: Sequence[int],
    target: Target | None,
) -> None:
    """Append a group's layers and pulses, with a barrier between each two and none at the ends.

    The free angles are one vector named ``pulse``, whose values :func:`middle_angles` gives.

    Args:
        circuit: The circuit to extend.
        group: A group with a layer.
        wires: The circuit's qubit for each physical one.
        spectators: Physical qubits that wait meanwhile, if the layer does not touch them.
        target: The backend's target, or None.
    """
    layer, variant = _template(group)
    writer = _LayerWriter(circuit, wires, sorted({*spectators, *layer.qubits}), target)
    gates = None if variant.bare else writer.block(_written(layer, spectators, target))
    flips = writer.block(_flips(layer, variant, spectators, target))
    role = roles(layer)
    angles = ParameterVector("pulse", _num_angles(group))
    width = num_roles(layer)
    for index in range(group.depth):
        if gates is not None:
            writer.fence()
            writer.add(gates)
        if any(variant.flips):
            writer.fence()
        start = 2 * width * index if variant.random else -width
        if variant.random:
            writer.turn(role, angles[start : start + width])
        writer.add(flips)
        if variant.label:
            writer.turn(role, angles[start + width : start + 2 * width])


def middle_angles(group: CircuitGroup, rows: slice) -> Floats:
    """The values of the vector ``pulse`` for some of a group's circuits: (rows, parameters)."""
    layer, variant = _template(group)
    if not _num_angles(group):
        return np.zeros((len(group.preps[rows]), 0))
    turns = np.array([parse_variant(x).quarter_turns(group.depth) for x in group.variants[rows]])
    used = turns if variant.random else turns[:, :1, 1:]
    signed = (used[..., : num_roles(layer)] + 1) % 4 - 1
    return np.pi / 2 * signed.reshape(len(turns), -1)


def middle_cost(
    group: CircuitGroup, spectators: Sequence[int], target: Target | None
) -> MiddleCost:
    """The size of what :func:`append_middle` appends, without building it."""
    layer, variant = _template(group)
    turns = [Operation("rz", (q,)) for q in roles(layer)] * (bool(variant.label) + variant.random)
    gates = [] if variant.bare else _written(layer, spectators, target)
    repeat = [*gates, *_flips(layer, variant, spectators, target), *turns]
    seconds = variant.seconds + (0.0 if variant.bare else layer.duration or 0.0)
    fences = (not variant.bare) + any(variant.flips)
    return MiddleCost(
        group.depth * seconds,
        group.depth * _instructions(repeat),
        group.depth * (len(repeat) + fences),
        _num_angles(group),
    )


def _template(group: CircuitGroup) -> tuple[Layer, Variant]:
    """A group's layer, and a variant that differs from each of its others only in angles."""
    if group.layer is None:
        raise ValueError("The circuits only wait, and have no layer.")
    return group.layer, parse_variant(group.variants[0] if group.variants else "")


def _num_angles(group: CircuitGroup) -> int:
    layer, variant = _template(group)
    if not (variant.label and group.depth):
        return 0
    return num_roles(layer) * (2 * group.depth if variant.random else 1)


def _flips(
    layer: Layer, variant: Variant, spectators: Sequence[int], target: Target | None
) -> list[Operation]:
    """The ``x`` gates of a variant, with the waits of the other qubits."""
    flips = [
        op for q, role in roles(layer).items() if variant.flips[role] for op in flip(q, target)
    ]
    if not variant.seconds:
        return flips
    return _padded(flips, target, sorted({*spectators, *layer.qubits}), variant.seconds)[0]


class _LayerWriter:
    """Appends blocks of operations on physical qubits to a circuit."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        wires: Mapping[int, int],
        fenced: Sequence[int],
        target: Target | None,
    ) -> None:
        self._circuit, self._wires, self._started = circuit, wires, False
        self._dt = None if target is None else target.dt
        self._barrier = QuantumCircuit(circuit.qubits)
        self._barrier.append(Barrier(len(fenced)), [wires[q] for q in fenced])

    def block(self, operations: Iterable[Operation]) -> QuantumCircuit:
        block = QuantumCircuit(self._circuit.qubits)
        for op in operations:
            gate = _delay(op.params[0], self._dt) if op.name == "delay" else instruction(op)
            block.append(gate, [self._wires[q] for q in op.qubits], copy=False)
        return block

    def add(self, block: QuantumCircuit) -> None:
        self._circuit.compose(block, inplace=True, copy=False)

    def fence(self) -> None:
        if self._started:
            self.add(self._barrier)
        self._started = True

    def turn(self, role: Mapping[int, int], angles: Sequence[Parameter]) -> None:
        """An ``rz`` on each qubit, by the angle of its role."""
        gates = [RZGate(angle) for angle in angles]
        for q, j in role.items():
            # Qiskit's documented fast path: append() would take most of a run's building time.
            self._circuit._append(
                CircuitInstruction(gates[j], (self._circuit.qubits[self._wires[q]],))
            )


@lru_cache(maxsize=256)
def _delay(seconds: float, dt: float | None) -> Instruction:
    return Delay(seconds, "s") if dt is None else Delay(round(seconds / dt), "dt")


def _instructions(operations: Iterable[Operation]) -> int:
    cost: Counter[int] = Counter()
    for op in operations:
        cost.update(dict.fromkeys(op.qubits, _INSTRUCTIONS.get(op.name, _DEAREST)))
    return max(cost.values())
