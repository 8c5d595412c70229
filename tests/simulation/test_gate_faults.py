"""Leakage, turning swaps and pulse errors, against three-level physics and between the methods."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from scipy.linalg import expm
from test_simulated_effects import counts_of, framed, opening, repeated, still
from test_simulator import agree
from truth import System, dephasing, lowering, op, transmons

from qiskit_lindblad import GateError, LindbladError, Lindbladian, LindbladSimulator, SlowNoise

ENGINE = "qiskit_lindblad._simulation.engine."
TIMES = {"cz": 68e-9, "x": 32e-9, "sx": 32e-9}


def use_trajectories(monkeypatch):
    monkeypatch.setattr(ENGINE + "_DENSE_PREFERRED", 0)
    monkeypatch.setattr("qiskit_lindblad._simulation.dense.sampler.MAX_QUBITS", 0)


@pytest.fixture(params=["dense", "trajectories"])
def method(request, monkeypatch):
    if request.param == "trajectories":
        use_trajectories(monkeypatch)


def three_levels(circuit, t1, leakage, swap, hertz, too_far):
    """The outcomes of two qutrits. Gates are instant; qubit 1 leaks, and its frame runs ahead."""

    def on(matrix, q, rest=1):
        full = np.diag([0, 0, rest]).astype(complex)
        full[: len(matrix), : len(matrix)] = matrix
        return np.kron(full, np.eye(3)) if q else np.kron(np.eye(3), full)

    level, x, one = np.array(np.divmod(np.arange(9), 3)[::-1]), np.eye(2)[::-1], np.eye(9)
    jumps = [on(np.diag(np.sqrt([1 / t, 2 / t]), 1), q) for q, t in enumerate(t1)]
    idle = sum(
        np.kron(j, j.conj()) - (np.kron(j.T @ j, one) + np.kron(one, j.T @ j)) / 2 for j in jumps
    )
    both, hop = (level == 1).all(axis=0), np.outer(one[1], one[3])
    rho, frames, now = np.outer(one[0], one[0]), np.zeros(2), 0.0
    for step in circuit.data:
        q, kraus = circuit.find_bit(step.qubits[0]).index, [one]
        if step.name == "delay" and q == 0:
            now += step.params[0] * 1e-9
            rho = (expm(idle * step.params[0] * 1e-9) @ rho.ravel()).reshape(9, 9)
        elif step.name == "cz":
            axis = np.exp(-1j * (2 * np.pi * hertz * now + frames[1] - frames[0])) * hop
            gate = expm(-1j * swap * (axis + axis.conj().T)) * (1 - 2 * both)
            kept = np.diag(np.sqrt(1 - 4 * leakage * both))
            kraus = [kept @ gate, np.sqrt(4 * leakage) * np.outer(one[6], one[4]) @ gate]
        elif step.name == "x":
            kraus = [on(expm(-0.5j * (np.pi + too_far[q]) * x), q)]
        elif step.name in ("rz", "unitary"):
            frames[q] += step.params[0] if step.name == "rz" else 0
            kraus = [on(step.matrix, q)]
        rho = sum(k @ rho @ k.conj().T for k in kraus)
    return np.bincount((level[0] > 0) + 2 * (level[1] > 0), rho.diagonal().real)


def pulsed_pair(seed, depth=9):
    middle, rng = QuantumCircuit(2), np.random.default_rng(seed)
    for _ in range(depth):
        middle.cz(0, 1)
        middle.delay(310, unit="ns")
        for q, axis in enumerate(rng.uniform(0, 7, 2)):
            middle.rz(-axis, q)
            middle.x(q) if q or seed % 2 else None
            middle.rz(axis + 0.2, q)
    return framed(middle, seed)[0]


def test_leakage_a_turning_swap_and_pulse_errors_follow_three_level_physics(method):
    t1, true = (
        (3e-5, 1e-5),
        {"leakage": 0.02, "swap": 0.15, "hertz": 7.1e5, "too_far": (0.1, -0.06)},
    )
    errors = [
        GateError("cz", (1, 0), leakage=0.02, swap_angle=0.15, swap_frequency=7.1e5),
        *(GateError("x", (q,), rotation_error=true["too_far"][q]) for q in (0, 1)),
    ]
    model = Lindbladian(None, [lowering(2, q, 1 / t) for q, t in enumerate(t1)])
    circuits = [pulsed_pair(seed) for seed in range(4)]
    counts = counts_of(LindbladSimulator(model, seed=1, gate_errors=errors), circuits)
    assert agree(counts, [three_levels(circuit, t1, **true) for circuit in circuits])
    for wrong in ({"leakage": 0.016}, {"hertz": -7.1e5}, {"too_far": (-0.06, 0.1)}):
        assert not agree(counts, [three_levels(c, t1, **true | wrong) for c in circuits])


def test_a_leaked_qubit_reads_one_until_it_is_reset():
    circuit = QuantumCircuit(2, 4)
    circuit.x([0, 1])
    circuit.cz(0, 1)
    circuit.x(0)
    circuit.measure([0, 1], [0, 1])
    circuit.x(0)
    circuit.measure(0, 2)
    circuit.reset(0)
    circuit.measure(0, 3)
    backend = LindbladSimulator(still(2), gate_errors=[GateError("cz", (0, 1), leakage=0.25)])
    assert counts_of(backend, circuit, 50) == {"0101": 50}


def variant(n, gates, pulsed, depth, rows, seed):
    """A layer with π pulses about random axes between its repeats, in random settings."""
    ends, axes = ParameterVector("end", 4 * n), ParameterVector("axis", 2 * depth)
    circuit = QuantumCircuit(n)

    def turn(angles):
        for q, k in product(range(n), range(2)):
            circuit.rz(angles[2 * q + k], q)
            circuit.sx(q)
        circuit.barrier()

    turn(ends[: 2 * n])
    for k in range(depth):
        for name, qubits in gates:
            getattr(circuit, name)(*qubits)
        circuit.barrier()
        for q in pulsed:
            circuit.rz(-axes[2 * k + q % 2], q)
            circuit.x(q)
            circuit.rz(axes[2 * k + q % 2], q)
        circuit.barrier()
    turn(ends[2 * n :])
    circuit.measure_all()
    rng = np.random.default_rng(seed)
    return circuit, {p: np.pi / 2 * rng.integers(4, size=rows) for p in circuit.parameters}


def heron(n):
    """A chain with a Heron's couplings, and decay five times as fast."""
    h = [("ZZ", [q, q + 1], np.pi / 2 * 4e3) for q in range(n - 1)]
    h += [("Z", [q], np.pi * 3e3 * (q - 1.4)) for q in range(n)]
    jumps = [lowering(n, q, 1.5e4 + 2e3 * q) for q in range(n)]
    return System(op(n, *h), jumps + [dephasing(n, [q], 8e3) for q in range(n)])


