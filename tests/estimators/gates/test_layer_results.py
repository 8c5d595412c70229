"""What a layer's fit reports, against Aer's noise models, QuTiP and closed forms."""

import numpy as np
import pytest
from layer_truth import Repeated, aer_device, circuit, noisy, rows
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    PTM,
    QubitSparsePauli,
    SparsePauliOp,
    SuperOp,
    average_gate_fidelity,
)
from qiskit_ibm_runtime.options_models import ResilienceOptions
from scipy.linalg import expm
from truth import System, dephasing, lowering, op, random_circuits

from qiskit_lindblad import (
    LindbladError,
    LindbladFit,
    LindbladianLearning,
    LindbladSimulator,
    SlowNoise,
    compare,
    learn,
)
from qiskit_lindblad._core.layers.layer import Layer
from qiskit_lindblad._tools.changes import under_layer

T = 80e-9
DEPTHS = [0, 2, 8, 20, 40, 64, 96, 128]
CZ = Layer((("cz", (0, 1)),), T)


def near(found, truth, within):
    """Whether a result is right to four errors, and its error below ``within``."""
    return abs(found[0] - truth) < 4 * found[1] and found[1] < within


def depolarizing(n, pair, p):
    labels = [a + b for a in "IXYZ" for b in "IXYZ"][1:]
    return [op(n, (label, pair, np.sqrt(p / 16 / T))) for label in labels]


def idle(n):
    jumps = [lowering(n, q, 1 / t1) for q, t1 in zip(range(n), (60e-6, 90e-6, 75e-6), strict=False)]
    return System(op(n, ("Z", [0], 9e3)), [*jumps, dephasing(n, [1], 4e3)])


def infidelity(system):
    return 1 - average_gate_fidelity(SuperOp(expm(system.liouvillian() * T)))


def fitted(system, layer, cycle, depths=DEPTHS, seed=0):
    return learn(Repeated(noisy(system, layer), layer, cycle).counts(depths, 120, 1000, seed))


def run(experiment, shots):
    experiment.analysis.set_options(plot=False)
    result = experiment.run(shots=shots, seed_simulator=7).block_for_results()
    return result.artifacts("lindbladian").data


@pytest.fixture(scope="module")
def gate():
    """A CZ with a conditional phase of 0.012, a phase on qubit 1 and depolarising noise."""
    terms = [("ZZ", [0, 1], -0.003 / T), ("Z", [1], 0.007 / T)]
    system = idle(2).plus(terms, depolarizing(2, [0, 1], 3e-3))
    return system, fitted(system, CZ, 2)


def test_aer_noise_model_gives_phases_and_gate_errors_for_one_layer():
    errors = {(0, 1): (0.012, 4e-3, (0.01, 0)), (3, 2): (-0.02, 8e-3, (0, -0.015))}
    backend, channels = aer_device(errors)
    layer = circuit(4, ("cz", 2, 1), ("cz", 0, 3))
    experiment = LindbladianLearning(
        [3, 1, 0, 2], backend, num_settings=60, seed=1, layer=layer, depths=[0, 2, 8, 24, 64]
    )
    fit = run(experiment, 1000)
    found = {(name, tuple(sorted(qubits))): x for (name, qubits), x in rows(fit).items()}
    for pair, (conditional, _, phases) in errors.items():
        both = tuple(sorted(pair))
        error = 1 - average_gate_fidelity(channels[pair])
        assert near(found["conditional_phase", both], conditional, 5e-4)
        assert near(found["gate_error", both], error, 0.08 * error)
        assert all(near(found["phase", (q,)], x, 5e-4) for q, x in zip(pair, phases, strict=True))
    assert fit.quality == "good" and fit.layer.duration is None
    assert not {"s", "Hz"} & set(fit.summary().unit)


def test_swap_error_and_spectator_crosstalk():
    swap = [("XX", [0, 1], 0.0024 / T), ("YY", [0, 1], 0.0024 / T)]
    swap += [("XY", [0, 1], 0.0018 / T), ("YX", [0, 1], -0.0018 / T)]
    system = idle(3).plus([*swap, ("ZZ", [1, 2], -0.003 / 4 / T)])
    moved = abs(expm(-1j * T * op(2, *swap).to_matrix())[1, 2])
    found = rows(fitted(system, CZ, 2))
    assert near(found["swap_angle", (0, 1)], np.arcsin(moved), 2e-4)
    assert near(found["crosstalk", (1, 2)], 0.003, 2e-4)
    assert near(found["crosstalk", (0, 2)], 0, 2e-4)
    assert near(found["conditional_phase", (0, 1)], 0, 2e-4)


def test_gate_error_splits_into_its_parts(gate):
    system, fit = gate
    found = rows(fit)
    coherent = infidelity(System(system.hamiltonian, []))
    assert near(found["gate_error", (0, 1)], infidelity(system), 1e-4)
    assert found["coherent_error", (0, 1)][0] == pytest.approx(coherent, rel=0.05)
    assert near(found["incoherent_error", (0, 1)], infidelity(system) - coherent, 1e-4)
    assert near(found["swap_angle", (0, 1)], 0, 2e-4)


