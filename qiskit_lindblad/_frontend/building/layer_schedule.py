"""A layer on a backend: its gates, its timing, and its repetition in a circuit."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay

from ..._algebra.errors import LindbladError
from ..._core.base import backend_facts
from ..._core.layers.clusters import WAITS, Operation, instruction
from ..._core.layers.layer import Layer
from .layer_input import DELAY_IN_SAMPLES

MAX_CYCLE = 48  # beyond it, a gate of today's quality leaves too few depths with any signal
# What IBM's control system spends on each operation. Any other counts as the dearest gate.
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2}
_DEAREST = 5


def scheduled_layer(rows: Iterable[Sequence[Any]], target: Any, locality: int = 2) -> Layer:
    """The record of the option ``rows`` on a backend's target, or on None.

    Delays move onto the backend's grid. A gate without a published duration takes no time beside
    delays; without delays, the layer then has no duration.
    """
    operations = tuple(_native(Operation(n, tuple(q), tuple(p)), target) for n, q, p in rows)
    gates = [op for op in operations if op.name not in (*WAITS, "rz")]
    timed = all(published(target, op, "duration") is not None for op in gates)
    waits = any(op.name == "delay" and op.params[0] for op in operations)
    duration = _on_grid(_padded(operations, target)[1], target, up=True) if timed or waits else 0
    layer = Layer(operations, duration or None)
    if not gates and not waits:
        raise LindbladError(
            "The layer's delays come to nothing on the backend's grid; use longer ones, and check "
            "their unit."
        )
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


def published(target: Any, operation: Operation, what: str) -> float | None:
    """An operation's ``"duration"`` or ``"error"``, if the target has it."""
    if target is None or operation.name not in target:
        return None
    listed = target[operation.name]
    value = getattr(listed.get(operation.qubits, listed.get(None)), what, None)
    return None if value is None or not math.isfinite(value) else float(value)


def _native(operation: Operation, target: Any) -> Operation:
    """The operation as the backend runs it."""
    name, qubits, params = operation
    if name == DELAY_IN_SAMPLES:
        if target is None or target.dt is None:
            raise LindbladError(
                "The layer has a delay in samples (dt), and no backend gives their length; give "
                "it in seconds, as in delay(2, qubit, unit='us')."
            )
        name, params = "delay", (params[0] * target.dt,)
    if name == "delay":
        if target is not None and target.dt and params[0] > backend_facts.MAX_DELAY:
            raise LindbladError(f"The layer has a delay of {params[0]:g} s; check its unit.")
        return Operation(name, qubits, (_on_grid(params[0], target),))
    if target is None or name == "barrier":
        return operation
    if name not in target.operation_names:
        gates = ", ".join(sorted(set(target.operation_names) - {"measure", "reset"})[:16])
        hint = " IBM's backends offer it with use_fractional_gates=True." * (name in ("rzz", "rx"))
        raise LindbladError(
            f"The layer uses {name}, which the backend lacks; write it in the backend's gates "
            f"({gates}).{hint}"
        )
    if not target.instruction_supported(name, qubits):
        turned = target.instruction_supported(name, qubits[::-1])
        if turned and name in backend_facts.SYMMETRIC_GATES:
            return _native(Operation(name, qubits[::-1], params), target)
        remedy = f"it has it on {list(qubits[::-1])}" if turned else "choose qubits that have it"
        raise LindbladError(f"The backend lacks {name} on qubits {list(qubits)}; {remedy}.")
    bounded = hasattr(target, "gate_has_angle_bounds") and target.gate_has_angle_bounds(name)
    if bounded and not target.supported_angle_bound(name, list(params)):
        raise LindbladError(
            f"The backend lacks {name} at the angle {params[0]:g}; choose one in its calibrated "
            "range, which is 0 to π/2 for IBM's rzz."
        )
    return operation


def _on_grid(seconds: float, target: Any, up: bool = False) -> float:
    if target is None or target.dt is None:
        return float(f"{seconds:.12g}")  # so that 2 us and 2000 ns are the same layer
    grid = backend_facts.delay_grid(target)
    steps = seconds / (grid * target.dt)
    return (math.ceil(steps - 1e-6) if up else round(steps)) * grid * target.dt


def _padded(
    operations: Iterable[Operation], target: Any, qubits: Sequence[int] = (), end: float = 0.0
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

    for op in operations:
        start = max(clock.get(q, 0.0) for q in op.qubits)
        wait(op.qubits, start)
        length = op.params[0] if op.name == "delay" else published(target, op, "duration") or 0.0
        clock.update(dict.fromkeys(op.qubits, start + length))
        if length or op.name != "delay":
            written.append(op)
    wait(qubits, end)
    return written, max(clock.values(), default=0.0)


def _written(layer: Layer, qubits: Sequence[int], target: Any) -> list[Operation]:
    if layer.duration is None:
        return list(layer.operations)
    return _padded(layer.operations, target, sorted({*qubits, *layer.qubits}), layer.duration)[0]


def append_layers(
    circuit: QuantumCircuit,
    layer: Layer,
    depth: int,
    wires: Mapping[int, int],
    spectators: Sequence[int],
    target: Any,
) -> None:
    """Append ``depth`` layers, with a barrier between each two and none at the ends.

    Args:
        circuit: The circuit to extend.
        layer: The layer.
        depth: How often to repeat it.
        wires: The circuit's qubit for each physical one.
        spectators: Physical qubits that wait through each layer, if it does not touch them.
        target: The backend's target, or None.
    """
    dt = None if target is None else target.dt

    @lru_cache(None)
    def wait(seconds: float) -> Delay:
        return Delay(seconds, "s") if dt is None else Delay(round(seconds / dt), "dt")

    one = QuantumCircuit(circuit.qubits)
    for op in _written(layer, spectators, target):
        gate = wait(op.params[0]) if op.name == "delay" else instruction(op)
        one.append(gate, [wires[q] for q in op.qubits], copy=False)
    fence = [circuit.qubits[wires[q]] for q in sorted({*spectators, *layer.qubits})]
    fenced = QuantumCircuit(circuit.qubits)
    fenced.append(Barrier(len(fence)), fence)
    fenced.compose(one, inplace=True, copy=False)
    for index in range(depth):
        circuit.compose(fenced if index else one, inplace=True, copy=False)


def layer_instructions(layer: Layer, target: Any) -> int:
    """The control instructions that one layer costs its busiest qubit, by IBM's table."""
    cost: Counter[int] = Counter()
    for op in _written(layer, (), target):
        cost.update(dict.fromkeys(op.qubits, _INSTRUCTIONS.get(op.name, _DEAREST)))
    return max(cost.values())
