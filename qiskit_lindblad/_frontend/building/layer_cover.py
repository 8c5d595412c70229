"""The few layers that cover a coupling map."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.providers import Backend
from qiskit.transpiler import Target

from ..._algebra.errors import LindbladError
from ..._algebra.regions import Region, qubit_list
from ..._backend import properties
from ..._backend.facts import BackendFacts, as_backend
from ..._core.base.notices import listed, warn

_GATES = ("cz", "ecr", "cx")


class PairGate(NamedTuple):
    """A two-qubit gate of a target, on physical qubits in its own order."""

    name: str
    qubits: Region


def covering_layers(
    backend: Backend | Target,
    physical_qubits: Sequence[int] | None = None,
    *,
    skip_unusable: bool = True,
) -> list[QuantumCircuit]:
    """Layers of a backend's CZ, ECR or CX gates that hold each coupled pair once.

    They come from an edge colouring. A bipartite map, such as a heavy hexagon or a square
    lattice, takes as many layers as a qubit has neighbours; any other at most one more.

    Args:
        backend: A backend with a coupling map, or its target.
        physical_qubits: The experiment's qubits; by default all. Qubit j of each circuit is
            ``physical_qubits[j]``.
        skip_unusable: Leave out the gates on qubits that the backend describes as unusable, and,
            with a warning, those whose own published error is above 25%.

    Returns:
        The circuits, the fullest first, each ready to be an experiment's ``layer``.
    """
    target = as_backend(backend).target
    chosen = range(target.num_qubits) if physical_qubits is None else physical_qubits
    qubits = qubit_list("physical_qubits", chosen, target.num_qubits)
    unusable = properties.unusable_qubits(target, qubits) if skip_unusable else {}
    gates = pair_gates(target, [q for q in qubits if q not in unusable])
    if skip_unusable and (broken := broken_pairs(target, gates)):
        warn(
            f"The backend lists the gates on {listed(list(broken))} as broken or uncalibrated, so "
            "the layers leave them out; skip_unusable=False keeps them."
        )
        gates = {pair: gate for pair, gate in gates.items() if pair not in broken}
    if not gates:
        raise LindbladError(
            f"The backend lists no {', '.join(_GATES)} gate that works between two usable qubits "
            "of these; choose coupled qubits on a backend with a coupling map, or write the layer "
            "yourself."
        )
    return layers_of(target, qubits, gates)


def pair_gates(target: Target, qubits: Sequence[int]) -> dict[Region, PairGate]:
    """One gate for each coupled pair, sorted, of these physical qubits: a working one if any."""
    found: dict[Region, PairGate] = {}
    inside = set(qubits)
    for name in (name for name in _GATES if name in target.operation_names):
        for order in sorted(p for p in target[name] if p is not None and inside.issuperset(p)):
            gate, pair = PairGate(name, order), tuple(sorted(order))
            if pair not in found or _is_broken(target, found[pair]) > _is_broken(target, gate):
                found[pair] = gate
    return found


def broken_pairs(target: Target, gates: Mapping[Region, PairGate]) -> dict[Region, str]:
    """Those of the pairs whose gate the backend lists as useless, each with the reason."""
    return {
        pair: f"its published {gate.name} error is {BackendFacts(target).error(*gate):.0%}"
        for pair, gate in gates.items()
        if _is_broken(target, gate)
    }


def _is_broken(target: Target, gate: PairGate) -> bool:
    error = BackendFacts(target).error(*gate)
    return bool((error or 0.0) > properties.USELESS_GATE)


def layers_of(
    target: Target, qubits: Sequence[int], gates: Mapping[Region, PairGate]
) -> list[QuantumCircuit]:
    """Circuits on ``qubits`` that hold each gate once, the fullest first."""
    wire = {q: j for j, q in enumerate(qubits)}
    by_wires = {tuple(sorted(wire[q] for q in pair)): gate for pair, gate in gates.items()}
    pairs = sorted(by_wires)
    graph = rx.PyGraph()
    graph.extend_from_edge_list([(a, b) for a, b in pairs])
    bipartite = rx.is_bipartite(graph)
    colour = rx.graph_bipartite_edge_color if bipartite else rx.graph_misra_gries_edge_color
    layers: dict[int, QuantumCircuit] = {}
    for edge, index in sorted(colour(graph).items()):
        name, order = by_wires[pairs[edge]]
        layer = layers.setdefault(index, QuantumCircuit(len(qubits)))
        layer.append(target.operation_from_name(name), [wire[q] for q in order])
    return sorted(layers.values(), key=len, reverse=True)
