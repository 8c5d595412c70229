"""Jobs whose results were frozen with release 0.1.0. Run this file to write them anew."""

import json
from pathlib import Path

import numpy as np
from truth import all_circuits, chebyshev, random_circuits, sparse_random, transmons, two_transmons

from qiskit_lindblad import learn

FROZEN = Path(__file__).with_name("reference") / "fits.json"
JOBS = {
    "pair": lambda: (two_transmons(), all_circuits(2, chebyshev(20e-6, 12))),
    "chain": lambda: (transmons(3, seed=3), random_circuits(3, chebyshev(20e-6, 10), 150, 0)),
    "driven": lambda: (sparse_random(3, 0), random_circuits(3, chebyshev(20e-6, 10), 150, 0)),
}


def results(name):
    """The model's terms, and the error of every coefficient, from counts without shot noise."""
    system, circuits = JOBS[name]()
    fit = learn(system.data(circuits, 1000, readout=(0.01, 0.025)))
    table = fit.to_dataframe(all_terms=True).sort_values(["qubits", "term"])
    model = table[table["model"] != 0]
    return {
        "model": {f"{r.term} {list(r.qubits)}": round(r.model, 1) for r in model.itertuples()},
        "stderr": np.round(table["stderr"]).tolist(),
    }


if __name__ == "__main__":
    FROZEN.write_text(json.dumps({name: results(name) for name in JOBS}) + "\n")