def test_a_fit_keeps_its_layer(gate, tmp_path):
    gate[1].save(tmp_path / "fit.npz")
    again = LindbladFit.load(tmp_path / "fit.npz")
    assert again.layer == CZ and again.summary().equals(gate[1].summary())


@pytest.mark.parametrize("name", ["cx", "ecr"])
def test_cross_resonance_gates(name):
    layer = Layer(((name, (1, 0)),), T)
    system = idle(2).plus([("ZX", [1, 0], -0.002 / T)], depolarizing(2, [0, 1], 4e-3))
    fit = fitted(system, layer, 2)
    found = rows(fit)
    assert fit.quality == "good"
    assert near(found["incoherent_error", (0, 1)], infidelity(System(op(2), system.jumps)), 2e-4)
    assert found["phase", (0,)][1] == np.inf
    if name == "cx":
        assert near(found["conditional_phase", (0, 1)], 0.008, 2e-4)
    else:  # the gate's own echo undoes that error in the next layer
        assert np.isnan(found["conditional_phase", (0, 1)][0])
        assert fit.stderr.h("ZX", [1, 0]) == np.inf


def test_rzz_is_fitted_about_its_own_angle():
    layer = Layer((("rzz", (0, 1), (0.9,)),), T)
    noise = idle(2).plus([("ZZ", [0, 1], -0.002 / T)], depolarizing(2, [0, 1], 2e-3))
    whole = noise.plus([("ZZ", [0, 1], 0.45 / T)])
    exact = Repeated(expm(whole.liouvillian() * T), layer, 1)
    fit = learn(exact.counts([0, 1, 3, 8, 19, 40, 77, 128], 120, 1000, 0))
    found = rows(fit)
    assert fit.quality == "good"
    assert near(found["conditional_phase", (0, 1)], 0.008, 2e-4)
    assert near(found["gate_error", (0, 1)], infidelity(noise), 1e-4)
    observable = SparsePauliOp("IY")
    expected = np.trace(whole.state("0+", 11 * T) @ observable.to_matrix()).real
    assert fit.predict(observable, "0+", 11 * T) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("pulses", ["x", "xyxy"])
def test_decoupling_leaves_no_slow_noise_and_gives_the_markovian_t2(pulses):
    model = System(op(1, ("Z", [0], 2e4)), [lowering(1, 0, 1 / 200e-6), dephasing(1, [0], 2750)])
    backend = LindbladSimulator(model.model, slow_noise=SlowNoise(2000, 4000), seed=2)
    layer = QuantumCircuit(1)
    for pulse in pulses:
        layer.delay(1, 0, "us")
        layer.rz(np.pi * (pulse == "y"), 0)
        layer.x(0)
        layer.delay(1, 0, "us")
    fit = run(LindbladianLearning([0], backend, seed=2, layer=layer, max_delay=128e-6), 4000)
    found = rows(fit)
    assert fit.quality == "good"
    assert near(found["T2", (0,)], 1 / (0.5 / 200e-6 + 2 * 2750), 5e-6)
    assert fit.slow_noise.rms(0) == 0 and fit.slow_noise.upper_limit.rms(0) < 600
    assert found["detuning", (0,)][1] == fit.upper_limit.h("Z", [0]) == np.inf
    lost = fit.averaged_out().query("kept == 0")
    assert {"h[Z]", "Im G[X,Y]"} <= set(lost.term)
    assert any("unmeasured" in warning for warning in fit.warnings)


def test_compare_shows_only_what_the_gates_add(gate):
    circuits = random_circuits(2, np.multiply(DEPTHS, 3 * T), 120, 5)
    quiet = learn(idle(2).data(circuits, 1000, 5, readout=(0.01, 0.025)))
    assert compare(quiet, fitted(idle(2), CZ, 2, seed=1)).empty
    added = compare(quiet, gate[1]).set_index(["name", "qubits"]).sort_index()
    assert added.after["conditional_phase", (0, 1)] == pytest.approx(0.012, abs=5e-4)
    assert added.before["gate_error", (0, 1)] == pytest.approx(infidelity(idle(2)), rel=0.1)
    untimed = Layer(CZ.operations)
    with pytest.raises(LindbladError, match="in layers"):
        compare(quiet, learn(Repeated(noisy(gate[0], CZ), untimed, 2).counts(DEPTHS, 60, 200, 0)))


