"""Whether a backend can play a layer's variants, and how long their pulses take."""

from qiskit.transpiler import Target

from ..._backend.facts import BackendFacts
from .clusters import WAITS, Operation
from .layer import Layer
from .variants import roles

_MOSTLY_WAITING = 0.5  # of a layer's duration: one-qubit gates then decouple a wait


def is_decoupling(layer: Layer) -> bool:
    """Whether a layer is a wait with one-qubit gates in it, such as an echo."""
    waited = dict.fromkeys(layer.qubits, 0.0)
    for op in layer.operations:
        if op.name == "delay":
            waited[op.qubits[0]] += op.params[0]
        elif op.name not in WAITS and len(op.qubits) > 1:
            return False
    return all(seconds > _MOSTLY_WAITING * layer.step for seconds in waited.values())


def flip(qubit: int, target: Target | None) -> list[Operation]:
    """A π pulse about X: an ``x``, or two ``sx`` on a backend that has none."""
    if target is None or target.instruction_supported("x", (qubit,)):
        return [Operation("x", (qubit,))]
    return [Operation("sx", (qubit,))] * 2


def pulse_time(layer: Layer, target: Target | None) -> float | None:
    """The seconds that a variant's pulses take; None if the layer can have no variants.

    It has none if the backend cannot flip its qubits or lacks ``rz``, or if it is a decoupling
    sequence, which further pulses would change into another.
    """
    flips = [flip(q, target) for q in roles(layer)]
    if not flips or is_decoupling(layer):
        return None
    if target is not None and not all(
        target.instruction_supported(name, op.qubits)
        for op, *_ in flips
        for name in (op.name, "rz")
    ):
        return None
    facts = BackendFacts(target)
    longest = max(len(ops) * (facts.duration(*ops[0][:2]) or 0.0) for ops in flips)
    return 0.0 if layer.duration is None else facts.on_grid(longest, up=True)
