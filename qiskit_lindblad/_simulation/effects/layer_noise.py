"""A layer's fit as noise: on its gates, and in time only for the qubits that waited."""

import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..._algebra.regions import Region
from ..._algebra.terms import Pauli
from ..._core.fit import LindbladFit
from ..._core.generators.jumps import PauliSum, support
from ..._core.layers.clusters import WAITS
from ..._core.layers.layer import Layer
from ..._core.model import Lindbladian, as_model, from_sums, hamiltonian_of, jumps_of
from ..._core.results.gate_export import layer_model

_UNTIMED = 100e-9  # seconds given to a layer without a duration; its noise does not depend on it


class Sequel(NamedTuple):
    """After a gate, these generators act for so many seconds."""

    seconds: float
    own: Lindbladian  # on the gate's qubits
    crossing: Lindbladian  # between them and others


Sequels = dict[tuple[str, Region], Sequel]


def divide(given: object) -> tuple[Lindbladian, Sequels]:
    """The generator that acts in time, and what follows each gate, on the model's qubits."""
    if not isinstance(given, LindbladFit) or given.layer is None:
        return as_model(given), {}
    layer, model = given.layer, layer_model(given)
    number = {q: j for j, q in enumerate(given.physical_qubits)}
    carriers = list(_carriers(layer, number))
    if not carriers:
        return given.model, {}
    warnings.warn(
        f"This is the fit of a layer ({layer.describe()}). Its noise follows those gates, whose "
        "qubits are ideal in other gates and while they wait. Use a DeviceModel for all of the "
        "noise, or pass fit.model to apply the layer's average in time.",
        stacklevel=3,
    )
    home = {q: j for j, (_, qubits, _) in enumerate(carriers) for q in qubits}
    parts: dict[tuple[int, bool], tuple[PauliSum, list[PauliSum]]] = {}

    def part(strings: Iterable[Pauli]) -> tuple[PauliSum, list[PauliSum]]:
        homes = {home.get(q, -1) for q in support(strings)}
        return parts.setdefault((max(homes), len(homes) > 1), ({}, []))

    seconds = layer.duration or _UNTIMED
    faster = layer.step / seconds
    for string, value in hamiltonian_of(model).items():
        part([string])[0][string] = value * faster
    for jump in jumps_of(model):
        part(jump)[1].append({string: value * faster**0.5 for string, value in jump.items()})

    def generator(place: int, crossing: bool) -> Lindbladian:
        return from_sums(model.num_qubits, *parts.get((place, crossing), ({}, [])))

    sequels = {
        (name, qubits): Sequel(seconds / count, generator(j, False), generator(j, True))
        for j, (name, qubits, count) in enumerate(carriers)
    }
    return generator(-1, False), sequels


def _carriers(layer: Layer, number: dict[int, int]) -> Iterator[tuple[str, Region, int]]:
    """The widest gate of each cluster, and how often the layer has it.

    A lone qubit that waits between its pulses, as in decoupling, counts as idle.
    """
    waiting = {op.qubits for op in layer.operations if op.name == "delay" and op.params[0]}
    gates = [(op.name, op.qubits) for op in layer.operations if op.name not in (*WAITS, "rz")]
    for cluster in layer.clusters:
        own = [gate for gate in gates if gate[1][0] in cluster.qubits]
        if own and cluster.qubits not in waiting and number.keys() >= set(cluster.qubits):
            name, qubits = max(own, key=lambda gate: len(gate[1]))
            yield name, tuple(number[q] for q in qubits), own.count((name, qubits))
