"""The chosen layout beside Qiskit's, on a chain of six qubits whose published values are stale.

    python benchmarks/compensation_layout.py

Each true T1, T2 and CZ error is the published one times a random factor, of about two either way.
The model is learned in 120 s. Both circuits are compensated, so that only the layout differs.
"""

import numpy as np
from common import command_line, size
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap

from qiskit_lindblad import DeviceLearning, GateError, Lindbladian, LindbladSimulator

QUBITS, SHOTS, DEVICES = size((6, 20_000, 2), (3, 1000, 1))


def stale_backend(seed):
    rng, line = np.random.default_rng(seed), CouplingMap.from_line(QUBITS)
    target = GenericBackendV2(QUBITS, ["rz", "sx", "x", "cz"], coupling_map=line, seed=seed).target
    jumps, errors = [], []
    for q, published in enumerate(target.qubit_properties):
        t1, t2 = np.array([published.t1, published.t2]) * rng.lognormal(0, np.log(2), 2)
        decay = [("X", [q], 0.5 / np.sqrt(t1)), ("Y", [q], 0.5j / np.sqrt(t1))]
        dephasing = [("Z", [q], np.sqrt(max(0.5 / t2 - 0.25 / t1, 0)))]
        jumps += [SparsePauliOp.from_sparse_list(terms, QUBITS) for terms in (decay, dephasing)]
    for q in range(QUBITS - 1):
        error = target["cz"][q, q + 1].error * rng.lognormal(0, np.log(2))
        errors.append(GateError("cz", (q, q + 1), depolarizing=error))
    model = Lindbladian(jumps=jumps)
    return LindbladSimulator(model, 0.01, None, seed, target, gate_times=True, gate_errors=errors)


def mirror():
    """A GHZ state that waits for 8 µs and is undone."""
    ghz = QuantumCircuit(3)
    ghz.h(0)
    ghz.cx([0, 1], [1, 2])
    circuit = ghz.copy()
    circuit.delay(36_000)
    circuit.compose(ghz.inverse(), inplace=True)
    circuit.measure_all()
    return circuit


def main():
    command_line().parse_args()
    for seed in range(DEVICES):
        backend = stale_backend(seed)
        experiment = DeviceLearning(None, backend, device_time=size(120, 30), seed=seed)
        experiment.analysis.set_options(plot=False)
        device = experiment.run().block_for_results().artifacts("device").data
        stock = transpile(mirror(), backend, optimization_level=2, seed_transpiler=1)
        ours = device.pass_manager(seed_transpiler=1).run(mirror())
        for name, circuit in ("stock", device.compensate(stock)), ("ours", ours):
            wrong = 1 - backend.run(circuit, shots=SHOTS).result().get_counts()["000"] / SHOTS
            print(f"{seed} {name:<6}{circuit.layout.final_index_layout()} wrong: {wrong:.3f}")


if __name__ == "__main__":
    main()
