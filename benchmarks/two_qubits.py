"""Two transmons, 12 Chebyshev delays, all 324 settings, 10^6 shots: accuracy and coverage.

A number sets the seeds.
"""

import time
from functools import reduce

import numpy as np
from common import command_line, every_direction, rms, size, truth
from qiskit.quantum_info import Statevector
from scipy.linalg import expm, expm_frechet

from qiskit_lindblad import learn

SHOTS, DELAYS = 257, size(12, 5)
SYSTEM = truth.two_transmons()


def fisher_limit(circuits):
    """The Cramér-Rao RMS of 240 coefficients, by QuTiP. Impossible outcomes have no slope."""
    directions = every_direction()
    generator, information = SYSTEM.liouvillian(), 0
    states = np.array(
        [Statevector.from_label(p).to_operator().data.ravel("F") for p in sorted(set(circuits[0]))]
    )
    turns = [reduce(np.kron, [truth.ROTATIONS[x] for x in b]) for b in set(circuits[1])]
    effects = np.array([np.outer(row, row.conj()).ravel("F") for turn in turns for row in turn])
    for t in set(circuits[2]):
        chances = (effects @ expm(generator * t) @ states.T).real.ravel()
        slopes = [effects @ expm_frechet(generator * t, d * t)[1] @ states.T for d in directions]
        jacobian = np.real(slopes).reshape(240, -1)
        information = information + SHOTS * jacobian / chances.clip(min=1e-12) @ jacobian.T
    return np.sqrt(np.trace(np.linalg.inv(information)) / 240)


def study(label, longest, seeds, method, **spam):
    circuits = truth.all_circuits(2, truth.chebyshev(longest, DELAYS))
    chances, true = SYSTEM.probabilities(*circuits, **spam), SYSTEM.model
    errors, pulls, derived, traces, seconds, false, bad = [], [], [], [], [], 0, 0
    for seed in range(seeds):
        data = truth.to_data(circuits, chances, SHOTS, seed)
        start = time.perf_counter()
        fit = learn(data, method=method, progress=False)
        seconds.append(time.perf_counter() - start)
        error, _, stderr = truth.coefficient_errors(SYSTEM, fit.estimate, 2, fit.stderr)
        errors.append(error)
        pulls.append(error / stderr)
        for name, qubits, value, sigma, *_ in fit.summary().itertuples(index=False):
            if name in ("T1", "T2", "detuning", "zz") and sigma < np.inf:
                derived.append((value - getattr(true, name.lower())(*qubits)) / sigma)
        traces.append(fit.model.chi("I", "I", [0]).real / true.chi("I", "I", [0]).real - 1)
        false += not set(fit.model.to_dataframe()["term"]) <= set(true.to_dataframe()["term"])
        bad += fit.quality == "bad"
    print(
        f"{label}, {seeds} seeds: RMS {rms(errors):.0f}/s; 95% intervals cover "
        f"{np.mean(np.abs(pulls) < 1.96):.1%} (coefficients), "
        f"{np.mean(np.abs(derived) < 1.96):.1%} "
        f"(T1, T2, detuning, zz); dissipation {np.mean(traces):+.1%}; {false} fits with a false "
        f"term; {bad} bad; {np.median(seconds):.2f} s, at most {max(seconds):.2f} s"
    )


if __name__ == "__main__":
    parser = command_line()
    parser.add_argument("seeds", nargs="?", type=int, default=size(100, 1))
    seeds = parser.parse_args().seeds
    limit = fisher_limit(truth.all_circuits(2, truth.chebyshev(20e-6, DELAYS)))
    print(f"Fisher limit: {limit:.0f}/s")
    study("likelihood", 20e-6, seeds, "likelihood")
    study("likelihood, readout 2% and 8%", 20e-6, seeds, "likelihood", readout=(0.02, 0.08))
    study(
        "likelihood, also preparation 2%",
        20e-6,
        seeds,
        "likelihood",
        readout=(0.02, 0.08),
        prep_error=0.02,
    )
    for window in (0.47e-6, 2e-6):
        study(f"derivative to {window * 1e6:g} µs", window, max(seeds // 2, 1), "derivative")