def test_the_pauli_map_has_the_fidelities_of_the_twirled_layer(gate):
    system, fit = gate
    twirled = np.diag(PTM(SuperOp(expm(system.liouvillian() * T))).data.real)
    ideal = np.abs(PTM(circuit(2, ("cz", 0, 1))).data.real)
    paired = np.sqrt(twirled * (ideal @ twirled))
    noise = fit.to_pauli_lindblad_map()
    labels = [a + b for a in "IXYZ" for b in "IXYZ"]
    found = [noise.pauli_fidelity(QubitSparsePauli(label)) for label in labels]
    assert found == pytest.approx(paired, abs=2.5e-4)

    boxed = QuantumCircuit(5)
    with boxed.box():
        boxed.cz(1, 0)
    options = ResilienceOptions()
    options.layer_noise_model = [(boxed[0], fit.to_pauli_lindblad_map(boxed[0]))]
    assert options.layer_noise_model[0][1] == noise
    with pytest.raises(LindbladError, match="all of them or none"):
        fit.to_pauli_lindblad_map([0])


def test_the_pauli_map_is_in_rising_physical_order():
    backend, _ = aer_device({(0, 1): (0, 0, (0.03, 0))})
    experiment = LindbladianLearning(
        [1, 0], backend, num_settings=60, seed=1, layer=circuit(2, ("cz", 1, 0)), depths=[0, 2, 16]
    )
    terms = run(experiment, 1000).to_pauli_lindblad_map().to_sparse_list()
    rates = {(label, *qubits): rate for label, qubits, rate in terms}
    assert rates["Z", 0] - rates.get(("Z", 1), 0) == pytest.approx(0.015**2, rel=0.2)


def test_crosstalk_on_the_target_of_an_ecr_gate_is_found_at_its_full_size():
    layer = Layer((("ecr", (0, 1)),), T)
    system = idle(3).plus([("ZZ", [1, 2], -0.002 / T)])
    data = Repeated(noisy(system, layer), layer, 2).counts(DEPTHS, 120, 1000, 0)
    fit = learn(data, edges=[(1, 2)])
    assert fit.quality == "good"
    assert near(rows(fit)["crosstalk", (1, 2)], 0.008, 3e-4)


@pytest.fixture(scope="module")
def wandering():
    """A slow CZ, whose qubit 1 is 9 kHz off, up or down, in each shot.

    Each line has its own shot noise: the same draws twice would scatter more than 2000 shots do.
    """
    layer, depths = Layer((("cz", (0, 1)),), 1e-6), [0, 2, 4, 8, 14, 22, 32, 44]
    lines = [idle(2).plus([("Z", [1], sign * np.pi * 9e3)]) for sign in (1, -1)]
    exact = [Repeated(noisy(line, layer), layer, 2) for line in lines]
    parts = [system.counts(depths, 60, 1000, 0, line) for line, system in enumerate(exact)]
    channel = np.mean([expm(line.liouvillian() * layer.step) for line in lines], axis=0)
    return learn(parts[0] + parts[1]), SuperOp(channel)


def test_slow_noise_under_a_layer_is_found_and_counts_in_its_error(wandering):
    """The Cramér-Rao bound of these circuits is 2.8e-4, since each qubit's dephasing has to be told
    from Gaussian slow noise. Only a fit that assumed there to be none could claim 2e-4. Over 30
    draws of the shots, the error is 1.0 to 1.4 times the bound.
    """
    fit, channel = wandering
    assert fit.slow_noise.splitting(1) == pytest.approx(9e3, rel=0.03)
    assert fit.slow_noise.rms(0) < 500
    wander = 0.8 * (np.pi * 9e3 * 1e-6) ** 2
    found = rows(fit)
    assert near(found["gate_error", (0, 1)], 1 - average_gate_fidelity(channel), 1.5 * 2.8e-4)
    assert found["coherent_error", (0, 1)][0] == pytest.approx(wander + 0.8 * 9e-3**2, rel=0.1)


def test_slow_noise_under_a_layer_counts_in_its_pauli_map(wandering):
    fit, channel = wandering
    twirled = np.diag(PTM(channel).data.real)
    noise = fit.to_pauli_lindblad_map()
    found = [noise.pauli_fidelity(QubitSparsePauli(label)) for label in ("XI", "XZ")]
    assert np.prod(found) == pytest.approx(twirled[4] * twirled[7], abs=1e-3)


def test_an_idle_fit_keeps_its_slow_noise_under_a_cz_and_loses_it_under_an_echo():
    waits = random_circuits(2, np.linspace(0, 45e-6, 8), 60, 5)
    lines = [idle(2).plus([("Z", [1], sign * np.pi * 9e3)]) for sign in (1, -1)]
    first, second = (line.data(waits, 1000, j) for j, line in enumerate(lines))
    fit, wait = learn(first + second), ("delay", (1,), (1e-6,))
    kept = under_layer(fit, Layer((("cz", (0, 1)),), 1e-6))
    echoed = under_layer(fit, Layer((wait, ("x", (1,)), wait), 2e-6))
    assert kept.slow_noise.rms(1) == fit.slow_noise.rms(1) == pytest.approx(9e3, rel=0.05)
    assert echoed.slow_noise.rms(1) == 0 and rows(echoed)["coherent_error", (1,)][0] < 1e-5
