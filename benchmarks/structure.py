"""Random sparse models with the structure unknown, beside the derivative method."""

import numpy as np
from common import DELAYS, READOUT, measured, rms, truth

from qiskit_lindblad import learn


def terms(model):
    table = model.to_dataframe()
    return dict(zip(zip(table["term"], table["qubits"], strict=True), table["value"], strict=True))


def study(label, systems, settings=150, **options):
    rows = []
    for seed, system in enumerate(systems):
        true, results = terms(system.model), []
        for method, delays in (("likelihood", DELAYS), ("derivative", DELAYS / 10)):
            data = system.data(
                truth.random_circuits(system.n, delays, settings, seed), 400, seed, readout=READOUT
            )
            with measured() as run:
                fit = learn(data, method=method, progress=False, **options)
            found = terms(fit.model)
            misses = [found.get(key, 0) - value for key, value in true.items()]
            counts = len(true.keys() & found.keys()), len(found.keys() - true.keys())
            results += [len(true), *counts, rms(misses), fit.quality == "bad", run.seconds]
        rows.append(results)
    for method, part in zip(
        ("likelihood", "derivative"), np.split(np.array(rows, float), 2, axis=1), strict=True
    ):
        total, found, false, _, bad, _ = part.sum(axis=0)
        print(
            f"{label}, {method}, {len(rows)} models: {found:.0f}/{total:.0f} terms, "
            f"{false:.0f} false, RMS on true terms {rms(part[:, 3]):.0f}/s, {bad:.0f} bad, "
            f"at most {part[:, 5].max():.0f} s"
        )


if __name__ == "__main__":
    for n, count in ((3, 20), (4, 10), (5, 5)):
        study(f"{n} qubits", [truth.sparse_random(n, seed) for seed in range(count)])
    triple = [("XZY", [0, 1, 2], 1.2e4)]
    study(
        "3 qubits, k = 3",
        [truth.sparse_random(3, seed).plus(triple) for seed in range(2)],
        400,
        locality=3,
    )
    study(
        "4 qubits, 3-local H",
        [truth.sparse_random(4, seed).plus(triple) for seed in range(2)],
        hamiltonian_locality=3,
    )
