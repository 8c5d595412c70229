import errno
from functools import reduce

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, SuperOp, random_unitary
from qiskit_aer.noise import NoiseModel
from qiskit_experiments.library import T1, ZZRamsey
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2
from scipy.linalg import expm
from scipy.stats import chi2
from timed_device import twin_state
from truth import (
    ROTATIONS,
    System,
    dephasing,
    lowering,
    op,
    random_circuits,
    sparse_random,
    transmons,
)

from qiskit_lindblad import LindbladError, Lindbladian, LindbladSimulator, digital_twin
from qiskit_lindblad._algebra.compiled import compiled
from qiskit_lindblad._simulation.trajectories.kernels import call


def agree(counts, probabilities):
    """Pearson's test over a list of circuits, with rare outcomes pooled."""
    statistic = dof = 0
    for seen, chances in zip(counts, probabilities, strict=True):
        observed = np.zeros(len(chances))
        observed[[int(key.replace(" ", ""), 2) for key in seen]] = list(seen.values())
        expected = np.asarray(chances) * observed.sum()
        common = expected > 10
        observed, expected = (
            np.append(x[common], x[~common].sum() + 1) for x in (observed, expected)
        )
        statistic += ((observed - expected) ** 2 / expected).sum()
        dof += common.sum() - (expected[-1] < 2)
    return chi2.sf(statistic, dof) > 1e-4


def sampled(model, circuits, shots, **options):
    preps, bases, delays, counts = (
        LindbladSimulator(model, seed=1, **options).sample(*circuits, shots).to_counts()
    )
    return (preps, bases, delays), counts


def test_general_model_with_readout_and_preparation_error():
    system, readout = sparse_random(3, 2), [(0.01, 0.05), (0.03, 0.0), (0.1, 0.2)]
    circuits = random_circuits(3, [0, 1e-5, 4e-5], 20, 0)
    circuits, counts = sampled(
        system.model, circuits, 20000, readout_error=readout, prep_error=0.04
    )
    assert agree(counts, system.probabilities(*circuits, readout=readout, prep_error=0.04))
    assert not agree(
        counts, system.probabilities(*circuits, readout=readout[::-1], prep_error=0.04)
    )


def exact(system, prep, basis, t):
    turn = reduce(np.kron, [ROTATIONS[x] for x in basis])
    return np.diag(turn @ system.state(prep, t) @ turn.conj().T).real.clip(min=0)


def test_six_coupled_qubits():
    system = sparse_random(6, 3)
    circuits, counts = sampled(system.model, random_circuits(6, [2e-5], 6, 1), 50000)
    assert agree(counts, [exact(system, *row) for row in zip(*circuits, strict=True)])


def test_idle_sampler_with_cycles_heating_and_correlated_dephasing():
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4), (4, 5)]
    jumps = [dephasing(6, [1, 2, 5], 3000), op(6, ("ZZ", [3, 4], 50.0)), lowering(6, 2, 2e4)]
    system = transmons(6, edges, 1).plus(jumps=[*jumps, lowering(6, 2, 1.5e4).adjoint()])
    preps, bases, delays = random_circuits(6, [1.2e-5, 3e-5], 6, 2)
    circuits = [*preps, "+rl-+r", "r+0l+-"], [*bases, "XYYXYX", "YXXYZX"], [*delays, 2e-5, 1e-5]
    circuits, counts = sampled(system.model, circuits, 40000)
    assert agree(counts, [exact(system, *row) for row in zip(*circuits, strict=True)])


def test_idle_sampler_with_preparation_error(monkeypatch):
    monkeypatch.setattr("qiskit_lindblad._simulation.engine._DENSE_PREFERRED", 0)
    system = transmons(3, seed=4)
    circuits, counts = sampled(
        system.model, random_circuits(3, [0, 2e-5], 30, 0), 10000, prep_error=0.1
    )
    assert agree(counts, system.probabilities(*circuits, prep_error=0.1))


