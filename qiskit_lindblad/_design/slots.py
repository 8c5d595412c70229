"""A run as a list of slots: sets of circuits that share one parametrised template."""

from dataclasses import dataclass

from .._algebra.paulis import Array
from .._core.layers.layer import Layer


@dataclass(frozen=True, eq=False)
class Slot:
    """Circuits with one sequence of operations, which differ only in their ``rz`` angles.

    Columns are the experiment's qubits, in its order.

    Attributes:
        delay: The time that the data records: seconds of waiting, or ``depth * layer.step``.
        preps: (circuits, qubits), in the codes of :mod:`settings`.
        bases: Likewise.
        echoes: The number of echo pulses on each qubit; None for none.
        layer: The gates that are repeated; None for a wait.
        depth: How often they are.
        variants: For each circuit, the label of the pulses between the repeats; empty for none.
    """

    delay: float
    preps: Array
    bases: Array
    echoes: Array | None = None
    layer: Layer | None = None
    depth: int = 0
    variants: tuple[str, ...] = ()
