"""A train of ``cz`` gets room for an echo whatever its length, direction and surroundings."""

import numpy as np
import pytest
import timed_device
from any_gates import Chain
from qiskit import QuantumCircuit


@pytest.mark.parametrize("seed", range(6))
def test_a_train_keeps_no_more_than_the_phase_of_an_unpaired_gate(seed):
    rng = np.random.default_rng(seed)
    length, phase = 5 + 3 * seed, rng.choice([-1, 1]) * rng.uniform(0.05, 0.08)
    pair = [(0, 1), (1, 2)][seed % 2]
    chain = Chain(3, turns={("cz", pair): timed_device.conditional_phase(phase)}, pulse_error=3e-4)
    circuit = QuantumCircuit(3)
    circuit.sx(range(3))
    for _ in range(length):
        circuit.cz(*pair)
        circuit.rz(rng.uniform(-3, 3), int(rng.choice(pair)))
    circuit.sx(range(3))
    result = chain.model().compensate(circuit)
    assert chain.infidelity(result, circuit) < length % 2 * (phase / 4) ** 2 + 1e-5
