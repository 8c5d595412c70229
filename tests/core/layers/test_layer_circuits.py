"""From a user's layer to circuits, and what its cycle does to each term."""

import json
from itertools import product

import numpy as np
import pytest
from layer_truth import circuit
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SuperOp, random_clifford
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke, FakeTorino
from truth import System, dense_random

from qiskit_lindblad import LindbladError, covering_layers
from qiskit_lindblad._algebra.terms import Terms
from qiskit_lindblad._core.generators.coefficients import Coefficients, terms_of
from qiskit_lindblad._core.layers.cycle_average import CycleAverage
from qiskit_lindblad._core.layers.from_circuit import plain_layer
from qiskit_lindblad._core.layers.known_terms import layer_terms
from qiskit_lindblad._core.layers.layer import Layer
from qiskit_lindblad._design.circuit_group import CircuitGroup
from qiskit_lindblad._frontend.building.generator_protocol import layer_depths
from qiskit_lindblad._frontend.building.layer_schedule import (
    append_middle,
    middle_cost,
    scheduled_layer,
)
from qiskit_lindblad._frontend.building.options import plain_depths

AER = AerSimulator().target


@pytest.fixture(scope="module")
def heron():
    return FakeTorino()


@pytest.fixture(scope="module")
def eagle():
    return FakeSherbrooke()


def record(value, qubits=None, target=AER, locality=2):
    rows = plain_layer(value, qubits or range(value.num_qubits))
    return scheduled_layer(json.loads(json.dumps(rows)), target, locality)


def wait(microseconds, qubit=0):
    return ("delay", microseconds, qubit, "us")


@pytest.mark.parametrize("seed", range(12))
def test_the_cycle_is_the_least_power_that_is_the_identity(seed):
    layer = random_clifford(2, seed).to_circuit().tensor(circuit(1, ("x", 0)))
    unitary, identity = Operator(layer), Operator(np.eye(8))
    least = next(m for m in range(1, 50) if unitary.power(m).equiv(identity))
    assert record(layer).cycle == least


def test_a_layer_names_physical_qubits_however_it_is_given():
    plain = circuit(3, ("cx", 2, 0), wait(2, 1))
    boxed = QuantumCircuit(3)
    with boxed.box():
        boxed.delay(2000, 1, "ns")
        boxed.cx(2, 0)
    wide = circuit(9, ("cx", 7, 4), wait(2, 1), wait(2, 8))
    layer = record(plain, [4, 1, 7])
    assert {op.name: op.qubits for op in layer.operations} == {"cx": (7, 4), "delay": (1,)}
    for other in (boxed, boxed.data[0], wide, layer):
        assert record(other, [4, 1, 7]) == layer
    assert Layer.from_header(json.loads(json.dumps(layer.to_header()))) == layer
    assert record(plain, [7, 1, 4]) != layer


def test_a_small_rz_trims_the_gate_and_a_large_one_belongs_to_it():
    trimmed = record(circuit(2, ("cz", 0, 1), ("rz", -0.03, 1)))
    assert Operator(trimmed.clusters[0].unitary).equiv(circuit(2, ("cz", 0, 1)))
    assert trimmed != record(circuit(2, ("cz", 0, 1)))
    assert record(circuit(2, ("cz", 0, 1), ("rz", np.pi / 2, 1))).cycle == 4


def measuring():
    layer = QuantumCircuit(2, 1)
    layer.measure(0, 0)
    return layer


@pytest.mark.parametrize(
    ("layer", "reason"),
    [
        (measuring(), "measures"),
        (circuit(2, ("reset", 0)), "resets"),
        (circuit(2, ("cz", 0, 1), ("rz", 0.7, 0)), "does not close"),
        (circuit(2, ("sx", 0), ("rz", 1.0, 0)), "does not close"),
        (circuit(2, ("rzz", 0.3, 0, 1), ("sx", 0)), "does not close"),
        (circuit(4, ("cz", 0, 1), ("cz", 1, 2), ("cz", 2, 3)), "spreads too far"),
        (circuit(3, ("cz", 0, 1), ("cz", 1, 2)), "locality=3"),
        (circuit(2, ("cx", 0, 1)), "backend lacks"),
        (circuit(3, ("cz", 0, 2)), r"lacks cz on qubits \[0, 2\]"),
        (circuit(2, ("rzz", 0.3, 0, 1)), "use_fractional_gates"),
        (circuit(2, ("x", 0), ("rz", Parameter("a"), 0)), "free parameter"),
        (circuit(2, ("unitary", np.eye(2), [0])), "standard gates"),
        (circuit(2, ("rz", np.pi, 0)), "no gate that takes time"),
        (circuit(2, ("delay", 1, 0, "ps")), "come to nothing"),
        (circuit(2, ("delay", 5, 0, "s")), "check its unit"),
    ],
)
def test_refusals_give_the_reason(layer, reason, heron):
    with pytest.raises(LindbladError, match=reason):
        record(layer, target=heron.target)


