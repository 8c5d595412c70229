"""The few layers that cover a coupling map."""

from collections.abc import Sequence

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.providers import Backend

from ..._algebra.errors import LindbladError
from ..._algebra.regions import Region, qubit_list
from ..._core.base import backend_facts

_GATES = ("cz", "ecr", "cx")


def covering_layers(
    backend: Backend, physical_qubits: Sequence[int] | None = None, *, skip_unusable: bool = True
) -> list[QuantumCircuit]:
    """Layers of a backend's CZ, ECR or CX gates that hold each coupled pair once.

    They come from an edge colouring. A bipartite map, such as a heavy hexagon or a square
    lattice, takes as many layers as a qubit has neighbours; any other at most one more.

    Args:
        backend: A backend with a coupling map.
        physical_qubits: The experiment's qubits; by default all. Qubit j of each circuit is
            ``physical_qubits[j]``.
        skip_unusable: Leave out the gates on qubits that the backend describes as unusable.

    Returns:
        The circuits, the fullest first, each ready to be an experiment's ``layer``.
    """
    if not isinstance(backend, Backend):
        raise LindbladError(f"backend must be a Qiskit backend; got {backend!r}.")
    target = backend.target
    chosen = range(target.num_qubits) if physical_qubits is None else physical_qubits
    qubits = qubit_list("physical_qubits", chosen, target.num_qubits)
    unusable = backend_facts.unusable_qubits(target, qubits) if skip_unusable else {}
    wire = {q: j for j, q in enumerate(qubits) if q not in unusable}
    gates: dict[Region, tuple[Gate, list[int]]] = {}
    for name in (name for name in _GATES if name in target.operation_names):
        for pair in sorted(p for p in target[name] if p is not None and wire.keys() >= set(p)):
            wires = [wire[q] for q in pair]
            gates.setdefault(tuple(sorted(wires)), (target.operation_from_name(name), wires))
    if not gates:
        raise LindbladError(
            f"The backend lists no {', '.join(_GATES)} gate between two usable qubits of these; "
            "choose coupled qubits on a backend with a coupling map, or write the layer yourself."
        )
    pairs = sorted(gates)
    graph = rx.PyGraph()
    graph.extend_from_edge_list([(a, b) for a, b in pairs])
    bipartite = rx.is_bipartite(graph)
    colour = rx.graph_bipartite_edge_color if bipartite else rx.graph_misra_gries_edge_color
    layers: dict[int, QuantumCircuit] = {}
    for edge, index in sorted(colour(graph).items()):
        layers.setdefault(index, QuantumCircuit(len(qubits))).append(*gates[pairs[edge]])
    return sorted(layers.values(), key=len, reverse=True)
