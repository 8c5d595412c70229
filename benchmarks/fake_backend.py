"""A fake IBM backend with all defaults, beside the default Sampler route."""

import time
from concurrent.futures import ThreadPoolExecutor

from common import coupled
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_lindblad import LindbladianLearning


def manila(seed):
    backend = AerSimulator.from_backend(FakeManilaV2(), seed_simulator=seed)
    start = time.process_time()
    experiment = LindbladianLearning(range(5), backend, seed=seed)
    experiment.analysis.set_options(executor=ThreadPoolExecutor(1))
    fit = experiment.run().block_for_results().artifacts("lindbladian").data
    seconds = time.process_time() - start
    published = backend.target.qubit_properties
    t1 = max(abs(fit.model.t1(q) / p.t1 - 1) for q, p in enumerate(published))
    t2 = max(abs(fit.model.t2(q) / min(p.t2, 2 * p.t1) - 1) for q, p in enumerate(published))
    print(
        f"FakeManilaV2, seed {seed}: worst T1 {t1:.1%}, worst T2 {t2:.1%}, "
        f"{len(coupled(fit.model, '['))} couplings, {fit.quality}, {seconds:.0f} core-s in all"
    )
    return experiment


if __name__ == "__main__":
    for seed in range(2):
        experiment = manila(seed)
    circuits = experiment._transpiled_circuits()
    start = time.process_time()
    SamplerV2(experiment.backend).run(circuits[:32], shots=400).result()
    seconds = time.process_time() - start
    print(
        "baseline, bound circuits on the default Sampler: "
        f"{seconds * len(circuits) / 32:.0f} core-s (from 32 circuits)"
    )