def test_circuit_with_entangling_gates_unequal_delays_and_an_early_measurement():
    system = sparse_random(3, 5)
    gate = random_unitary(4, seed=1)
    circuit = QuantumCircuit(3, 3)
    circuit.h(1)
    circuit.unitary(gate, [2, 0])
    circuit.delay(10, 0, "us")
    circuit.measure(0, 0)
    circuit.delay(25, [1, 2], "us")
    circuit.cx(1, 2)
    circuit.measure([1, 2], [1, 2])
    counts = LindbladSimulator(system.model, seed=1).run(circuit, shots=50000).result().get_counts()

    first, second = (SuperOp(expm(system.liouvillian() * t)) for t in (10e-6, 15e-6))
    state = DensityMatrix.from_label("0+0").evolve(gate, [2, 0]).evolve(first)
    ending = QuantumCircuit(3)
    ending.cx(1, 2)
    chances = np.zeros(8)
    for bit in (0, 1):
        branch = state.evolve(np.diag(np.eye(2)[bit]), [0]).evolve(second).evolve(ending)
        chances[bit::2] = np.diag(branch.data).real.reshape(4, 2).sum(axis=1)
    assert agree([counts], [chances])


def test_stock_experiments_agree_with_the_model():
    model = transmons(12, seed=2).model
    backend = LindbladSimulator(model, (0.01, 0.025), seed=1)
    t1 = T1([4], np.linspace(0, 3 * model.t1(4), 15), backend).run(shots=4000)
    zz = ZZRamsey([4, 5], backend, max_delay=20e-6, num_delays=15).run(shots=2000)
    for result, name, true in ((t1, "T1", model.t1(4)), (zz, "zz", model.zz(4, 5))):
        value = result.block_for_results().analysis_results(name, dataframe=True).iloc[0].value
        assert abs(value.n - true) < 4 * value.s < 0.2 * true


def test_seeds_repeat_a_simulator_but_never_a_run():
    model = transmons(2).model
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.measure_all()

    def runs():
        sampler = SamplerV2(LindbladSimulator(model, seed=3))
        return [
            sampler.run([circuit], shots=50).result()[0].data.meas.get_bitstrings()
            for _ in range(2)
        ]

    first, second = runs()
    assert first != second
    assert runs() == [first, second]


def test_parameters_in_any_gate():
    angle = Parameter("a")
    circuit = QuantumCircuit(1)
    circuit.ry(2 * angle, 0)
    circuit.measure_all()
    backend = LindbladSimulator(Lindbladian(op(1, ("Z", [0], 1.0))), seed=1)
    counts = backend.run(circuit, [{angle: [0.3, 1.1]}], shots=9000).result().get_counts()
    assert agree(counts, [[np.cos(a) ** 2, np.sin(a) ** 2] for a in (0.3, 1.1)])


def test_templates_that_share_parameters_keep_their_own_delays_and_order():
    angle, circuits = Parameter("a"), []
    waits = [(10, "us"), (90, "us"), (90, "ns"), (10, "us"), (200, "us")]
    for length, unit in waits:
        circuits.append(QuantumCircuit(1))
        circuits[-1].rx(angle, 0)
        circuits[-1].delay(length, 0, unit)
        circuits[-1].measure_all()
    angles = [[3.0, 1.0], [3.0], [2.0], [2.5, 0.5], [3.0]]
    backend = LindbladSimulator(Lindbladian(None, [lowering(1, 0, 1e4)]), seed=1)
    counts = backend.run(circuits, [{angle: x} for x in angles], shots=5000).result().get_counts()
    left = np.sin(np.concatenate(angles) / 2) ** 2 * np.exp(
        -np.array([10, 10, 90, 0.09, 10, 10, 200]) / 100
    )
    assert agree(counts, np.column_stack([1 - left, left]))


