"""Two CZ gates on Aer: this package, qiskit-noise-learning and interleaved benchmarking.

Each method gets the same number of shots.

    python benchmarks/layers_peers.py [runs] [words]

Words keep only the devices and methods whose names hold them all, as in ``3 hides ours``.
"""

import time
from collections import defaultdict
from functools import reduce
from itertools import product

import numpy as np
from common import command_line, rms, size
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    PTM,
    Operator,
    SparsePauliOp,
    average_gate_fidelity,
    pauli_basis,
    random_unitary,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    coherent_unitary_error,
    depolarizing_error,
    thermal_relaxation_error,
)
from qiskit_experiments.library import InterleavedRB
from qiskit_ibm_runtime import Executor
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
from samplomatic import InjectNoise, Twirl
from scipy.linalg import expm

from qiskit_lindblad import LindbladianLearning

PAIRS = [(0, 1), (2, 3)]
SHOTS, LAYERS, STATES = size((960_000, 50, 20), (10_000, 3, 2))
# For each gate, the Hamiltonian of its coherent error, times the gate's duration.
DEVICES = {
    "no coherent error": [{}, {}],
    "phase errors": [{"ZZ": -0.003, "IZ": 0.008, "ZI": -0.002}, {"ZZ": 0.005, "ZI": 0.006}],
    "errors that a cycle hides": [{"XX": 0.015, "YY": -0.015}, {"IX": 0.015, "ZX": -0.015}],
}
LAYER = QuantumCircuit(4)
for pair in PAIRS:
    LAYER.cz(*pair)
IDEAL = PTM(Operator(LAYER)).data.real


def gate_noise(coherent):
    """Each gate's error: coherent, then depolarising, then relaxation for 70 ns."""
    errors = []
    for terms, depolarizing, t1 in zip(coherent, (2e-3, 5e-3), (120e-6, 70e-6), strict=True):
        h = SparsePauliOp.from_list([("II", 0), *terms.items()]).to_matrix()
        relaxation = thermal_relaxation_error(t1, 0.8 * t1, 70e-9)
        error = coherent_unitary_error(expm(-1j * h)).compose(depolarizing_error(depolarizing, 2))
        errors.append(error.compose(relaxation.tensor(relaxation)))
    return errors


def simulator(errors):
    """One-qubit gates are perfect, since twirling would add their errors to the layer's."""
    noise = NoiseModel(basis_gates=["sx", "x", "rz", "cz"])
    for pair, error in zip(PAIRS, errors, strict=True):
        noise.add_quantum_error(error, "cz", pair)
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.025, 0.975]]))
    line = GenericBackendV2(
        4, ["sx", "x", "rz", "cz"], coupling_map=[[0, 1], [1, 2], [2, 3]], noise_info=False
    )
    return AerSimulator.from_backend(line, noise_model=noise, method="density_matrix")


def pauli_noise(noise_map):
    """The transfer matrix of a PauliLindbladMap."""
    basis, exponent = pauli_basis(4), np.zeros(256)
    for label, qubits, rate in noise_map.to_sparse_list():
        generator = SparsePauliOp.from_sparse_list([(label, qubits, 1)], 4).paulis[0]
        exponent += 2 * rate * basis.anticommutes(generator)
    return np.diag(np.exp(-exponent))


def gate_errors(noise):
    """Each pair's average gate infidelity, from the transfer matrix of the layer's noise."""
    diagonal = np.diag(noise).reshape(16, 16)
    return [0.8 * (1 - part.mean()) for part in (diagonal[0], diagonal[:, 0])]


def ours(backend, seed):
    settings, depths = size((150, None), (36, [0, 2, 4, 8]))
    experiment = LindbladianLearning(
        range(4), backend, num_settings=settings, seed=seed, layer=LAYER, depths=depths
    )
    experiment.analysis.set_options(plot=False)
    shots = SHOTS // (settings * len(experiment.depths()))
    result = experiment.run(shots=shots, seed_simulator=seed).block_for_results()
    fit = result.artifacts("lindbladian").data
    table = fit.summary().set_index(["name", "qubits"]).value
    errors = [table["gate_error", pair] for pair in PAIRS]
    noise = fit.layer_model.ptm(fit.layer.step).data.real
    return errors, noise, pauli_noise(fit.to_pauli_lindblad_map())


