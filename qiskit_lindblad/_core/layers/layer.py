"""The record of a repeated layer of gates."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from qiskit import QuantumCircuit

from ..._algebra.errors import LindbladError, positive
from ..._algebra.regions import Region
from .clusters import Cluster, Operation, checked_operation, find_clusters, instruction

HEADER_VERSION = 2  # a layer without a purpose is stored as in version 1
SCHEDULING, PULSE_WIDTH = "scheduling", "pulse_width"
_LISTED = 4  # describe() names the qubits of this many gates of a kind, and counts the rest


@dataclass(frozen=True, repr=False)
class Layer:
    """The gates and delays that an experiment repeats, on physical qubits.

    Qubits that it does not touch are spectators. Two layers are equal if they do the same on each
    qubit and last as long, in whatever order they were written.

    Attributes:
        operations: Each has a ``name``, ``qubits`` and ``params``. Delays are in seconds.
        duration: The scheduled seconds of one layer, or None if the backend gave none. Times
            are then counted in layers, and rates are for one layer.
        purpose: Empty, unless it is there to measure a backend's ``scheduling`` or ``pulse_width``
            and not its gates. The former is sent without the delays that would fix its timing.
    """

    operations: tuple[Operation, ...]
    duration: float | None = None
    purpose: str = ""

    def __post_init__(self) -> None:
        ordered = _in_order(checked_operation(*operation) for operation in self.operations)
        object.__setattr__(self, "operations", ordered)
        if self.duration is not None:
            object.__setattr__(self, "duration", positive("A layer's duration", self.duration))

    @property
    def step(self) -> float:
        """The time of one layer in the data's unit: ``duration``, or 1 without one."""
        return 1.0 if self.duration is None else self.duration

    @cached_property
    def qubits(self) -> Region:
        """The qubits that a gate or a delay acts on."""
        acting = (op.qubits for op in self.operations if op.name != "barrier")
        return tuple(sorted({q for qubits in acting for q in qubits}))

    @cached_property
    def clusters(self) -> tuple[Cluster, ...]:
        """The sets of qubits that gates join, each with its ideal unitary and its period."""
        return find_clusters(self.operations)

    @cached_property
    def cycle(self) -> int:
        """The least number of layers after which every cluster has closed."""
        return math.lcm(*(cluster.period for cluster in self.clusters))

    @property
    def pairs(self) -> list[Region]:
        """The pairs that a two-qubit gate acts on, each in rising order."""
        gates = (op for op in self.operations if op.name != "barrier" and len(op.qubits) == 2)
        return sorted({tuple(sorted(op.qubits)) for op in gates})

    def circuit(self, num_qubits: int | None = None) -> QuantumCircuit:
        """One layer as a circuit on physical qubits."""
        needed = 1 + max((q for op in self.operations for q in op.qubits), default=0)
        circuit = QuantumCircuit(max(needed, num_qubits or 0))
        for operation in self.operations:
            circuit.append(instruction(operation), operation.qubits)
        return circuit

    def describe(self) -> str:
        """One line, such as ``cz on (0, 1), (2, 3); 68 ns``."""
        kinds: dict[str, Counter[Region]] = {}
        for name, qubits, params in self.operations:
            if name != "barrier":
                shown = map(_time if name == "delay" else "{:.4g}".format, params)
                label = f"{name}({', '.join(shown)})" if params else name
                kinds.setdefault(label, Counter())[qubits] += 1
        parts = [f"{label} on {_places(places)}" for label, places in kinds.items()]
        if len(parts) > _LISTED:
            parts[_LISTED:] = [f"{len(parts) - _LISTED} more kinds"]
        return "; ".join([*parts, "untimed" if self.duration is None else _time(self.duration)])

    def __repr__(self) -> str:
        return f"<Layer: {self.describe()}>"

    def to_header(self) -> dict[str, Any]:
        """The layer in types that JSON keeps."""
        listed = [[name, list(qubits), list(params)] for name, qubits, params in self.operations]
        header = {"version": 1, "operations": listed, "duration": self.duration}
        return header | {"version": 2, "purpose": self.purpose} if self.purpose else header

    @classmethod
    def from_header(cls, header: Mapping[str, Any]) -> Self:
        """The inverse of :meth:`to_header`."""
        try:
            if header["version"] > HEADER_VERSION:
                raise LindbladError(
                    f"The layer is stored in version {header['version']}, and this release reads "
                    f"up to {HEADER_VERSION}; upgrade qiskit_lindblad."
                )
            operations = tuple(Operation(*op) for op in header["operations"])
            return cls(operations, header["duration"], header.get("purpose", ""))
        except (KeyError, TypeError) as error:
            raise LindbladError(
                f"The record of the layer is damaged ({error!r}); it needs a version, a duration "
                "and operations as [name, qubits, params]."
            ) from None


def _in_order(operations: Iterable[Operation]) -> tuple[Operation, ...]:
    """Sort by depth in the circuit and then by qubit, which keeps each qubit's own order."""
    reached: dict[int, int] = {}
    ranked = []
    for operation in operations:
        depth = 1 + max(reached.get(q, 0) for q in operation.qubits)
        reached.update(dict.fromkeys(operation.qubits, depth))
        ranked.append((depth, min(operation.qubits), operation))
    return tuple(operation for _, _, operation in sorted(ranked))


def _places(places: Counter[Region]) -> str:
    names = [
        f"{qubits if len(qubits) > 1 else qubits[0]}{f' ×{count}' * (count > 1)}"
        for qubits, count in places.items()
    ]
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + f" and {more} more" * (more > 0)


def _time(seconds: float) -> str:
    return f"{seconds * 1e9:.4g} ns" if seconds < 1e-6 else f"{seconds * 1e6:.4g} µs"