def test_from_backend_takes_published_values_and_crosstalk():
    fake = FakeKingston()
    backend = LindbladSimulator.from_backend(fake, Lindbladian(op(156, ("ZZ", [3, 90], 1e4))))
    published = fake.target.qubit_properties[7]
    assert backend.model.t1(7) == pytest.approx(published.t1)
    assert backend.model.t2(7) == pytest.approx(min(published.t2, 2 * published.t1))
    assert backend.model.t1(146) == np.inf
    assert backend.model.zz(90, 3) == pytest.approx(2e4 / np.pi)
    assert backend.target.dt == fake.target.dt


def test_empty_circuits_and_waits_of_minutes_run():
    backend = LindbladSimulator(transmons(7).model, seed=1)
    unread = QuantumCircuit(2, 1)
    unread.x(0)
    assert (
        backend.run([QuantumCircuit(1, 1), unread], shots=5).result().get_counts() == [{"0": 5}] * 2
    )
    data = backend.sample(["1" * 7], ["Z" * 7], [100.0], 20, echoes=[1])
    assert data.to_counts(pulsed=True)[3] == [{"0" * 7: 20}]


def test_a_compiled_function_runs_when_its_cache_cannot_be_saved(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    assert call(_doubled_twice, 3) == 12


@compiled
def _doubled(x):
    return 2 * x


@compiled
def _doubled_twice(x):
    return _doubled(_doubled(x))


def test_refusals():
    with pytest.raises(LindbladError, match=r"h\[XX\] on qubits \[3, 4\].*30 coupled"):
        LindbladSimulator(transmons(30).plus([("XX", [3, 4], 1e3)]).model)
    model = transmons(2).model
    with pytest.raises(LindbladError, match="readout_error"):
        LindbladSimulator(model, readout_error=(0.1, 1.5))
    with pytest.raises(LindbladError, match="noise_model"):
        LindbladSimulator(model).run(QuantumCircuit(1), noise_model=NoiseModel())
    dense = transmons(20, [(a, b) for a in range(20) for b in range(a)]).model
    with pytest.raises(LindbladError, match="sparser"):
        LindbladSimulator(dense).sample(["+" * 20], ["X" * 20], [1e-6], 10)


@pytest.mark.parametrize(("n", "tolerance"), [(3, 1e-8), (4, 2e-3)])
def test_twin_evolves_an_entangled_state(n, tolerance):
    system = sparse_random(n, 7)
    start = QuantumCircuit(n)
    start.unitary(random_unitary(2**n, seed=2), range(n))
    circuit = start.copy()
    circuit.delay(8, unit="us")
    expected = DensityMatrix(start).evolve(SuperOp(expm(system.liouvillian() * 8e-6)))
    found = twin_state(digital_twin(system.model), circuit)
    assert np.abs(found.data - expected.data).max() < tolerance


def test_twin_uses_physical_qubits_gate_durations_and_implicit_idling():
    fake = FakeManilaV2()
    system = System(op(2, ("Z", [1], 3e5), ("ZZ", [0, 1], 1e5)), [lowering(2, 0, 9e3)])
    circuit = QuantumCircuit(5, 1)
    circuit.sx(3)
    circuit.barrier()
    for _ in range(5):
        circuit.cx(0, 1)
    circuit.barrier()
    circuit.sx(3)
    circuit.measure(3, 0)
    scheduled = transpile(
        circuit, fake, optimization_level=0, scheduling_method="alap", initial_layout=range(5)
    )
    idle = 5 * fake.target["cx"][0, 1].duration
    one = np.cos(4e5 * idle) ** 2  # qubit 4 is unused, so its coupling adds to the detuning
    twin = digital_twin(system.model, fake, physical_qubits=[4, 3], seed_simulator=1)
    for version in (circuit, scheduled):
        with pytest.warns(UserWarning, match="does not describe qubits 0, 1"):
            counts = twin.run(version, shots=40000).result().get_counts()
        assert agree([counts], [[1 - one, one]])