def noise_learning(backend, seed):
    """Its standard protocol, at depths that reach our 128 layers."""
    boxed = QuantumCircuit(4)
    with boxed.box([Twirl(), InjectNoise("layer")]):
        for pair in PAIRS:
            boxed.cz(*pair)
    depths = size((0, 2, 8, 16, 32, 64), (0, 2, 4))
    design = {"num_randomizations": size(32, 2), "fragment_depths": depths}
    trial = prepare_vanilla_program(backend, [boxed[0]], **design)
    shots = SHOTS // sum(item.size() for item in trial.items)
    program = prepare_vanilla_program(backend, [boxed[0]], shots_per_randomization=shots, **design)
    executor = Executor(backend)
    executor.options.simulator.seed_simulator = seed
    noise = pauli_noise(process_vanilla_result(executor.run(program).result())[0][0])
    return gate_errors(noise), noise, noise


def interleaved(backend, seed):
    """Both pairs get all the shots, as they would side by side. Its model is depolarising."""
    lengths, samples, errors = size([1, 8, 16, 32, 48, 64, 96, 128], [1, 4, 8, 16]), size(15, 2), []
    for pair in PAIRS:
        experiment = InterleavedRB(CZGate(), pair, lengths, backend, samples, seed + pair[0])
        experiment.analysis.set_options(plot=False, gate_error_ratio=None)
        shots = SHOTS // (2 * len(lengths) * samples)
        result = experiment.run(backend_run=True, shots=shots, seed_simulator=seed)
        epc = result.block_for_results().analysis_results("EPC", dataframe=True)
        errors.append(epc.value.iloc[0].nominal_value)
    low, high = (np.diag([1.0, *[1 - error / 0.75] * 15]) for error in errors)
    return errors, np.kron(high, low), np.kron(high, low)


def prediction_error(noise, true, between):
    """The RMS miss of each pair's 15 Pauli expectations after 50 layers, from 20 product states."""
    rng, misses = np.random.default_rng(0), []
    local = [*range(1, 16), *range(16, 256, 16)]

    def rotations():
        return reduce(np.kron, [PTM(random_unitary(2, rng)).data.real for _ in range(4)])

    for _ in range(STATES):
        start = rotations() @ reduce(np.kron, [[1.0, 0, 0, 1]] * 4)
        predicted = actual = start
        for _ in range(LAYERS):
            step = IDEAL @ rotations() if between else IDEAL
            predicted, actual = noise @ (step @ predicted), true @ (step @ actual)
        misses += list((predicted - actual)[local])
    return rms(misses)


def main(runs, words):
    methods = {"ours": ours, "qiskit-noise-learning": noise_learning, "interleaved": interleaved}
    print("RMS over runs and gates; then the miss in repeated, random and twirled circuits")
    devices = list(DEVICES.items())[size(0, -1) :]
    for (name, coherent), (label, method) in product(devices, methods.items()):
        if not all(word in f"{name} {label}" for word in words):
            continue
        errors, scores = gate_noise(coherent), defaultdict(list)
        channels = [error.to_quantumchannel() for error in errors]
        true = PTM(channels[1].tensor(channels[0])).data.real
        expected = np.array([1 - average_gate_fidelity(channel) for channel in channels])
        start = time.process_time()
        for run in range(runs):
            found, noise, twirled = method(simulator(errors), 1_000_003 * (run + 1))
            scores["gate error"] += list(found / expected - 1)
            scores["repeated"].append(prediction_error(noise, true, False))
            scores["random"].append(prediction_error(noise, true, True))
            scores["twirled"].append(prediction_error(twirled, np.diag(np.diag(true)), True))
        figures = ", ".join(f"{key} {rms(values):.4f}" for key, values in scores.items())
        seconds = (time.process_time() - start) / runs
        print(f"{name}; {label}: {figures}; {seconds:.0f} s of this process a run", flush=True)


if __name__ == "__main__":
    parser = command_line()
    parser.add_argument("runs", nargs="?", type=int, default=size(3, 1))
    parser.add_argument("words", nargs="*")
    given = parser.parse_args()
    main(given.runs, given.words)
