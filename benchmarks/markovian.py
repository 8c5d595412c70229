"""The 156-qubit reference job. Name parts to run only those, as in ``device.py edges hidden``."""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from common import READOUT, accuracy, measured, reference_device, sample, truth
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeFez
from scipy.linalg import expm

from qiskit_lindblad import LindbladianLearning, LindbladSimulator, learn


def analyse(label, device, data, **options):
    with measured() as run:
        fit = learn(data, progress=False, **options)
    print(
        f"{label}: {run.seconds:.0f} s, {run.gigabytes:.1f} GB; {accuracy(device, fit)}", flush=True
    )
    return fit


def edges():
    for seed in range(3):
        device = reference_device(seed=seed)
        data = sample(device.model, seed=seed)
        fit = analyse(f"edges given, seed {seed}", device, data, edges=device.edges)
    with ThreadPoolExecutor(1) as one:
        analyse("baseline, one core", device, data, edges=device.edges, executor=one)
    generator = truth.transmons(5).liouvillian()
    with measured() as run:
        expm(generator * 2e-5)
    hours = run.seconds * 241 * len(device.edges) * 16 / 3600
    print(
        "untuned baseline, one pass of finite differences of a dense exp(tL) on five qubits: "
        f"{hours:.0f} h (from one exponential)"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, item in (("data", data), ("fit", fit)):
            item.save(Path(folder, name))
            print(f"saved {name}: {Path(folder, name).stat().st_size / 1e6:.1f} MB")


def hidden():
    device = reference_device(hidden=True, seed=3)
    data = sample(device.model, seed=3)
    analyse("edges=None", device, data)
    analyse("derivative method, all pairs", device, data, method="derivative")


def scaling():
    for copies, shots in ((1, 400), (10, 400), (1, 4000)):
        device = reference_device(copies)
        analyse(
            f"{device.n} qubits, {shots} shots",
            device,
            sample(device.model, shots),
            edges=device.edges,
        )


def simulation():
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


def submission():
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


def prediction():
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
    parts = {f.__name__: f for f in (edges, hidden, scaling, simulation, submission, prediction)}
    for name in sys.argv[1:] or parts:
        parts[name]()
