"""A fake IBM backend with all defaults, beside the default Sampler route."""

import time
from concurrent.futures import ThreadPoolExecutor

from common import command_line, coupled, size
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_lindblad import LindbladianLearning

QUBITS, BOUND = size((5, 32), (2, 2))


def manila(seed):
    backend = AerSimulator.from_backend(FakeManilaV2(), seed_simulator=seed)
    start = time.process_time()
    experiment = LindbladianLearning(range(QUBITS), backend, num_settings=size(None, 36), seed=seed)
    experiment.analysis.set_options(executor=ThreadPoolExecutor(1))
    fit = experiment.run().block_for_results().artifacts("lindbladian").data
    seconds = time.process_time() - start
    published = backend.target.qubit_properties[:QUBITS]
    t1 = max(abs(fit.model.t1(q) / p.t1 - 1) for q, p in enumerate(published))
    t2 = max(abs(fit.model.t2(q) / min(p.t2, 2 * p.t1) - 1) for q, p in enumerate(published))
    print(
        f"FakeManilaV2, seed {seed}: worst T1 {t1:.1%}, worst T2 {t2:.1%}, "
        f"{len(coupled(fit.model, '['))} couplings, {fit.quality}, {seconds:.0f} core-s in all"
    )
    return experiment


if __name__ == "__main__":
    command_line().parse_args()
    for seed in range(size(2, 1)):
        experiment = manila(seed)
    circuits = experiment._transpiled_circuits()
    start = time.process_time()
    SamplerV2(experiment.backend).run(circuits[:BOUND], shots=400).result()
    seconds = time.process_time() - start
    print(
        "baseline, bound circuits on the default Sampler: "
        f"{seconds * len(circuits) / BOUND:.0f} core-s (from {BOUND} circuits)"
    )
