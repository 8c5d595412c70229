"""Boxes, flipped rzz gates, trims and broken gates."""

import numpy as np
import pytest
from layer_truth import circuit
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_lindblad import covering_layers
from qiskit_lindblad._core.layers.from_circuit import as_record, plain_layer


def box(width, control, target):
    outer = QuantumCircuit(width)
    with outer.box():
        outer.cx(control, target)
    return outer.data[0]


@pytest.mark.parametrize(
    "width, wires, qubits, expected",
    [
        (2, (1, 0), [7, 3], [3, 7]),
        (3, (2, 0), [7, 3, 5], [5, 7]),
        (9, (7, 3), [3, 7], [7, 3]),
        (5, (4, 3), [7, 8], [8, 7]),
    ],
)
def test_a_bare_box_keeps_its_direction(width, wires, qubits, expected):
    assert plain_layer(box(width, *wires).operation, qubits) == [["cx", expected, []]]


def test_a_box_that_may_be_transpiled_is_warned_of():
    with pytest.warns(UserWarning, match="transpiled"):
        assert plain_layer(box(3, 0, 1), [2, 1, 0]) == [["cx", [2, 1], []]]


@pytest.mark.parametrize("seed", range(6))
def test_flips_go_into_the_signs_of_rzz_and_rz(seed):
    rng = np.random.default_rng(seed)
    first, last = rng.choice(["x", "y"], 2).tolist()
    a, b, c = rng.uniform(0.2, 1.2, 3)
    q = seed % 2
    layer = circuit(2, (first, q), ("rzz", a, 0, 1), ("rz", b, 0), (last, q), ("rz", c, 1))
    (cluster,) = as_record(layer, [0, 1]).clusters
    assert cluster.own_hamiltonian and Operator(cluster.unitary).equiv(Operator(layer))


def test_a_large_trim_is_not_part_of_the_ideal_layer():
    (cluster,) = as_record(circuit(2, ("cz", 0, 1), ("rz", -0.45, 1)), [0, 1]).clusters
    assert Operator(cluster.unitary).equiv(np.diag([1, 1, 1, -1]))


def test_covering_layers_leave_out_broken_gates_and_prefer_a_working_direction():
    backend = FakeManilaV2()
    for pair in (1, 2), (2, 1), (3, 4):
        backend.target.update_instruction_properties("cx", pair, InstructionProperties(4e-7, 1.0))
    with pytest.warns(UserWarning, match=r"\(1, 2\).*broken"):
        layers = covering_layers(backend)
    gates = {tuple(c.find_bit(q).index for q in item.qubits) for c in layers for item in c.data}
    assert gates == {(0, 1), (2, 3), (4, 3)}
    assert sum(map(len, covering_layers(backend, skip_unusable=False))) == 4
