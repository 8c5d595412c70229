"""The rules of a model, and the one covariance of their parameters."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Choi, SparsePauliOp, pauli_basis
from scipy.linalg import expm
from timed_device import DT, TimedDevice

from qiskit_lindblad import Lindbladian
from qiskit_lindblad._algebra.terms import H_Z
from qiskit_lindblad._core.generators.covariance import Covariance
from qiskit_lindblad._device.rules import noise_of
from qiskit_lindblad._noise.parameters import IDLE


def quiet(n):
    return TimedDevice([1e9] * n, [1e9] * n, [(q, q + 1) for q in range(n - 1)]).model()


def random_idling(seed):
    """Dense terms and jumps on each pair of a chain of three, in 1/s."""
    rng, labels = np.random.default_rng(seed), pauli_basis(2).to_labels()[1:]

    def operator(pair, values):
        return SparsePauliOp(labels, values).apply_layout(pair, 3)

    pairs = [[0, 1], [2, 1]]
    h = sum(operator(pair, rng.normal(size=15)) for pair in pairs)
    jumps = [operator(pair, rng.normal(size=(15, 2)) @ [0.3, 0.3j]) for pair in pairs]
    return Lindbladian(h.simplify(), jumps)


@pytest.mark.parametrize("seed", range(3))
def test_rules_add_up_to_the_generator_and_each_is_valid(seed):
    idle = random_idling(seed)
    noise = noise_of(replace(quiet(3), idle=idle))
    rules = [rule for rule in noise.rules if rule.trigger == IDLE]
    assert expm(0.1 * noise.matrix(rules, (0, 1, 2))) == pytest.approx(PTM(idle.channel(0.1)).data)
    for rule in rules:
        assert Choi(PTM(expm(0.01 * noise.matrix([rule], rule.qubits)))).is_cptp()


@pytest.mark.parametrize("kept", [(1,), (2, 1), (0, 2)])
def test_a_rule_on_fewer_qubits_is_its_partial_trace(kept):
    noise, z = noise_of(replace(quiet(3), idle=random_idling(7))), {0: 0.9, 1: 0.4, 2: -0.3}
    rules = [rule for rule in noise.rules if rule.trigger == IDLE]
    whole = noise.matrix(rules, (0, 1, 2)).reshape([4] * 6)
    operands = [whole, [5, 4, 3, 2, 1, 0]]
    for q in {0, 1, 2} - set(kept):
        operands += [[1.0, 0, 0, 0], [3 + q], [1.0, 0, 0, z[q]], [q]]
    expected = np.einsum(*operands, [3 + q for q in kept[::-1]] + list(kept[::-1]))
    parts = (rule.generator.reduced(rule.qubits, kept, z) for rule in rules)
    found = sum(part.matrix(noise.parameters.values) for part in parts)
    assert found == pytest.approx(expected.reshape(found.shape))


def test_an_idle_term_s_error_cancels_in_a_gate_that_was_fitted_with_it():
    """A CZ's fit fixes its phase with the idling meanwhile, so only the wait is in doubt."""
    model, key = quiet(2), ("cz", (0, 1))
    exact = replace(model.gates[key], spread=Covariance([((0,), H_Z)], np.zeros((1, 1))))
    idle = Covariance([((0,), H_Z)], np.array([[500.0]]))
    model, circuit = (
        replace(model, gates=model.gates | {key: exact}, spread=idle),
        QuantumCircuit(2),
    )
    circuit.sx(0)
    for _ in range(100):
        circuit.cz(0, 1)
    circuit.delay(46, 0)
    assert model.predict(circuit, "IX").stderr == pytest.approx(2 * 500 * 50 * DT, rel=1e-6)


def test_counts_do_not_depend_on_the_doubt_between_preparation_and_readout():
    model = replace(quiet(1), prep_stderr=np.array([0.01]), readout_error=np.full((1, 2), 0.02))
    noise = noise_of(model)
    slopes = np.zeros((2, len(noise.parameters.values)))
    for j, name in enumerate(noise.parameters.names):  # of the logarithm of Z, unread and read
        slopes[:, j] = {"flip": [-2, -2], "0 → 1": [0, -1], "1 → 0": [0, -1]}.get(name.quantity, 0)
    assert noise.parameters.stderr(slopes) == pytest.approx([0.02, 0])
    assert noise.misread(0) == pytest.approx((0.02, 0.02))
