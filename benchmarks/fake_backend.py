"""A fake IBM backend with all defaults, beside the default Sampler route."""

from common import coupled, measured
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_lindblad import LindbladianLearning


def manila(seed):
    backend = AerSimulator.from_backend(FakeManilaV2(), seed_simulator=seed)
    with measured() as run:
        experiment = LindbladianLearning(range(5), backend, seed=seed)
        fit = experiment.run().block_for_results().artifacts("lindbladian").data
    published = backend.target.qubit_properties
    t1 = max(abs(fit.model.t1(q) / p.t1 - 1) for q, p in enumerate(published))
    t2 = max(abs(fit.model.t2(q) / min(p.t2, 2 * p.t1) - 1) for q, p in enumerate(published))
    print(
        f"FakeManilaV2, seed {seed}: worst T1 {t1:.1%}, worst T2 {t2:.1%}, "
        f"{len(coupled(fit.model, '['))} couplings, {fit.quality}, {run.seconds:.0f} s in all"
    )
    return experiment


if __name__ == "__main__":
    for seed in range(3):
        experiment = manila(seed)
    circuits = experiment._transpiled_circuits()
    with measured() as run:
        SamplerV2(experiment.backend).run(circuits[:32], shots=400).result()
    print(
        "baseline, bound circuits on the default Sampler: "
        f"{run.seconds * len(circuits) / 32:.0f} s (from 32 circuits)"
    )
