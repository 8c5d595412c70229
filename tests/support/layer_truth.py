"""Exact layers for the tests, from QuTiP and qiskit.quantum_info alone."""

from functools import reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error
from scipy.linalg import expm, logm
from truth import System, random_circuits

from qiskit_lindblad import ShadowData


def circuit(n, *gates):
    """A circuit from rows such as ``("cz", 0, 1)``."""
    built = QuantumCircuit(n)
    for name, *arguments in gates:
        getattr(built, name)(*arguments)
    return built


def noisy(system, layer):
    """One layer as a superoperator: gates take no time, and ``system`` acts in the delays.

    A layer without delays is followed by all its noise. Delays must be those of the first qubit
    that has any, and nothing else may be timed against them.
    """
    generator, steps = system.liouvillian(), []
    for name, qubits, params in layer.operations:
        if name == "delay":
            steps.append(expm(generator * params[0]))
        elif name != "barrier":
            steps.append(SuperOp(circuit(system.n, (name, *params, *qubits))).data)
    if all(operation.name != "delay" for operation in layer.operations):
        steps.append(expm(generator * layer.step))
    return reduce(np.matmul, steps[::-1])


class Repeated(System):
    """The logarithm of a cycle of noisy layers, as a system that idles."""

    def __init__(self, channel, layer, cycle):
        self.n, self.layer = int(np.log2(len(channel))) // 2, layer
        self.generator = logm(np.linalg.matrix_power(channel, cycle)) / (cycle * layer.step)

    def liouvillian(self):
        return self.generator

    def counts(self, depths, settings, shots, seed, repeat=0):
        """Each ``repeat`` has the same circuits and other shots."""
        circuits = random_circuits(self.n, np.multiply(depths, self.layer.step), settings, seed)
        chances = self.probabilities(*circuits, readout=(0.01, 0.025))
        rng = np.random.default_rng([seed, repeat] if repeat else seed)
        drawn = rng.multinomial(shots, chances / chances.sum(1)[:, None])
        keys = [f"{j:0{self.n}b}" for j in range(2**self.n)]
        counts = [dict(zip(keys, row, strict=True)) for row in drawn]
        return ShadowData.from_counts(*circuits, counts, layer=self.layer)


def aer_device(errors, gate="cz", **options):
    """Aer, with errors after each pair's gate: (conditional phase, depolarising, phases)."""
    noise = NoiseModel(basis_gates=["sx", "x", "rz", gate])
    channels = {}
    for pair, (conditional, depolarizing, (a, b)) in errors.items():
        unitary = np.diag(np.exp(1j * np.array([0, a, b, a + b + conditional])))
        channels[pair] = coherent_unitary_error(unitary).compose(
            depolarizing_error(depolarizing, 2)
        )
        noise.add_quantum_error(channels[pair], gate, pair)
    backend = AerSimulator(noise_model=noise, method="density_matrix", **options)
    return backend, {pair: error.to_quantumchannel() for pair, error in channels.items()}


def rows(fit):
    """{(name, qubits): (value, stderr)} of a fit's summary."""
    return {(r.name, r.qubits): (r.value, r.stderr) for r in fit.summary().itertuples()}
