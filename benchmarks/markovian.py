"""A Markovian 156-qubit device with strong zz and correlated dephasing.

Name parts to run only those, as in ``markovian.py edges hidden``. A number sets the seeds.
"""

import numpy as np
from common import accuracy, measured, reference_device, run_parts, sample, size, truth

from qiskit_lindblad import learn


def compared(label, seeds, hidden):
    for seed in range(seeds):
        device = reference_device(hidden=hidden, seed=seed)
        data, given = sample(device.model, seed=seed), None if hidden else device.edges
        with measured() as run:
            fit = learn(data, edges=given, progress=False)
        used = f"{run.seconds:.0f} s, {run.gigabytes:.1f} GB"
        print(f"{label}, seed {seed}: {used}; {accuracy(device, fit)}")


def edges(seeds):
    compared("edges given", seeds, False)


def hidden(seeds):
    compared("edges=None", seeds, True)


def prediction(seeds):
    model, centre, few = reference_device().model, size(23, 1), size(8, 2)
    observable = truth.op(model.num_qubits, ("XY", [centre, centre + 1], 1))
    prep = "".join(np.random.default_rng(0).choice(list("+r"), model.num_qubits))
    with measured() as run:
        found = model.predict(observable, prep, 4e-5)
    print(f"one observable: {run.seconds * 1e3:.0f} ms, on {len(found.qubits)} qubits")
    with measured() as run:
        truth.transmons(few).state("+r" * (few // 2), 4e-5)
    print(f"baseline, QuTiP on only {few} qubits: {run.seconds * 1e3:.0f} ms")
    for copies in (1, 3):
        device = reference_device(copies)
        data = sample(device.model)
        with measured() as run:
            learn(data, edges=device.edges, around=[centre], progress=False)
        print(f"learning around one qubit of {device.n}: {run.seconds:.1f} s")


if __name__ == "__main__":
    run_parts([edges, hidden, prediction], seeds=3)