def faulty(n, pairs):
    own = {"conditional_phase": 0.01, "phases": (0.02, -0.01), "depolarizing": 3e-3}
    hidden = {"swap_angle": 0.03, "swap_frequency": 87e6, "leakage": 1e-3}
    errors = [GateError("cz", pair, **own, **hidden) for pair in pairs]
    for q, (name, angle) in product(range(n), [("x", 0.02), ("sx", 0.01)]):
        errors.append(GateError(name, (q,), rotation_error=angle, depolarizing=5e-4))
    return errors


def frequencies(backend, circuit, binds, shots):
    counts = backend.run(circuit, [binds], shots=shots).result().get_counts()
    size = circuit.num_clbits
    return np.array([[c.get(f"{k:0{size}b}", 0) for k in range(2**size)] for c in counts]) / shots


@pytest.mark.parametrize(
    ("gates", "pulsed"),
    [([("cz", (0, 1))], (0, 1, 2)), ([], (0, 1, 2)), ([("sx", (1,))], (1,))],
    ids=["cz", "bare", "sx"],
)
def test_variants_on_trajectories_stay_near_the_dense_method(monkeypatch, gates, pulsed):
    errors = faulty(3, [(1, 0)])
    errors.append(GateError("cz", (0, 1), lindbladian=Lindbladian(op(3, ("XZ", [0, 1], 2e5)))))
    options = {"gate_times": TIMES, "slow_noise": SlowNoise(splitting=[0, 6e3, 0]), "seed": 1}
    backend = LindbladSimulator(heron(3).model, None, 0.02, gate_errors=errors, **options)
    plain = LindbladSimulator(heron(3).model, None, 0.02, **options)
    job = *variant(3, gates, pulsed, 41, 6, seed=2), 100_000
    exact, perfect = frequencies(backend, *job), frequencies(plain, *job)
    use_trajectories(monkeypatch)
    assert np.abs(frequencies(backend, *job) - exact).max() < 0.012
    assert np.abs(perfect - exact).max() > 0.024


def test_a_tilt_that_the_trajectories_drop_is_put_back(monkeypatch):
    """Qubit 1 starts on the Z axis, but for its pulses, and the others are echoed in part."""
    noise = {"over_rotation": 0.03, "tilt": 0.02, "slow_noise": SlowNoise([0, 2e3, 0]), "seed": 1}
    backend = LindbladSimulator(heron(3).model, **noise)
    job = ["+0r", "010", "+1+"], ["XYY", "ZXZ", "ZYX"], [8e-6] * 3, 200_000

    def chances():
        counts = backend.sample(*job, echoes=["101", "000", "020"]).to_counts(pulsed=True)[3]
        return np.array([[c.get(f"{k:03b}", 0) for k in range(8)] for c in counts]) / job[-1]

    exact = chances()
    use_trajectories(monkeypatch)
    monkeypatch.setattr("qiskit_lindblad._simulation.trajectories.sampler._EASY_WIDTH", 0)
    assert np.abs(chances() - exact).max() < 0.008


