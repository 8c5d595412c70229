"""Random sparse models with the structure unknown, beside the derivative method.

Name parts to run only those. A number sets the models of three qubits; larger sizes get fewer.
"""

import time

import numpy as np
from common import DELAYS, READOUT, SETTINGS, rms, run_parts, size, truth

from qiskit_lindblad import learn


def terms(model):
    table = model.to_dataframe()
    return dict(zip(zip(table["term"], table["qubits"], strict=True), table["value"], strict=True))


def counts(system, seed, delays=DELAYS, settings=SETTINGS):
    circuits = truth.random_circuits(system.n, delays, settings, seed)
    return system.data(circuits, 400, seed, readout=READOUT)


def study(label, systems, settings=SETTINGS, **options):
    rows = []
    for seed, system in enumerate(systems):
        true, results = terms(system.model), []
        for method, delays in (("likelihood", DELAYS), ("derivative", DELAYS / 10)):
            data, start = counts(system, seed, delays, settings), time.process_time()
            fit = learn(data, method=method, progress=False, **options)
            seconds = time.process_time() - start
            found = terms(fit.model)
            misses = [found.get(key, 0) - value for key, value in true.items()]
            matches = len(true.keys() & found.keys()), len(found.keys() - true.keys())
            results += [len(true), *matches, rms(misses), fit.quality == "bad", seconds]
        rows.append(results)
    for method, part in zip(
        ("likelihood", "derivative"), np.split(np.array(rows, float), 2, axis=1), strict=True
    ):
        total, found, false, _, bad, _ = part.sum(axis=0)
        print(
            f"{label}, {method}, {len(rows)} models: {found:.0f}/{total:.0f} terms, "
            f"{false:.0f} false, RMS on true terms {rms(part[:, 3]):.0f}/s, {bad:.0f} bad, "
            f"at most {part[:, 5].max():.0f} s of processor time"
        )


def pairs(seeds):
    for n, count in size(((3, seeds), (4, -(-seeds // 2)), (5, -(-seeds // 4))), [(3, seeds)]):
        study(f"{n} qubits", [truth.sparse_random(n, seed) for seed in range(count)])


def triples(seeds):
    def systems(n):
        term = [("XZY", [0, 1, 2], 1.2e4)]
        return [truth.sparse_random(n, seed).plus(term) for seed in range(-(-seeds // 10))]

    study("3 qubits, k = 3", systems(3), size(400, 200), locality=3)
    study(f"{size(4, 3)} qubits, 3-local H", systems(size(4, 3)), hamiltonian_locality=3)


if __name__ == "__main__":
    run_parts([pairs, triples], seeds=8)
