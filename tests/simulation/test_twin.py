"""Slow noise, sweeps and pickling of the digital twin."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, Pauli
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from test_simulated_effects import averaged, opening, wait
from test_simulator import agree
from timed_device import twin_state
from truth import dephasing, lowering, transmons

from qiskit_lindblad import LindbladError, Lindbladian, SlowNoise, digital_twin

FIT = SimpleNamespace(
    model=Lindbladian(None, [dephasing(1, [0], 2000)]),
    slow_noise=SlowNoise(2e3, 3e3),
    physical_qubits=(2,),
)


def coherence(t, slow=True):
    free = np.exp(-((2 * np.pi * 2e3 * t) ** 2) / 2) * np.cos(2 * np.pi * 3e3 * t)
    return np.exp(-4000 * t) * (free if slow else 1)


def ramsey(half, echo, phase=0.0):
    circuit = QuantumCircuit(3, 1)
    circuit.h(2)
    circuit.delay(half, 2, "us")
    circuit.x(2) if echo else circuit.id(2)
    circuit.delay(half, 2, "us")
    circuit.p(phase, 2)
    circuit.h(2)
    circuit.measure(2, 0)
    return circuit


def chances(mean):
    return [(1 + mean) / 2, (1 - mean) / 2]


def test_an_echo_helps_in_the_twin_of_a_fit():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(1, 1), "rz")  # the circuits have no rz
    twin = digital_twin(FIT, seed_simulator=1, noise_model=noise)
    circuits = [ramsey(60, False), ramsey(60, True), ramsey(0, False)]
    result = twin.run(circuits, shots=9001, memory=True).result()
    expected = [chances(coherence(120e-6, slow)) for slow in (True, False)]
    assert agree(result.get_counts()[:2], expected)
    assert result.get_counts(2) == {"0": 9001}
    halves = np.array(result.get_memory(0), int)[1:].reshape(9, -1).mean(axis=1)
    assert halves.std() < 0.035  # the shots are not sorted by their offsets
    without = digital_twin(FIT, slow_noise=SlowNoise(), seed_simulator=1)
    assert agree([without.run(circuits[0], shots=9000).result().get_counts()], expected[1:])


@pytest.mark.parametrize("swept", ["delay", "phase"])
def test_a_pickled_twin_sweeps_through_the_sampler(swept):
    twin = digital_twin(FIT, seed_simulator=1)
    twin.run(ramsey(5, False), shots=1).result()
    sampler = SamplerV2(pickle.loads(pickle.dumps(twin)), {"simulator": {"seed_simulator": 1}})
    if swept == "delay":
        pub, means = (
            (ramsey(Parameter("t"), False), [[10], [70]]),
            coherence(np.array([2, 14]) * 1e-5),
        )
    else:
        pub, means = (
            (ramsey(10, False, Parameter("a")), [[0], [2]]),
            coherence(2e-5) * np.cos([0, 2]),
        )
    bits = sampler.run([pub], shots=5000).result()[0].data.c
    assert agree([bits.get_counts(j) for j in range(2)], map(chances, means))


def test_a_delay_in_samples_is_swept_on_a_backend():
    fake, circuit = FakeManilaV2(), QuantumCircuit(5, 1)
    circuit.x(0)
    circuit.delay(Parameter("t"), 0)
    circuit.measure(0, 0)
    twin = digital_twin(Lindbladian(None, [lowering(1, 0, 1e4)]), fake)
    sampler = SamplerV2(twin, {"simulator": {"seed_simulator": 1}})
    bits = sampler.run([(circuit, [[160_000], [640_000]])], shots=4000).result()[0].data.c
    left = np.exp(-1e4 * fake.target.dt * np.array([160_000, 640_000]))
    assert agree([bits.get_counts(j) for j in range(2)], map(chances, 1 - 2 * left))
    with pytest.raises(LindbladError, match="zero or more"):
        twin.run(circuit, [{circuit.parameters[0]: [-16]}])


@pytest.mark.parametrize(
    ("n", "drive", "tolerance"), [(2, 0, 1e-4), (2, 5e4, 1e-3), (4, 5e4, 2e-3)]
)
def test_saved_states_are_averaged_over_slow_noise(n, drive, tolerance):
    system = transmons(n, seed=2).plus([("X", [0], drive)])
    width, splitting = [0, 6e3, 0, 0][:n], [1.5e4, 0, 0, 0][:n]
    start = opening(n, 1)
    circuit = start.copy()
    circuit.delay(12, unit="us")
    twin = digital_twin(system.model, slow_noise=SlowNoise(width, splitting))
    expected = averaged(
        system, width, splitting, lambda s: DensityMatrix(start).evolve(wait(s, 12e-6)).data, 4
    )
    assert np.abs(twin_state(twin, circuit).data - expected).max() < tolerance
    circuit.save_expectation_value(Pauli("X"), [1])
    found = twin.run(circuit, method="density_matrix").result().data()["expectation_value"]
    mean = DensityMatrix(expected).expectation_value(Pauli("X"), [1])
    assert found == pytest.approx(mean.real, abs=2 * tolerance)
