"""A Markovian 156-qubit device with strong zz and correlated dephasing.

Name parts to run only those, as in ``markovian.py edges hidden``. A number sets the seeds.
"""

import json

import numpy as np
from common import READOUT, accuracy, measured, reference_device, run_parts, sample, truth
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeFez
from release import COMMIT, learn_released

from qiskit_lindblad import LindbladianLearning, LindbladSimulator, learn


def compared(label, seeds, hidden):
    for seed in reversed(range(seeds)):
        device = reference_device(hidden=hidden, seed=seed)
        data, given = sample(device.model, seed=seed), None if hidden else device.edges
        with measured() as run:
            fit = learn(data, edges=given, progress=False)
        used = f"{run.seconds:.0f} s, {run.gigabytes:.1f} GB"
        print(f"{label}, seed {seed}: {used}; {accuracy(device, fit)}")
    fit, seconds = learn_released(data, given)
    print(f"baseline, {COMMIT}, seed 0: {seconds:.0f} s; {accuracy(device, fit)}")


def edges(seeds):
    compared("edges given", seeds, False)


def hidden(seeds):
    compared("edges=None", seeds, True)


def simulation(seeds):
    device = reference_device()
    backend = LindbladSimulator(device.model, READOUT, seed=0, target=FakeFez().target)
    experiment = LindbladianLearning(
        range(156), backend, edges="coupling_map", max_delay=40e-6, seed=0, skip_unusable=False
    )
    with measured() as run:
        sample(device.model)
    print(f"LindbladSimulator.sample: {run.seconds:.0f} s")
    with measured() as run:
        result = experiment.run(analysis=None).block_for_results()
    print(f"experiment.run, to the counts: {run.seconds:.0f} s")
    with measured() as run:
        fit = experiment.analysis.run(result).block_for_results().artifacts("lindbladian").data
    print(
        f"its analysis, with table and figures: {run.seconds:.0f} s, {run.gigabytes:.1f} GB; "
        + accuracy(device, fit)
    )
    aer = AerSimulator.from_backend(FakeFez(), method="matrix_product_state")
    experiment.set_experiment_options(num_settings=1, num_delays=2)
    with measured() as run:
        aer.run(experiment._transpiled_circuits(), shots=400).result()
    print(f"baseline, Aer's MPS without couplings: {run.seconds * 1200:.0f} s (from 2 circuits)")


def submission(seeds):
    backend = FakeFez()
    experiment = LindbladianLearning(
        range(156), backend, edges="coupling_map", max_delay=40e-6, skip_unusable=False
    )
    with measured() as run:
        experiment._finalize()
        size = sum(
            len(json.dumps(job, cls=RuntimeEncoder)) for job, _ in experiment._work(backend, False)
        )
    print(f"templates built and encoded: {run.seconds:.1f} s, {size / 1e6:.1f} MB")
    print(f"estimated device time: {experiment.estimate_device_time():.0f} s")
    experiment.set_experiment_options(num_settings=10)
    with measured() as run:
        json.dumps(
            transpile(experiment.circuits(), backend, optimization_level=0), cls=RuntimeEncoder
        )
    print(f"baseline, bound and transpiled circuits: {15 * run.seconds:.0f} s (from 160 circuits)")


def prediction(seeds):
    model = reference_device().model
    observable = truth.op(156, ("XY", [23, 24], 1))
    prep = "".join(np.random.default_rng(0).choice(list("+r"), 156))
    with measured() as run:
        found = model.predict(observable, prep, 4e-5)
    print(f"one observable: {run.seconds * 1e3:.0f} ms, on {len(found.qubits)} qubits")
    with measured() as run:
        truth.transmons(8).state("+r" * 4, 4e-5)
    print(f"baseline, QuTiP on only 8 qubits: {run.seconds * 1e3:.0f} ms")
    for copies in (1, 3):
        device = reference_device(copies)
        data = sample(device.model)
        with measured() as run:
            learn(data, edges=device.edges, around=[23], progress=False)
        print(f"learning around one qubit of {device.n}: {run.seconds:.1f} s")


if __name__ == "__main__":
    run_parts([edges, hidden, simulation, submission, prediction], seeds=3)