def test_refusals_of_the_form():
    cz = circuit(2, ("cz", 0, 1))
    for value, qubits, reason in [
        (cz, [0, 1, 2], "on 2 qubits and the experiment on 3"),
        (circuit(5, ("cz", 1, 4)), [0, 1], "not all among"),
        ([cz, cz], [0, 1], "one QuantumCircuit"),
        ("cz", [0, 1], "one QuantumCircuit"),
    ]:
        with pytest.raises(LindbladError, match=reason):
            plain_layer(value, qubits)
    for depths in ([2], [0, 2, 2], [0, -2], [0, 2.5], 8):
        with pytest.raises(LindbladError, match="depth"):
            plain_depths(depths)
    with pytest.raises(LindbladError, match="multiple of 2; got 3"):
        layer_depths(record(cz), AER, [0, 3, 8])
    with pytest.raises(LindbladError, match="give depths"):
        layer_depths(record(cz), AER, max_delay=1e-5)
    with pytest.raises(LindbladError, match="damaged"):
        Layer.from_header({"version": 1})


def test_repeated_layers_last_as_long_as_qiskit_schedules_them(eagle):
    qubits, target = [0, 1, 2, 3], eagle.target
    one = circuit(4, ("sx", 0), ("ecr", 1, 0), ("x", 2), ("delay", 101, 2, "ns"))
    layer = record(one, qubits, target)
    repeated = QuantumCircuit(eagle.num_qubits)
    group = CircuitGroup(0.0, np.zeros((1, 4)), np.zeros((1, 4)), layer=layer, depth=layer.cycle)
    append_middle(repeated, group, {q: q for q in qubits}, qubits, target)
    scheduled = transpile(repeated, eagle, optimization_level=0, scheduling_method="alap")
    assert scheduled.estimate_duration(target) == pytest.approx(layer.cycle * layer.duration)
    for q in qubits:  # no time is left implicit, on the spectator either
        mine = [item for item in repeated.data if repeated.qubits[q] in item.qubits]
        seconds = sum(
            item.params[0] * target.dt
            if item.name == "delay"
            else target[item.name][tuple(x._index for x in item.qubits)].duration
            for item in mine
            if item.name != "barrier"
        )
        assert seconds == pytest.approx(layer.cycle * layer.duration)
    assert middle_cost(group, (), target).instructions == layer.cycle * (2 + 5)


def test_default_depths_are_whole_cycles_and_follow_the_published_error():
    backend = GenericBackendV2(2, ["cz", "sx", "rz"], seed=1)
    layer = record(circuit(2, ("cz", 0, 1)), target=backend.target)
    for error in (0.001, 0.004, 0.03, 0.2):
        properties = backend.target["cz"][0, 1]
        properties.error = error
        backend.target.update_instruction_properties("cz", (0, 1), properties)
        depths = layer_depths(layer, backend.target)
        assert depths[0] == 0 and (np.diff(depths) > 0).all() and not (depths % 2).any()
        assert depths[-1] == pytest.approx(np.clip(0.75 / (4 / 3 * error), 8, 512), abs=1)


def test_covering_layers_hold_each_coupled_pair_once(heron, eagle):
    triangle = GenericBackendV2(3, coupling_map=CouplingMap.from_ring(3), seed=0)
    for backend, qubits, count in (
        (heron, range(133), 3),
        (eagle, [5, 4, 3, 2, 15], 3),
        (triangle, range(3), 3),
    ):
        layers = covering_layers(backend, qubits, skip_unusable=False)
        records = [record(layer, qubits, backend.target) for layer in layers]
        edges = {tuple(sorted(e)) for e in backend.coupling_map if set(e) <= set(qubits)}
        assert len(layers) == count
        assert sorted(pair for layer in records for pair in layer.pairs) == sorted(edges)
    with pytest.raises(LindbladError, match="no cz, ecr, cx gate"):
        covering_layers(heron, [0, 5])


@pytest.mark.parametrize(
    "gates",
    [
        [("cz", 0, 1)],
        [("ecr", 1, 0)],
        [("cx", 0, 1), ("sx", 0)],
        [("t", 0), ("x", 1)],
    ],
)
def test_the_average_is_that_of_the_superoperator(gates):
    system, one = dense_random(2, 2, seed=3), circuit(2, *gates)
    layer = record(one, [8, 5])
    turns = [np.linalg.matrix_power(SuperOp(one).data, k) for k in range(layer.cycle)]
    mean = np.mean([turn.conj().T @ system.liouvillian() @ turn for turn in turns], axis=0)
    truth = System.__new__(System)
    truth.n, truth.liouvillian = 2, lambda: mean
    averaged = CycleAverage(layer, (8, 5))(dict(terms_of(system.model).items()))
    found, chi = Coefficients(Terms.from_items(averaged.items()), 2), truth.chi()
    labels = ["".join(x) for x in product("IXYZ", repeat=2)][1:]
    for p in labels:
        assert found.h(p, [1, 0]) == pytest.approx(chi["II", p].imag, abs=1e-9)
        assert [found.g(p, q, [1, 0]) for q in labels] == pytest.approx([chi[p, q] for q in labels])


def test_pulses_between_delays_decide_which_couplings_survive():
    def zz_is_lost(*gates):
        return CycleAverage(record(circuit(2, *gates)), (0, 1)).loses(((0, 1), 240))

    def pulses(q, *gaps):
        return [step for gap in gaps for step in (wait(gap, q), ("x", q))][:-1]

    assert zz_is_lost(*pulses(0, 1, 2, 1))
    assert not zz_is_lost(*pulses(0, 1, 2, 1), *pulses(1, 1, 2, 1))
    assert zz_is_lost(*pulses(0, 1, 2, 1), *pulses(1, 2, 2, 0))
    lopsided = record(circuit(2, *pulses(0, 1, 1, 2), *pulses(1, 1, 2, 1)))
    assert layer_terms(lopsided, (0, 1), [0, 1]).echoed == (1,)