def test_a_fault_feels_its_neighbour_and_the_slow_noise(monkeypatch):
    """What a pulse's error leaves on the equator turns with both, for the rest of the wait."""
    use_trajectories(monkeypatch)
    circuit = QuantumCircuit(2, 1)
    circuit.x(1)
    circuit.delay(1, unit="us")
    circuit.x(0)
    circuit.delay(10, unit="us")
    circuit.sx(0)
    circuit.measure(0, 0)
    model = Lindbladian(op(2, ("ZZ", [0, 1], 3e4), ("Z", [0], 4e4)))
    errors, noise = [GateError("x", (0,), rotation_error=0.5)], SlowNoise(splitting=[1e4, 0])
    backend = LindbladSimulator(model, seed=1, gate_errors=errors, slow_noise=noise)
    height = np.sin(0.5) * np.cos(2 * (4e4 - 3e4) * 1e-5) * np.cos(2 * np.pi * 1e4 * 1e-5)
    assert agree([counts_of(backend, circuit)], [[(1 + height) / 2, (1 - height) / 2]])


def test_a_variant_runs_on_forty_qubits_as_each_pair_does_alone():
    def backend(n):
        weak = op(n, *[("ZZ", [q, q + 1], 1.0) for q in range(n - 1)])
        model = Lindbladian(weak, [lowering(n, q, 2e4) for q in range(n)])
        errors = faulty(n, [(q, q + 1) for q in range(0, n, 2)])
        return LindbladSimulator(model, seed=1, gate_times=TIMES, gate_errors=errors)

    pair, binds = variant(2, [("cz", (0, 1))], (0, 1), 30, 1, seed=3)
    pair = pair.assign_parameters({p: values[0] for p, values in binds.items()})
    wide = QuantumCircuit(40, 40)
    for q in range(0, 40, 2):
        wide.compose(pair, [q, q + 1], [q, q + 1], inplace=True)
    pooled = dict.fromkeys(["00", "01", "10", "11"], 0)
    for (key, count), q in product(counts_of(backend(40), wide, 2000).items(), range(0, 40, 2)):
        pooled[key[q : q + 2]] += count
    alone = counts_of(backend(2), pair, 1_000_000)
    assert agree([pooled], [[alone[key] / 1e6 for key in pooled]])


def test_slow_noise_acts_under_a_layer_and_pulses_remove_it(method):
    """With its partner in |0⟩, a qubit under CZ gates dephases as if it waited."""
    noise, seconds = SlowNoise([2e4, 0], [3e4, 0]), 40 * 100e-9
    backend = LindbladSimulator(still(2), seed=1, slow_noise=noise, gate_times={"cz": 100e-9})
    free = np.exp(-((2 * np.pi * 2e4 * seconds) ** 2) / 2) * np.cos(2 * np.pi * 3e4 * seconds)
    for echo, coherence in ((False, free), (True, 1)):
        layer, circuit = QuantumCircuit(2), QuantumCircuit(2, 1)
        layer.cz(0, 1)
        layer.x(0) if echo else None
        circuit.h(0)
        circuit.compose(repeated(layer, 40), inplace=True)
        circuit.h(0)
        circuit.measure(0, 0)
        share = counts_of(backend, circuit, 40_000).get("1", 0) / 40_000
        assert share == pytest.approx((1 - coherence) / 2, abs=0.008)


def test_a_fault_beside_a_large_zz_phase_is_reported(monkeypatch):
    use_trajectories(monkeypatch)
    errors = [GateError("x", (0,), rotation_error=1.2)]
    middle = QuantumCircuit(2)
    middle.delay(1, unit="us")
    middle.x(0)
    middle.delay(9, unit="us")
    circuit = QuantumCircuit(2)
    circuit.h(1)
    circuit.compose(middle, inplace=True)
    circuit.h(1)
    circuit.measure_all()
    backend = LindbladSimulator(Lindbladian(op(2, ("ZZ", [0, 1], 1e5))), gate_errors=errors)
    with pytest.warns(RuntimeWarning, match="large ZZ phase"):
        counts_of(backend, circuit, 10)


def test_faults_that_join_many_qubits_are_refused():
    circuit = opening(12, 0)
    for q in range(11):
        circuit.cz(q, q + 1)
    circuit.measure_all()
    errors = [GateError("cz", (3, 4), leakage=1e-3)]
    with pytest.raises(LindbladError, match="fixed pairs"):
        counts_of(LindbladSimulator(transmons(12).model, gate_errors=errors), circuit, 10)


@pytest.mark.parametrize(
    ("qubits", "error", "message"),
    [
        ((0, 1), {"leakage": 0.3}, "at most 0.25"),
        ((0,), {"leakage": 0.1}, "need two qubits"),
        ((0, 1), {"rotation_error": 0.1}, "needs one qubit"),
        ((0,), {"rotation_error": np.nan}, "angle in radians"),
        ((0, 1), {"swap_frequency": "fast"}, "frequency in Hz"),
    ],
)
def test_bad_faults_are_refused(qubits, error, message):
    with pytest.raises(LindbladError, match=message):
        GateError("cz", qubits, **error)
